"""The figure that papers print: for each problem, the gap against slots, as a median with a band over seeds.

Under a bound it has the bounded gap, the spend and each bounded quantity. It is as wide as a column or a
page, and tells its lines apart by dashes and markers too, so that it can be printed in grey.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from delaypower.common import limits
from delaypower.common.errors import InputError
from delaypower.envs.model.objective import bound_text
from delaypower.eval import formats
from delaypower.eval.plots import style
from delaypower.eval.plots.gap_curves import BRACKET, GAP, shade_bracket, slots_axis
from delaypower.eval.records.curve import Row

COLUMN_INCHES, PAGE_INCHES, PANEL_INCHES, KEY_ROW_INCHES = 3.5, 7.0, 1.6, 0.14
SMALL: Any = {"font.size": 8, "axes.titlesize": 8, "legend.fontsize": 7}
DASHES = ("-", "--", "-.", (0, (3, 1, 1, 1, 1, 1)))
CLASSICAL_DASHES = ((0, (1, 1.5)), (0, (8, 3)), (0, (8, 2, 1, 2)), (0, (3, 5)))
CLASSICAL_GREYS = ("0.25", "0.6")
MOST_PANELS, CLASSICAL_SHOWN = 24, 2
LEAST_GAP = 1e-5
SPANS = {"spend": 10, "delay": 10, "loss": 100}  # the factor shown on either side of the optimum or limit
TARGET = "the optimum's spend, or the limit"


class Panel(NamedTuple):
    """One quantity against slots played.

    Attributes:
        figure: Reads it from a row of curves.csv; None where it was not stored.
        target, span: The optimum's value or the limit, and the factor shown on either side of it.
    """

    label: str
    figure: Callable[[Row], float | None]
    target: float | None = None
    span: float = 1.0


def draw_benchmark(points: Sequence[Row], classical: Sequence[Row]) -> Figure:
    """`points` are rows as in curves.csv, and `classical` the schedulers' rows of results.csv."""
    problems = defaultdict(list)
    for row in points:
        problems[_problem(row)].append(row)
    if not problems:
        raise InputError("result: the benchmark has no finished run of a learner or agent to draw")
    limits.refuse_above(MOST_PANELS, len(problems), "result: for one figure, the number of problems")
    panels = {problem: _panels(rows) for problem, rows in problems.items()}
    best = {
        problem: sorted((row for row in classical if _problem(row) == problem), key=_ranked)[:CLASSICAL_SHOWN]
        for problem in problems
    }
    names = list(dict.fromkeys(map(_name, points)))
    references = list(dict.fromkeys(row["algo"] for rows in best.values() for row in rows))
    places = _places([len(own) for own in panels.values()])
    rows, columns = np.max([place for own in places for place in own], axis=0) + 1
    width, key_columns = (COLUMN_INCHES, 1) if columns == 1 else (PAGE_INCHES, 3)
    key_rows = -(-(len(names) + len(references) + 1) // key_columns)
    height = PANEL_INCHES * rows + KEY_ROW_INCHES * key_rows + 0.4
    with style.canvas(width, height) as figure, matplotlib.rc_context(SMALL):
        grid, handles = figure.add_gridspec(rows, columns), dict[str, Any]()
        for (problem, own), its_places in zip(problems.items(), places, strict=True):
            stack = [figure.add_subplot(grid[place]) for place in its_places]
            for axes, panel in zip(stack, panels[problem], strict=True):
                handles |= _draw_panel(
                    axes, panel, own, names, best[problem] * (axes is stack[0]), references
                )
            if len(problems) == 1:
                figure.suptitle(style.folded(problem, int(14 * width)), fontsize="medium")
            else:
                stack[0].set_title(style.folded(problem, int(12 * width / columns), lines=3))
                for axes in stack[:-1]:
                    axes.set_xlabel("")
        shown = [name for name in (*names, *references, BRACKET, TARGET) if name in handles]
        labels = [style.folded(name, 50 if columns == 1 else 36, lines=1) for name in shown]
        key: Any = {"loc": "outside lower center", "handlelength": 3.5, "labelspacing": 0.25}
        figure.legend([handles[name] for name in shown], labels, ncols=key_columns, **key)
        figure.align_ylabels()
        figure.draw_without_rendering()
    return figure


def _problem(row: Row) -> str:
    return f"{row['scenario']}, " + (
        bound_text(max_delay=row["max_delay"], max_loss=row["max_loss"]) or f"lam = {row['lam']:g}"
    )


def _name(row: Row) -> str:
    return f"{row['algo']}{' (published)' * row.get('published', False)}, {row['track']}"


def _ranked(row: Row) -> float:
    return row["gap" if row["max_delay"] is None and row["max_loss"] is None else "bounded_gap"]


def _bracket_top(rows: list[Row]) -> float:
    """The gap of the bracket's upper end; 0 where the optimum is known."""
    last = rows[-1]
    return (1 + last["gap"]) / (1 + last["least_gap"]) - 1


def _places(depths: list[int]) -> list[list[tuple[int, int]]]:
    """The row and column of each problem's panels: one above another, but side by side for a lone problem."""
    count, depth = len(depths), max(depths)
    if count == 1:
        return [[(0, column) for column in range(depth)]]
    across = 1 if count * depth == 2 else 2 if count in (2, 4) else 3 if count <= 12 else 4
    return [
        [(index // across * depth + row, index % across) for row in range(own)]
        for index, own in enumerate(depths)
    ]


def _panels(rows: list[Row]) -> list[Panel]:
    bounds = {name: limit for name in ("delay", "loss") if (limit := rows[0][f"max_{name}"]) is not None}
    panels = [Panel("bounded gap" if bounds else "gap, at most" if _bracket_top(rows) else GAP, _ranked)]
    if least := next(filter(None, (row["optimal_spend"] for row in rows)), None):
        panels.append(Panel("spend", itemgetter("spend"), least, SPANS["spend"]))
        panels += [_bounded_panel(name, limit, rows) for name, limit in bounds.items()]
    return panels


def _bounded_panel(name: str, limit: Any, rows: list[Row]) -> Panel:
    """On a cell, it shows the user who is furthest over its limit."""
    users = [key for key in max(rows, key=len) if key.startswith(f"{name}_u")]
    if not users:
        return Panel(name, itemgetter(name), limit, SPANS[name])
    target = 1.0 if np.ndim(limit) else limit

    def worst(row: Row) -> float | None:
        if users[0] not in row:
            return None
        figures = np.array([row[key] for key in users])
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.nan_to_num(figures / limit).max() if np.ndim(limit) else figures.max())

    return Panel(f"worst {name}" + " / limit" * np.ndim(limit), worst, target, SPANS[name])


def _draw_classical(axes: Axes, row: Row, index: int) -> Any:
    turn, dashes = divmod(index, len(CLASSICAL_DASHES))
    look: Any = {"color": CLASSICAL_GREYS[turn % 2], "linestyle": CLASSICAL_DASHES[dashes], "linewidth": 0.8}
    return axes.axhline(max(_ranked(row), LEAST_GAP), **look)


def _draw_panel(
    axes: Axes, panel: Panel, rows: list[Row], names: list[str], classical: list[Row], references: list[str]
) -> dict[str, Any]:
    """Returns its lines by name. A line's look is set by its place in `names` or `references`."""
    curves: Any = defaultdict(lambda: defaultdict(list))
    drawn, handles = list(map(_ranked, classical)), {}
    for row in rows:
        if (figure := panel.figure(row)) is not None:
            curves[_name(row)][row["seed"]].append((row["steps"], figure))
            drawn.append(figure)
    ends, label = (LEAST_GAP, np.inf), formats.percent if panel.target is None else "{:.3g}".format
    if panel.target:  # a log axis has no place for a limit of 0
        ends = panel.target / panel.span, panel.target * panel.span
        drawn.append(panel.target)
    low, high = np.clip([min(drawn), max(drawn)], *ends)
    margin = max((high / low) ** 0.05, (2 * low / high) ** 0.5)  # a factor of 2 always holds two ticks
    axes.set(ylim=(low / margin, high * margin), yscale="log", ylabel=panel.label)
    for name, seeds in curves.items():
        handles[name] = _draw_band(axes, list(seeds.values()), names.index(name), ends)
    for row in classical:
        handles[row["algo"]] = _draw_classical(axes, row, references.index(row["algo"]))
    if panel.target:
        handles[TARGET] = axes.axhline(panel.target, color="black", linewidth=0.7)
    style.note_cuts(axes, drawn, *ends, label)
    if top := _bracket_top(rows):
        handles[BRACKET] = shade_bracket(axes, top)
    slots_axis(axes, [row["steps"] for row in rows], most_ticks=5)
    style.log_ticks(axes.yaxis, label)
    return handles


def _draw_band(axes: Axes, seeds: list[Any], index: int, ends: tuple[float, float]) -> Any:
    """Seeds may be scored at different slots, so each is interpolated at those of the longest curve."""
    steps = np.transpose(max(seeds, key=len))[0]
    logs = [
        np.interp(
            steps, own, np.log(np.clip(figures, *ends)), left=np.nan if len(own) == 1 < len(steps) else None
        )
        for own, figures in map(np.transpose, seeds)
    ]
    least, middle, most = np.exp(np.nanquantile(logs, [0, 0.5, 1], axis=0))
    look: Any = style.series(index) | {
        "linestyle": DASHES[index % len(DASHES)],
        "markersize": 2.5,
        "linewidth": 1,
    }
    axes.fill_between(steps, least, most, color=look["color"], alpha=0.2, linewidth=0)
    return axes.plot(steps, middle, **look, markevery=slice(len(steps) - 1, None, -(1 + len(steps) // 8)))[0]
