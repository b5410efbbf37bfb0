"""The figure that papers print: for each problem, the gap against slots, as a median with a band over seeds.

It is one column wide, and tells its lines apart by dashes and markers too, so that it can be printed in grey.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from delaypower.common import limits
from delaypower.common.errors import InputError
from delaypower.envs.model.objective import bound_text
from delaypower.eval import formats
from delaypower.eval.plots import style
from delaypower.eval.plots.gap_curves import slots_axis

COLUMN_INCHES, PANEL_INCHES, KEY_ROW_INCHES = 3.5, 1.9, 0.14
SMALL: Any = {"font.size": 8, "axes.titlesize": 8, "legend.fontsize": 7, "pdf.fonttype": 42}
DASHES = ("-", "--", "-.", (0, (3, 1, 1, 1, 1, 1)))
CLASSICAL_DASHES = ((0, (1, 1)), (0, (6, 2)), (0, (6, 2, 1, 2)), (0, (2, 3)), (0, (1, 3)))
MOST_PANELS, MOST_IN_A_COLUMN = 24, 4
LEAST_GAP = 1e-5


def draw_benchmark(points: Sequence[dict[str, Any]], classical: Sequence[dict[str, Any]]) -> Figure:
    """`points` are rows as in curves.csv, and `classical` the schedulers' rows of results.csv."""
    curves: Any = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for row in points:
        name = row["algo"] + " (published)" * row.get("published", False)
        curves[_problem(row)][f"{name}, {row['track']}"][row["seed"]].append((row["steps"], row["gap"]))
    if not curves:
        raise InputError("result: the benchmark has no finished run of a learner or agent to draw")
    limits.refuse_above(MOST_PANELS, len(curves), "result: for one figure, the number of problems")
    names = list(dict.fromkeys(name for own in curves.values() for name in own))
    references = list(dict.fromkeys(row["algo"] for row in classical))
    columns = -(-len(curves) // MOST_IN_A_COLUMN) if len(curves) < 13 else 4
    rows, key_rows = -(-len(curves) // columns), -(-(len(names) + len(references)) // columns)
    size = COLUMN_INCHES * columns, PANEL_INCHES * rows + KEY_ROW_INCHES * key_rows + 0.2
    with style.canvas(*size) as figure, matplotlib.rc_context(SMALL):
        grid, handles = figure.subplots(rows, columns, squeeze=False), {}
        for axes, (problem, own) in zip(grid.flat, curves.items(), strict=False):
            for name, seeds in own.items():
                handles[name] = _draw_band(axes, list(seeds.values()), names.index(name))
            for row in (row for row in classical if _problem(row) == problem):
                dashes = CLASSICAL_DASHES[references.index(row["algo"]) % len(CLASSICAL_DASHES)]
                handles[row["algo"]] = axes.axhline(
                    max(row["gap"], LEAST_GAP), color="0.35", linewidth=0.7, linestyle=dashes
                )
            axes.set(yscale="log", ylabel="gap to the optimum", title=style.folded(problem, 50))
            slots_axis(
                axes, [steps for seeds in own.values() for curve in seeds.values() for steps, _ in curve]
            )
            style.log_ticks(axes.yaxis, formats.percent)
        for axes in grid.flat[len(curves) :]:
            axes.set_visible(False)
        shown = [name for name in (*names, *references) if name in handles]
        labels = [style.folded(name, 50, lines=1) for name in shown]
        key: Any = {
            "loc": "outside lower center",
            "ncols": columns,
            "handlelength": 3.5,
            "labelspacing": 0.25,
        }
        figure.legend([handles[name] for name in shown], labels, **key)
        figure.draw_without_rendering()
    return figure


def _problem(row: dict[str, Any]) -> str:
    return f"{row['scenario']}, " + (
        bound_text(max_delay=row["max_delay"], max_loss=row["max_loss"]) or f"lam = {row['lam']:g}"
    )


def _draw_band(axes: Axes, seeds: list[Any], index: int) -> Any:
    """Seeds may be scored at different slots, so each is interpolated at those of the longest curve."""
    steps = np.transpose(max(seeds, key=len))[0]
    logs = [
        np.interp(steps, own, np.log(np.maximum(gaps, LEAST_GAP))) for own, gaps in map(np.transpose, seeds)
    ]
    least, middle, most = np.exp(np.quantile(logs, [0, 0.5, 1], axis=0))
    look: Any = style.series(index) | {
        "linestyle": DASHES[index % len(DASHES)],
        "markersize": 2.5,
        "linewidth": 1,
    }
    axes.fill_between(steps, least, most, color=look["color"], alpha=0.2, linewidth=0)
    return axes.plot(steps, middle, **look, markevery=slice(len(steps) - 1, None, -(1 + len(steps) // 8)))[0]
