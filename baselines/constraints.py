"""What a slot costs, and what a bound on the delay or the loss asks, for every solver and scorer."""

from typing import NamedTuple

import numpy as np

from delaypower.baselines.averages import Averages
from delaypower.common.errors import InputError, SolverError
from delaypower.envs.model.link import Link
from delaypower.envs.model.objective import Bound

SLACK = 1e-12  # relative; a bound this close to the attainable range is inside it


class CannotMix(SolverError):
    """A bound falls between optima whose chains keep to separate closed classes."""


def cannot_mix(which: str) -> CannotMix:
    return CannotMix(
        f"no stationary policy was found for {which} visit no common state, so they cannot be mixed. Give "
        "lam, or change a bound"
    )


class Weights(NamedTuple):
    """What a slot costs. A refused packet pays for `dropped` too. `power` is 1, or 0 to leave it out."""

    power: float = 0.0
    queue: float = 0.0
    dropped: float = 0.0
    refused: float = 0.0

    def of(self, averages: Averages) -> float:
        figures = averages.power, averages.queue, averages.dropped, averages.refused
        return sum(weight * figure for weight, figure in zip(self, figures, strict=True))

    def plus(self, price: float, other: "Weights") -> "Weights":
        return Weights(*(own + price * added for own, added in zip(self, other, strict=True)))


def weights_of(bound: Bound, user: int = 0) -> Weights:
    """The cost whose mean is the bound's `used - allowed + limit * arrived`. No policy changes the last."""
    return (
        Weights(queue=1.0, refused=bound.limits[user]) if bound.name == "max_delay" else Weights(dropped=1.0)
    )


def overrun(bound: Bound, averages: Averages) -> float:
    """A link's excess over the bound, relative to what it allows if no packet is refused."""
    return np.subtract(*bound.sides(averages)).item() / (bound.limits[0] * averages.arrived)


def check_attainable(link: Link, name: str, bound: float, least: float, measure: str = "") -> None:
    if bound < least * (1 - SLACK):
        advice = ""
        if name == "max_power" and link.drop_penalty and link.overflow == "drop" and not measure:
            measure = "power plus drop penalties"
            advice = (
                '. For the least loss within that power alone, give solve minimize="loss" (--minimize loss)'
            )
        raise InputError(
            f"{name}: {bound:.12g} cannot be met; the attainable {measure or name.removeprefix('max_')} is "
            f"{least:.12g} or more{advice}"
        )
