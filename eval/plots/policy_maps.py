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

from delaypower.baselines.solving.comparators import optimum_of
from delaypower.envs.model.link import Link
from delaypower.eval.plots import style
from delaypower.eval.plots.chance_colours import blend, undecided_key
from delaypower.eval.scoring.scorers import slice_of
from delaypower.eval.scoring.slices import LinkSlice

THRESHOLD_COLOUR = "#d55e00"


class PolicyMaps:
    width, frame_width, checkpoints, reference_panels, has_frontier = 7.0, 6.4, 4, 0, True

    def __init__(self, link: Link, lam: float) -> None:
        self._slice: LinkSlice = slice_of(link, lam)
        layout = link.layout
        shown = ["packets as new as can be"] * (layout.ages > 1)
        shown += [f"phase {self._slice.phase}"] * (layout.phases > 1)
        self._about = f" (slice: {', '.join(shown)})" if shown else ""
        self._shades = matplotlib.colormaps["Blues"](np.linspace(0.04, 0.9, link.max_rate + 1))[:, :3]
        self._thresholds = self._boundaries(self._slice.chances(optimum_of(link, lam).policy).argmax(axis=2))

    def draw(self, figure: FigureBase, panels: Sequence[tuple[str, Any]], per_row: int = 4) -> None:
        """Each panel has a title, and a policy or its chances over the slice."""
        grid = style.panel_grid(figure, [title for title, _ in panels], per_row)
        maps = [each if isinstance(each, np.ndarray) else self._slice.chances(each) for _, each in panels]
        for axes, chances in zip(grid.flat, maps, strict=False):
            self._draw_one(axes, chances, thin=len(chances) > 40 or len(panels) > 4)
        for axes in grid[:, 0]:
            axes.set_ylabel("queue (packets)")
        rates = len(self._shades)
        scale = ScalarMappable(BoundaryNorm(np.arange(rates + 1) - 0.5, rates), ListedColormap(self._shades))
        figure.colorbar(
            scale, ax=grid, label="packets sent", ticks=MaxNLocator(integer=True), pad=0.02
        ).minorticks_off()
        line = Line2D([], [], color=THRESHOLD_COLOUR, linewidth=2, label="optimal thresholds" + self._about)
        handles = [line, *undecided_key(maps)]
        figure.legend(handles=handles, loc="outside lower right", borderpad=0, ncols=1 if self._about else 2)

    def _draw_one(self, axes: Axes, chances: np.ndarray, thin: bool) -> None:
        axes.pcolormesh(self._slice.x, self._slice.y, blend(chances, self._shades), rasterized=True)
        width = 1.0 if thin else 1.8
        lines = LineCollection(
            self._thresholds, colors=THRESHOLD_COLOUR, linewidths=width, capstyle="projecting"
        )
        axes.add_collection(lines, autolim=False)
        axes.set(xscale="log", xlabel="channel gain")
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        style.log_ticks(axes.xaxis)

    def _boundaries(self, sent: np.ndarray) -> list[list[tuple[float, float]]]:
        x, y = self._slice.x, self._slice.y
        lines = [
            [(x[k + 1], y[row]), (x[k + 1], y[row + 1])] for row, k in np.argwhere(np.diff(sent, axis=1))
        ]
        for row, differs in enumerate(np.diff(sent, axis=0) != 0):
            runs = np.flatnonzero(np.diff(differs, prepend=False, append=False)).reshape(-1, 2)
            lines += [[(x[first], y[row + 1]), (x[last], y[row + 1])] for first, last in runs]
        return lines
