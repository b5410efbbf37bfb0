"""Where a policy loses, over (queue, gain), with the optimum's boundaries on top."""

from collections.abc import Mapping

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from delaypower.common.errors import InputError
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.eval import formats
from delaypower.eval.plots import style
from delaypower.eval.plots.policy_maps import PolicyMaps
from delaypower.eval.scoring.diagnosis import Diagnosis

MERGED = 5  # columns of the slice in one of the picture, so that a narrow loss shows beside its boundary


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
