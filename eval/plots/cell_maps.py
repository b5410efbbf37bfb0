"""Who a cell's policy serves, and at what rate, over two users' gains."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import FigureBase
from matplotlib.patches import Patch

from delaypower.baselines.classical.by_name import classical_scheduler
from delaypower.baselines.optimum.yardstick import find_yardstick
from delaypower.envs.model.cell import Cell, System
from delaypower.envs.model.sharing import sharing_of
from delaypower.eval.plots import style
from delaypower.eval.plots.policy_maps import PolicyMaps, gain_columns

POINTS = 120
SHOWN_QUEUE = 3


class CellMaps:
    """The first and the last user hold a few new packets, and the others none.

    The reference is the optimum, or the index policy where that cannot be had. It gets the first panel,
    and its borders are drawn on the others.
    """

    def __init__(self, cell: Cell, lam: float) -> None:
        self._sharing = sharing = sharing_of(cell)
        solution, self._shown = find_yardstick(cell, lam).solution, (0, len(cell.users) - 1)
        self.reference = (
            ("optimal", solution.policy)
            if solution
            else ("index", classical_scheduler("index", cell, lam=lam))
        )
        self._edges = [gain_columns(sharing.users[user].fading, POINTS) for user in self._shown]
        self._middles = [np.sqrt(edges[:-1] * edges[1:]) for edges in self._edges]
        self._states, self._queues = np.zeros((len(cell.users), POINTS**2), np.intp), {}
        self._gains = np.repeat([[user.fading.high] for user in sharing.users], POINTS**2, axis=1)
        self._colours = np.full((sharing.actions, 3), 0.96)
        for order, (index, grid) in enumerate(zip(self._shown, np.meshgrid(*self._middles), strict=True)):
            user = sharing.users[index]
            self._queues[index] = min(SHOWN_QUEUE, user.states.layout.longest)
            self._states[index], self._gains[index] = user.states.newest[self._queues[index]], grid.ravel()
            depth = 0.1 + 0.9 * np.minimum(user.rates[1:, None] / self._queues[index], 1)
            self._colours[sharing.spans[index]] = 1 - depth * (1 - np.array(to_rgb(style.COLOURS[order])))

    def draw(self, figure: FigureBase, panels: Sequence[tuple[str, Any]], per_row: int = 4) -> None:
        best = self._actions(self.reference[1])
        if all(policy is not self.reference[1] for _, policy in panels):
            panels = [self.reference, *panels]
        grid = style.panel_grid(
            figure, [title for title, _ in panels], per_row + (len(panels) == per_row + 1)
        )
        for axes, (_, policy) in zip(grid.flat, panels, strict=False):
            axes.pcolormesh(*self._edges, self._colours[self._actions(policy)], rasterized=True)
            for action in np.unique(best)[1:]:
                axes.contour(*self._middles, best == action, [0.5], colors="black", linewidths=0.7)
            axes.set(xscale="log", yscale="log", xlabel=f"gain of user {self._shown[0]}")
            style.log_ticks(axes.xaxis)
            style.log_ticks(axes.yaxis)
        for axes in grid[:, 0]:
            axes.set_ylabel(f"gain of user {self._shown[1]}")
        self._explain(figure)

    def _actions(self, policy: Any) -> np.ndarray:
        sharing, actions = self._sharing, policy.act(self._states, self._gains)[0]
        return sharing.action_of(sharing.clip(self._states, actions, self._gains)).reshape(POINTS, POINTS)

    def _explain(self, figure: FigureBase) -> None:
        sharing = self._sharing
        patches = [
            Patch(color=self._colours[sharing.spans[user]][rate - 1], label=f"user {user} sends {rate}")
            for rate in range(1, SHOWN_QUEUE + 1)
            for user, queue in self._queues.items()
            if rate <= min(queue, sharing.users[user].max_rate)
        ]
        held = " and ".join(map(str, self._queues.values()))
        others = ", others empty" * (len(sharing.users) > 2) + ", phase 0" * any(
            user.states.phases > 1 for user in sharing.users
        )
        title = f"Queues of {held}{others}. Lines: the {self.reference[0]} policy."
        figure.legend(
            handles=patches, loc="outside lower center", ncols=SHOWN_QUEUE, title=title, title_fontsize=10
        )


def maps_for(system: System, lam: float) -> PolicyMaps | CellMaps:
    return CellMaps(system, lam) if isinstance(system, Cell) else PolicyMaps(system, lam)
