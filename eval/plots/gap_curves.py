"""The gap and the randomness against slots played, with the classical schedulers as lines."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from delaypower.eval import formats
from delaypower.eval.plots import style
from delaypower.eval.records.brackets import Ends, least_gap
from delaypower.eval.records.curve import Checkpoint, ranked_gaps

LEAST_SHOWN = 1e-7  # a log axis has no place for a gap of 0
LEAST_RANDOMNESS = 1e-4
GAP, BRACKET = "gap to the optimum", "the bracket, which holds the optimum"


def draw_learning(
    figure: FigureBase,
    curves: Mapping[str, Sequence[Sequence[Checkpoint]]],
    references: Mapping[str, float],
    ends: Ends | None = None,
    bounded: bool = False,
) -> None:
    """Each learner's curves, one a seed, in one colour. The first seed's has its sampled gap too, if any.

    If the curves are `bounded` gaps, the sampled gap is left out, since it ignores the bound.
    `ends` are those of the bracket, if the gaps are measured against one.
    """
    drawings = {name: [at for at in own[0] if at.sampled_gap is not None] for name, own in curves.items()}
    has_randomness = any(drawings.values())
    panels = figure.subplots(
        1 + has_randomness, sharex=True, squeeze=False, height_ratios=[3, 1][: 1 + has_randomness]
    )[:, 0]
    axes, handles, labels, drawn = panels[0], list[Any](), [], list[Any]()
    for index, (name, seeds) in enumerate(curves.items()):
        labels.append(name)
        for seed, curve in enumerate(seeds):
            points = [point for point in ranked_gaps(curve, bounded) if point[1] is not None]
            (steps, gaps), drawn = np.transpose(points), drawn + points
            look: dict[str, Any] = (
                {"linewidth": 1.8, "markersize": 4}
                if seed == 0
                else {"linewidth": 0.9, "markersize": 2.5, "alpha": 0.6}
            )
            lines = axes.plot(steps, np.maximum(gaps, LEAST_SHOWN), **style.series(index), **look)
            handles += lines if seed == 0 else []
        if drawing := [(each.steps, each.sampled_gap, each.randomness or 0) for each in drawings[name]]:
            (steps, gaps, randomness), colour = np.array(drawing).T, style.series(index)["color"]
            if not bounded:
                handles += axes.plot(steps, np.maximum(gaps, LEAST_SHOWN), ":", color=colour, linewidth=1.8)
                labels.append(f"{name}, drawing its actions")
            panels[1].plot(
                steps, np.maximum(randomness, LEAST_RANDOMNESS), markersize=3, **style.series(index)
            )
    axes.set(yscale="log", ylabel="bounded gap" if bounded else "gap, at most" if ends else GAP)
    dashes = [
        axes.axhline(max(gap, LEAST_SHOWN), color=style.GREY, linewidth=0.9, linestyle="--", zorder=1)
        for gap in references.values()
    ]
    handles += dashes[:1]
    labels += ["classical schedulers (model)"] * bool(dashes)
    slots, heights = zip(*drawn, strict=True)
    style.note_cuts(axes, [*heights, *references.values()], LEAST_SHOWN, np.inf, formats.percent)
    if ends:
        handles.append(shade_bracket(axes, ends[1] / ends[0] - 1))
        labels.append(BRACKET)
    _label_lines(axes, references, ends)
    if has_randomness:
        panels[1].set(yscale="log", ylabel="randomness")
        panels[1].set_ylim(min(panels[1].get_ylim()[0], 0.008), 1.2)
    slots_axis(panels[-1], slots)
    for each in panels:
        style.log_ticks(each.yaxis, formats.percent)
        each.grid(color="#eeeeee")
        each.set_axisbelow(True)
    names = [style.folded(label, 48) for label in labels]
    figure.legend(handles, names, loc="outside lower center", ncols=2 if max(map(len, labels)) > 16 else 4)


def gap_range(gap: float, ends: Ends | None) -> str:
    return formats.gaps(gap, least_gap(gap, ends))


def shade_bracket(axes: Axes, top: float) -> Any:
    """Up to the gap of its upper end. A curve's least gap is about its height above that."""
    low, high = axes.get_ylim()
    axes.set_ylim(low := min(low, max(top, LEAST_SHOWN) / 2), high)
    return axes.axhspan(low, top, color="0.88", linewidth=0, zorder=0)


def slots_axis(axes: Axes, steps: Sequence[int], most_ticks: int = 20) -> None:
    """Logarithmic, but for a short even stretch that makes room for step 0."""
    first = 10 ** np.floor(np.log10(min(filter(None, steps), default=1)))
    last = max(*steps, first)
    axes.set_xscale("symlog", linthresh=first, linscale=0.3)
    axes.set(xlim=(-0.2 * first, 1.2 * last), xlabel="slots played")
    multiples = (1,) if last > 60 * first else (1, 2, 5)
    ticks = [0, *(first * 10**power * each for power in range(14) for each in multiples)]
    ticks = [tick for tick in ticks if tick <= 1.2 * last]
    if len(ticks) > most_ticks:
        ticks = [0, *ticks[2::2]]
    axes.set_xticks(ticks, map(formats.count, ticks))
    axes.set_xticks([], minor=True)


def _label_lines(axes: Axes, references: Mapping[str, float], ends: Ends | None) -> None:
    """In the right margin, pushed apart where the lines are close."""
    low, high = np.log(axes.get_ylim())
    place = 1.05
    for name, gap in sorted(references.items(), key=lambda item: -item[1]):
        height = (np.log(max(gap, LEAST_SHOWN)) - low) / (high - low)
        place = min(height + 0.02, place - 0.085)
        axes.annotate(
            f"{name} {gap_range(gap, ends)}",
            (1, height),
            (1.03, place),
            "axes fraction",
            arrowprops={
                "arrowstyle": "-",
                "color": style.GREY,
                "linewidth": 0.6,
                "relpos": (0, 0.5),
                "shrinkB": 0,
            },
            color=style.GREY,
            fontsize=10,
            va="center",
        )
