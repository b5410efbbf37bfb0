"""The least power against the delay or the loss, policies as points beside it, and the delay's tails."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from delaypower.baselines.link_solver.frontiers import LEAST_LOSS, Frontier, sketch
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.eval.plots import style
from delaypower.eval.scoring.latencies import Latency

MOST_MARKED = 150

Scores = Mapping[str, Sequence[Any]]  # by name, anything with a delay, a power and a loss
MOST_SLOTS = 200


def draw_points(axes: Axes, link: Link, learned: Scores, classical: Scores) -> None:
    """With drops the height includes their penalties, or dropping would seem to beat the optimum."""
    (delay, power, loss), penalty = sketch(link), link.drop_penalty * dynamics_of(link).mean_arrival

    def place(scores: Sequence[Any]) -> np.ndarray:
        return np.transpose([(score.delay, score.power + penalty * score.loss) for score in scores])

    handles = axes.plot(delay, power + penalty * loss, color="black", linewidth=1.4)
    hollow: dict[str, Any] = {"linestyle": "", "markersize": 9, "fillstyle": "none", "markeredgewidth": 1.6}
    for index, scores in enumerate(learned.values()):
        handles += axes.plot(*place(scores), **hollow, **style.series(index))
    for marker, scores in zip("x+1234", classical.values(), strict=False):
        handles += axes.plot(*place(scores), marker=marker, color=style.GREY, **hollow)
    # The view ends a little beyond the points, since the curve's tail is long and flat.
    delays = [each.delay for scores in (*learned.values(), *classical.values()) for each in scores]
    delays = [each for each in delays if each < np.inf]
    right = max(min(delay[-1], 1.6 * max(delays, default=np.inf)), *delays, delay[0] + 0.1)
    axes.set_xlim(delay[0] - 0.04 * (right - 1), right + 0.04 * (right - 1))
    _finish(axes)
    if penalty:
        axes.set_ylabel("mean power plus drop penalties")
    axes.legend(
        handles,
        [style.folded(name, 28) for name in ("optimal", *learned, *classical)],
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )


def draw_frontiers(
    figure: Figure, curves: Mapping[str, Frontier], zoom: tuple[float, float] | None = None
) -> None:
    """Of curves against the delay, the last is drawn in black. `zoom` adds a close-up of those delays."""
    if all(curve.by_loss for curve in curves.values()):
        return _draw_loss_curves(figure.subplots(), curves)
    panels = figure.subplots(1, 2 if zoom else 1, squeeze=False)[0]
    for axes in panels:
        for index, curve in enumerate(curves.values()):
            look = style.series(index) | ({"color": "black"} if index == len(curves) - 1 else {})
            look |= {} if len(curve.delay) <= MOST_MARKED else {"marker": ""}
            axes.plot(curve.delay, curve.power, linewidth=1.2, markersize=3.5, **look)
        _finish(axes)
    style.name_lines(panels[0], curves)
    if zoom:
        least, most = np.interp(zoom[::-1], curve.delay, curve.power)
        panels[1].set(xlim=zoom, ylim=(least, most + 0.5 * (most - least)), title="close-up", ylabel="")


def _finish(axes: Axes) -> None:
    axes.set(xlabel="mean delay (slots)", ylabel="mean power")
    axes.grid(color="#eeeeee")


def _draw_loss_curves(axes: Axes, curves: Mapping[str, Frontier]) -> None:
    for index, curve in enumerate(curves.values()):
        axes.plot(np.maximum(curve.loss, LEAST_LOSS / 10), curve.power, markersize=3, **style.series(index))
    axes.set(xscale="log", xlabel="share of packets lost", ylabel="least mean power")
    style.name_lines(axes, curves)
    _powers_of_ten(axes.xaxis)
    axes.grid(color="#eeeeee")


def draw_tails(axes: Axes, tails: Mapping[str, Latency]) -> None:
    """Each ends where it has reached its loss, or one packet in a billion."""
    ends = [
        next(
            (slots for slots in range(MOST_SLOTS) if tail.late(slots) <= max(1.01 * tail.loss, LEAST_LOSS)),
            MOST_SLOTS,
        )
        for tail in tails.values()
    ]
    slots = np.arange(max(ends) + 2)
    for index, tail in enumerate(tails.values()):
        axes.plot(slots, tail.late(slots), markersize=4, **style.series(index))
    axes.set(yscale="log", xlabel="slots", ylabel="share not delivered within so many")
    axes.set_ylim(max(axes.get_ylim()[0], LEAST_LOSS / 10), 2)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _powers_of_ten(axes.yaxis)
    axes.grid(color="#eeeeee")
    style.name_lines(axes, tails)


def _powers_of_ten(axis: Axis) -> None:
    style.log_ticks(
        axis,
        lambda value: (
            f"{value:g}" if value >= 0.01 else f"{value:.1e}".replace(".0e", "e").replace("e-0", "e-")
        ),
    )
