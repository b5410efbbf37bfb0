"""The least power against the loss, and the tails of the delay."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from delaypower.baselines.link_solver.frontiers import LEAST_LOSS, Frontier
from delaypower.eval.plots import style
from delaypower.eval.scoring.latencies import Latency

MOST_SLOTS = 200


def draw_loss_curve(axes: Axes, curves: Mapping[str, Frontier]) -> None:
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
