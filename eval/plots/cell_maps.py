"""Who a cell's policy serves, and at what rate, over two users' gains."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import FigureBase
from matplotlib.patches import Patch

from delaypower.baselines.cell_solver.joint_chain import why_too_large
from delaypower.baselines.classical.by_name import classical_scheduler
from delaypower.baselines.solving.comparators import find_comparator
from delaypower.envs.model.joint_states import groups_of
from delaypower.envs.model.system import System, as_cell
from delaypower.eval.plots import style
from delaypower.eval.scoring.scorers import slice_of
from delaypower.eval.scoring.slices import SHOWN_QUEUE, CellSlice, middles


class CellMaps:
    """The reference is the optimum, or the index policy where that cannot be had. It gets the first panel,
    and its borders are drawn on the others.
    """

    width, frame_width, checkpoints, reference_panels, has_frontier = 8.5, 7.2, 3, 1, False
    stretch = 1.0

    def __init__(self, cell: System, lam: float) -> None:
        self._slice: CellSlice = slice_of(cell, lam)
        solution = None if why_too_large(cell, groups_of(cell)) else find_comparator(cell, lam).solution
        self.reference = (
            ("optimal", solution.policy)
            if solution
            else ("index", classical_scheduler("index", cell, lam=lam))
        )
        self._colours = np.array([self._colour(rates) for rates in self._slice.rates])

    def _colour(self, rates: Any) -> Any:
        """Each user has an ink, which deepens with its rate. Where both send, the inks mix."""
        inks = [
            1 - (0.1 + 0.9 * min(rate / max(queue, 1), 1)) * (1 - np.array(to_rgb(colour)))
            for rate, queue, colour in zip(rates, self._slice.queues.values(), style.COLOURS, strict=False)
            if rate
        ]
        return np.prod(inks, axis=0) if inks else np.full(3, 0.96)

    def chances_of(self, shown: Any) -> np.ndarray:
        return shown if isinstance(shown, np.ndarray) else self._slice.chances(shown)

    def colours(self, chances: np.ndarray) -> list[np.ndarray]:
        return [style.blend(chances, self._colours)]

    def draw(self, figure: FigureBase, panels: Sequence[tuple[str, Any]], per_row: int = 4) -> list[Any]:
        """Each panel has a title, and a policy or its chances over the slice. Returns the last one's mesh."""
        shown, best = self._slice, self._slice.chances(self.reference[1]).argmax(axis=2)
        # Actions that differ only in their power level get no line between them.
        best = np.unique(shown.rates, axis=0, return_inverse=True)[1].ravel()[best]
        stored = (each.to_dict() for _, each in panels if not isinstance(each, np.ndarray))
        if self.reference[1].to_dict() not in stored:
            panels = [self.reference, *panels]
        grid = style.panel_grid(
            figure, [title for title, _ in panels], per_row + (len(panels) == per_row + 1)
        )
        maps = [self.chances_of(each) for _, each in panels]
        for axes, chances in zip(grid.flat, maps, strict=False):
            mesh = axes.pcolormesh(shown.x, shown.y, self.colours(chances)[0], rasterized=True)
            for action in np.unique(best)[1:]:
                axes.contour(
                    middles(shown.x), middles(shown.y), best == action, [0.5], colors="black", linewidths=0.7
                )
            axes.set(xscale="log", yscale="log", xlabel=f"gain of {self._name(shown.shown[0])}")
            style.log_ticks(axes.xaxis)
            style.log_ticks(axes.yaxis)
        for axes in grid[:, 0]:
            axes.set_ylabel(f"gain of {self._name(shown.shown[1])}")
        self._explain(figure, style.undecided_key(maps))
        return [mesh]

    def _name(self, user: int) -> str:
        return style.folded(as_cell(self._slice.system).name_of(user) or f"user {user}", 24, lines=1)

    def _explain(self, figure: FigureBase, more: list[Patch]) -> None:
        sharing, queues = self._slice.sharing, self._slice.queues
        patches = [
            Patch(
                color=self._colour([rate * (each == user) for each in queues]),
                label=f"{self._name(user)} sends {rate}",
            )
            for rate in range(1, SHOWN_QUEUE + 1)
            for user, queue in queues.items()
            if rate <= min(queue, sharing.users[user].max_rate)
        ]
        if sharing.blocks > 1:
            more = [Patch(color=self._colour([2, 2]), label="both send (mixed colours)"), *more]
        held = " and ".join(map(str, queues.values()))
        others = ", others empty" * (len(sharing.users) > 2)
        if any(user.states.phases > 1 for user in sharing.users):
            others += ", in phases " + " and ".join(str(self._slice.phases[user]) for user in queues)
        title = f"Queues of {held}{others}. Lines: the {self.reference[0]} policy."
        figure.legend(
            handles=patches + more,
            loc="outside lower center",
            ncols=SHOWN_QUEUE + len(more),
            title=title,
            title_fontsize=10,
        )
