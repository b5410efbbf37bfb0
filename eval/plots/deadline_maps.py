"""A policy's thresholds over the packets left and the slots left."""

from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import FigureBase
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from delaypower.baselines.policies.piecewise import Policy
from delaypower.baselines.policies.threshold_tables import deadline_table
from delaypower.eval.plots import style

NEVER, ALWAYS = "#bbbbbb", "#000000"
WIDTH = 10.0


def height_for(policies: int) -> float:
    return 1.2 + 2.3 * policies


def draw_deadline_maps(figure: FigureBase, named: Sequence[tuple[str, Policy]], reference: Policy) -> None:
    """A row of panels for each policy, and a column for each of a few rates."""
    tables = [deadline_table(policy, reference) for _, policy in named]
    gains = np.array([table.gains for table in tables])
    finite = gains[(gains > 0) & np.isfinite(gains)]
    low, high = (finite.min(), finite.max()) if finite.size else (1.0, 1.0)
    scale = LogNorm(low / 1.01, high * 1.01)
    colours = matplotlib.colormaps["viridis"].with_extremes(over=NEVER, under=ALWAYS, bad="white")
    grid = figure.subplots(*gains.shape[:2], sharex=True, sharey=True, squeeze=False)
    packets, slots = (np.arange(size + 1) + 0.5 for size in gains.shape[2:])
    for row, (name, _), own in zip(grid, named, gains, strict=True):
        for axes, table in zip(row, own, strict=True):
            mesh = axes.pcolormesh(slots, packets, table.clip(low / 2, 2 * high), cmap=colours, norm=scale)
        row[0].set_ylabel(f"{style.folded(name, 22)}\npackets left".strip())
    for top, bottom, rate in zip(grid[0], grid[-1], tables[0].rates, strict=True):
        top.set_title(f"sends {rate} or more")
        bottom.set(xlabel="slots left", xlim=slots[[-1, 0]])
    for axis in (grid[0, 0].xaxis, grid[0, 0].yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    style.log_ticks(figure.colorbar(mesh, ax=grid, label="above this gain", pad=0.02).ax.yaxis)
    keys = [
        Patch(color=colour, label=label)
        for colour, label, value in ((ALWAYS, "always", 0), (NEVER, "never", np.inf))
        if (gains == value).any()
    ]
    if tables[0].stands_for_more:
        keys.append(Patch(visible=False, label="slots left to the oldest packet, in the state visited most"))
    if keys:
        figure.legend(handles=keys, loc="outside lower right", ncols=len(keys), borderpad=0)
