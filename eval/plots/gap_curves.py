"""The exact gap against training steps, with the classical schedulers as lines."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from delaypower.eval import formats
from delaypower.eval.plots import style

LEAST_SHOWN = 1e-7  # a log axis has no place for a gap of 0

Curve = Sequence[tuple[int, float]]


def draw_gap_curves(
    axes: Axes,
    curves: Mapping[str, Sequence[Curve]],
    references: Mapping[str, float],
    sampled: Mapping[str, Curve] | None = None,
    at_most: bool = False,
) -> None:
    """Each learner's curves, one a seed, in one colour. `sampled` is the first seed's when it draws."""
    handles, labels = [], []
    for index, (name, seeds) in enumerate(curves.items()):
        labels.append(name)
        for seed, curve in enumerate(seeds):
            steps, gaps = np.transpose(curve)
            look: dict[str, Any] = (
                {"linewidth": 1.8, "markersize": 4}
                if seed == 0
                else {"linewidth": 0.9, "markersize": 2.5, "alpha": 0.6}
            )
            lines = axes.plot(
                np.maximum(steps, 1), np.maximum(gaps, LEAST_SHOWN), **style.series(index), **look
            )
            handles += lines if seed == 0 else []
        if drawing := (sampled or {}).get(name):
            steps, gaps = np.transpose(drawing)
            handles += axes.plot(
                steps, np.maximum(gaps, LEAST_SHOWN), ":", color=style.series(index)["color"]
            )
            labels.append(f"{name}, drawing from its probabilities")
    axes.set(
        xscale="log", yscale="log", xlabel="slots played", ylabel="gap to the optimum" + ", at most" * at_most
    )
    for gap in references.values():
        axes.axhline(max(gap, LEAST_SHOWN), color=style.GREY, linewidth=0.9, linestyle="--", zorder=1)
    _label_lines(axes, references)
    style.log_ticks(axes.xaxis, formats.count)
    style.log_ticks(axes.yaxis, formats.percent)
    axes.grid(color="#eeeeee")
    axes.set_axisbelow(True)
    names = [style.folded(label, 36) for label in labels]
    columns = 2 if max(map(len, labels)) > 16 else 4
    axes.legend(
        handles, names, loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=columns, borderaxespad=0.6
    )


def _label_lines(axes: Axes, references: Mapping[str, float]) -> None:
    """In the right margin, pushed apart where the lines are close."""
    low, high = np.log(axes.get_ylim())
    place = 1.05
    for name, gap in sorted(references.items(), key=lambda item: -item[1]):
        height = (np.log(max(gap, LEAST_SHOWN)) - low) / (high - low)
        place = min(height + 0.02, place - 0.075)
        axes.annotate(
            f"{name} {formats.percent(gap)}",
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
