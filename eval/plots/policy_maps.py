"""The rate that a policy sends over (queue, gain), with the optimal thresholds on top."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from delaypower.baselines.optimum.yardstick import optimum_of
from delaypower.baselines.policies.piecewise import Policy
from delaypower.envs.channels.band_process import Fading
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.eval.plots import style

COLUMNS = 600
MOST_ROWS = 200
SHORT_BUFFER = 24
THRESHOLD_COLOUR = "#d55e00"


def gain_columns(fading: Fading, columns: int = COLUMNS) -> np.ndarray:
    """Rare deep fades are left out, or they would take up most of a log axis."""
    if fading.atoms is not None:
        return np.geomspace(fading.low / 1.2, fading.high * 1.2, columns + 1)
    rare = float(fading.laws[0].quantile(np.array(0.005)))
    return np.geomspace(rare if rare > 3 * fading.low else fading.low, fading.high, columns + 1)


class PolicyMaps:
    """A long buffer is cut off well above the queues that the optimum visits.

    Where a state is more than its queue, the map is a slice: the newest packets, in the phase in which
    the optimum holds the most.
    """

    def __init__(self, link: Link, lam: float) -> None:
        self._dynamics = dynamics = dynamics_of(link)
        optimum = optimum_of(link, lam).policy
        states, shares = dynamics.states, optimum.averages(link).occupancy.sum(axis=1)
        visited = np.cumsum(np.bincount(states.queue, shares)).searchsorted(0.9999)
        top = min(max(int(1.25 * visited), SHORT_BUFFER), states.layout.longest)
        stride = top // MOST_ROWS + 1
        self._queues = np.arange(0, top + 1, stride)
        phase = int(np.bincount(states.phase, shares * states.queue).argmax())
        self._states = states.newest[self._queues] + phase
        shown = ["packets as new as can be"] * (states.layout.ages > 1) + [f"phase {phase}"] * (
            states.phases > 1
        )
        self._slice = f" (slice: {', '.join(shown)})" if shown else ""
        self._rows = np.append(self._queues, self._queues[-1] + stride) - stride / 2
        self._columns = gain_columns(dynamics.fading)
        shades = matplotlib.colormaps["Blues"](np.linspace(0.04, 0.9, link.max_rate + 1))
        self._levels = BoundaryNorm(np.arange(link.max_rate + 2) - 0.5, link.max_rate + 1)
        self._colours = ScalarMappable(self._levels, ListedColormap(shades))
        self._thresholds = self._boundaries(self._sent(optimum))

    def draw(self, figure: FigureBase, panels: Sequence[tuple[str, Any]], per_row: int = 4) -> None:
        grid = style.panel_grid(figure, [title for title, _ in panels], per_row)
        for axes, (_, policy) in zip(grid.flat, panels, strict=False):
            self._draw_one(axes, policy, thin=len(self._queues) > 40 or len(panels) > 4)
        for axes in grid[:, 0]:
            axes.set_ylabel("queue (packets)")
        figure.colorbar(
            self._colours, ax=grid, label="packets sent", ticks=MaxNLocator(integer=True), pad=0.02
        ).minorticks_off()
        line = Line2D([], [], color=THRESHOLD_COLOUR, linewidth=2)
        figure.legend([line], ["optimal thresholds" + self._slice], loc="outside lower right", borderpad=0)

    def _draw_one(self, axes: Axes, policy: Policy, thin: bool) -> None:
        axes.pcolormesh(
            self._columns,
            self._rows,
            self._sent(policy),
            cmap=self._colours.cmap,
            norm=self._levels,
            rasterized=True,
        )
        width = 1.0 if thin else 1.8
        lines = LineCollection(
            self._thresholds, colors=THRESHOLD_COLOUR, linewidths=width, capstyle="projecting"
        )
        axes.add_collection(lines, autolim=False)
        axes.set(xscale="log", xlabel="channel gain")
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        style.log_ticks(axes.xaxis)

    def _sent(self, policy: Policy) -> np.ndarray:
        """The mean rate in each cell, after clipping."""
        gains = np.sqrt(self._columns[:-1] * self._columns[1:])
        return policy.sending(self._dynamics.link, self._states[:, None], gains) @ self._dynamics.rates

    def _boundaries(self, sent: np.ndarray) -> list[list[tuple[float, float]]]:
        x, y = self._columns, self._rows
        lines = [
            [(x[k + 1], y[row]), (x[k + 1], y[row + 1])] for row, k in np.argwhere(np.diff(sent, axis=1))
        ]
        for row, differs in enumerate(np.diff(sent, axis=0) != 0):
            runs = np.flatnonzero(np.diff(differs, prepend=False, append=False)).reshape(-1, 2)
            lines += [[(x[first], y[row + 1]), (x[last], y[row + 1])] for first, last in runs]
        return lines
