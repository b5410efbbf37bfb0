"""Maps over (queue, gain) under the optimum's boundaries: what a policy does there, and what it loses."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm, ListedColormap, PowerNorm
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from delaypower.common.errors import InputError
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.eval import formats
from delaypower.eval.plots import style
from delaypower.eval.scoring.diagnosis import Diagnosis
from delaypower.eval.scoring.scorers import slice_of
from delaypower.eval.scoring.slices import LinkSlice

THRESHOLD_COLOUR = "#d55e00"
SLEEP_COLOUR = (0.96, 0.87, 0.5)
MERGED = 5  # columns of the slice in one of the picture, so that a narrow loss shows beside its boundary


class Layer(NamedTuple):
    """One side of an action, which gets maps of its own."""

    label: str
    kinds: np.ndarray  # each action's place among the shades
    shades: np.ndarray
    names: list[str] | None = None
    part: int = 0  # of the slice's rows: 0 awake, 1 asleep

    def of(self, chances: np.ndarray) -> np.ndarray:
        return chances @ np.eye(len(self.shades))[self.kinds]

    def add_scale(self, figure: FigureBase, beside: np.ndarray) -> None:
        count = len(self.shades)
        scale = ScalarMappable(BoundaryNorm(np.arange(count + 1) - 0.5, count), ListedColormap(self.shades))
        bar = figure.colorbar(scale, ax=beside, label=self.label, ticks=MaxNLocator(integer=True), pad=0.02)
        if self.names:
            ticks = range(count)[:: -1 - count // 9]  # from the top, so that the last is named
            bar.set_ticks(ticks, labels=[self.names[tick] for tick in ticks])
        bar.minorticks_off()


def layers_of(link: Link) -> list[Layer]:
    def shades(name: str, count: int) -> np.ndarray:
        return matplotlib.colormaps[name](np.linspace(0.04, 0.9, count + 1))[:, :3]

    actions, sleep = dynamics_of(link).actions, [SLEEP_COLOUR] * bool(link.sleep)
    sleeps = actions.outcomes > link.max_rate
    names = [*map(str, range(link.max_rate + 1)), "sleep"] if link.sleep else None
    label = "awake: " * bool(link.sleep) + "packets sent"
    layers = [Layer(label, actions.outcomes, np.vstack([shades("Blues", link.max_rate), *sleep]), names)]
    if link.powers:
        names = ["silent", *(f"{power:g}" for power in link.powers)]
        layers.append(Layer("power", actions.levels + 1, shades("Greens", len(link.powers)), names))
    if link.sleep:
        colours = np.vstack([shades("Blues", 1)[0], SLEEP_COLOUR])
        layers.append(Layer("asleep", sleeps.astype(int), colours, ["wake", "sleep"], part=1))
    return layers


class PolicyMaps:
    """The optimum's thresholds are drawn over each map. With power levels they are too many to follow, so
    the optimum gets the first panel, and the only line is the one beyond which it sends.
    """

    width, frame_width = 7.0, 6.4

    def __init__(self, link: Link, lam: float) -> None:
        self.slice: LinkSlice = slice_of(link, lam)
        layout, self._layers = link.layout, layers_of(link)
        self.stretch = 0.4 + 0.6 * len(self._layers)
        self.reference_panels = int(bool(link.powers))
        self.checkpoints = 4 - self.reference_panels
        self._axis = "reported gain" if link.csi else "channel gain"
        shown = ["packets as new as can be"] * (layout.ages > 1)
        shown += [f"phase {self.slice.phase}"] * (layout.phases > 1)
        self._about = f" (slice: {', '.join(shown)})" if shown else ""
        self._link, self._best = link, self.slice.chances(self.slice.reference)
        self.has_frontier = not link.why_bracketed
        self._name, self._noun = ("optimal", "the optimum") if self.has_frontier else ("memoryless",) * 2
        self._sends = dynamics_of(link).actions.packets > 0

    def chances_of(self, shown: Any) -> np.ndarray:
        return shown if isinstance(shown, np.ndarray) else self.slice.chances(shown)

    def colours(self, chances: np.ndarray) -> list[np.ndarray]:
        """One map for each layer."""
        return [style.blend(each.of(self._rows(chances, each.part)), each.shades) for each in self._layers]

    def draw(self, figure: FigureBase, panels: Sequence[tuple[str, Any]], per_row: int = 4) -> list[Any]:
        """Each panel has a title, and a policy or its chances over the slice. Returns the last meshes."""
        titles, maps = [title for title, _ in panels], [self.chances_of(each) for _, each in panels]
        if self.reference_panels and not any(np.allclose(each, self._best) for each in maps):
            titles, maps = [self._name, *titles], [self._best, *maps]
        layers, columns = self._layers, min(len(maps), per_row)
        titles += [""] * (-len(maps) % columns)
        below = titles if len(maps) > columns else [""] * columns
        whole = style.panel_grid(figure, titles + below * (len(layers) - 1), columns)  # so that all line up
        thin = len(self.slice.y) > 41 or len(maps) > 4 or len(layers) > 1
        meshes, by_layer = [], zip(*map(self.colours, maps), strict=True)
        for grid, layer, painted in zip(np.split(whole, len(layers)), layers, by_layer, strict=True):
            kinds = self._sends if self.reference_panels and not layer.part else layer.kinds
            for axes, colours in zip(grid.flat, painted, strict=False):
                mesh = axes.pcolormesh(self.slice.x, self.slice.y, colours, rasterized=True)
                self.finish(axes, kinds, thin, layer.part)
            meshes.append(mesh)
            for axes in grid.flat[len(maps) :]:
                axes.set_visible(False)
            for axes in grid[:, 0]:
                axes.set_ylabel("queue (packets)")
            if len(layers) > 1:
                self._add_visits(grid[0, -1], 0.12 * columns, layer.part)
            layer.add_scale(figure, grid)
        line = f"{self._noun} sends beyond this line" if self.reference_panels else f"{self._name} thresholds"
        self.add_key(figure, style.undecided_key(maps), line)
        return meshes

    def add_key(self, figure: FigureBase, more: list[Any], label: str = "optimal thresholds") -> None:
        line = Line2D([], [], color=THRESHOLD_COLOUR, linewidth=2, label=label + self._about)
        figure.legend(
            handles=[line, *more], loc="outside lower right", borderpad=0, ncols=1 if self._about else 2
        )

    def finish(self, axes: Axes, kinds: np.ndarray, thin: bool, part: int = 0) -> None:
        """Adds the lines at which the optimum's action changes its kind, and labels the gains."""
        lines = self._boundaries(kinds[self._rows(self._best, part).argmax(axis=2)])
        look: Any = {"colors": THRESHOLD_COLOUR, "linewidths": 1.0 if thin else 1.8, "capstyle": "projecting"}
        axes.add_collection(LineCollection(lines, **look), autolim=False)
        axes.set(xscale="log", xlabel=self._axis)
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        style.log_ticks(axes.xaxis)

    def _add_visits(self, beside: Axes, width: float, part: int) -> None:
        """The optimum's share of slots at each queue length. A map matters little where that is small."""
        states = dynamics_of(self._link).states
        visits = np.histogram2d(
            states.mode.clip(max=1), states.queue, ([0, 1, 2], self.slice.y), weights=self.slice.shares
        )[0]
        axes = beside.inset_axes((1 + width / 5, 0, width, 1), sharey=beside)
        axes.stairs(visits[part], self.slice.y, orientation="horizontal", fill=True, color=style.GREY)
        axes.set(xlabel=f"share of slots\n({self._noun.removeprefix('the ')})", xlim=(0, 1.05 * visits.max()))
        axes.xaxis.set(major_locator=MaxNLocator(2, prune="lower"), major_formatter=PercentFormatter(1, 0))
        axes.tick_params(labelleft=False)

    def _rows(self, table: np.ndarray, part: int) -> np.ndarray:
        return table.reshape(-1, len(self.slice.y) - 1, *table.shape[1:])[part]

    def _boundaries(self, sent: np.ndarray) -> list[list[tuple[float, float]]]:
        x, y = self.slice.x, self.slice.y
        lines = [
            [(x[k + 1], y[row]), (x[k + 1], y[row + 1])] for row, k in np.argwhere(np.diff(sent, axis=1))
        ]
        for row, differs in enumerate(np.diff(sent, axis=0) != 0):
            runs = np.flatnonzero(np.diff(differs, prepend=False, append=False)).reshape(-1, 2)
            lines += [[(x[first], y[row + 1]), (x[last], y[row + 1])] for first, last in runs]
        return lines


def draw_diagnoses(figure: Figure, named: Mapping[str, Diagnosis]) -> None:
    first = next(iter(named.values()))
    if any((each.link, each.lam) != (first.link, first.lam) for each in named.values()):
        raise InputError("result: the diagnoses are for different links or lam, so they share no picture")
    maps = PolicyMaps(first.link, first.lam)
    tables = [
        each.by_queue_and_gain.reshape(len(each.by_queue), -1, MERGED).sum(axis=2) for each in named.values()
    ]
    titles = [f"{name}{': ' * bool(name)}gap {formats.percent(each.gap)}" for name, each in named.items()]
    grid, scale = style.panel_grid(figure, titles, 3), PowerNorm(0.5, 0, max(np.max(tables), 1e-12))
    reached = max(np.cumsum(each.by_queue).searchsorted(0.999 * each.gap - 1e-9) for each in named.values())
    top = min(max(maps.slice.y[-1], reached + 0.5), first.link.buffer + 0.5)
    for axes, table in zip(grid.flat, tables, strict=False):
        rows = np.arange(len(table) + 1) - 0.5
        mesh = axes.pcolormesh(
            maps.slice.x[::MERGED], rows, table, cmap="Purples", norm=scale, rasterized=True
        )
        maps.finish(axes, dynamics_of(first.link).actions.all, thin=True)
        axes.set_ylim(-0.5, top)
    for axes in grid[:, 0]:
        axes.set_ylabel("queue (packets)")
    shares = FuncFormatter(lambda share, _: formats.percent(share))
    figure.colorbar(mesh, ax=grid, label="part of the gap in each tile", format=shares, pad=0.02)
    maps.add_key(figure, [])
