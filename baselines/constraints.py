"""What a slot costs, and what a bound on the delay or the loss asks, for every solver and scorer."""

from typing import Any, NamedTuple

import numpy as np

from delaypower.baselines.averages import Averages
from delaypower.common.errors import InputError
from delaypower.envs.model.link import Link

SLACK = 1e-12  # relative; a bound this close to the attainable range is inside it


class Weights(NamedTuple):
    """What a slot costs. A refused packet pays for `dropped` too. `power` is 1, or 0 to leave it out."""

    power: float = 0.0
    queue: float = 0.0
    dropped: float = 0.0
    refused: float = 0.0

    def of(self, averages: Averages) -> float:
        figures = averages.power, averages.queue, averages.dropped, averages.refused
        return sum(weight * figure for weight, figure in zip(self, figures, strict=True))


class Constraint(NamedTuple):
    """A bound as `used <= allowed`, both of which are linear in the shares of slots.

    By Little's law the delay is the queue over the packets that enter it. `bound` may be an array.
    """

    name: str  # "max_delay" or "max_loss"
    bound: Any

    def sides(self, flows: Any) -> tuple[Any, Any]:
        """`used` and `allowed`, from means per slot such as `Averages` has."""
        if self.name == "max_delay":
            return flows.queue, self.bound * flows.entered
        return flows.dropped, self.bound * flows.arrived

    @property
    def weights(self) -> Weights:
        """The cost whose mean is `used - allowed + bound * arrived`. No policy changes that last term."""
        return Weights(queue=1.0, refused=self.bound) if self.name == "max_delay" else Weights(dropped=1.0)

    def overrun(self, flows: Any) -> float:
        """The excess, relative to what the bound allows if no packet is refused."""
        return float(np.subtract(*self.sides(flows)) / (self.bound * flows.arrived))


def check_attainable(link: Link, name: str, bound: float, least: float) -> None:
    if bound < least * (1 - SLACK):
        measure = name.removeprefix("max_")
        if name == "max_power" and link.overflow == "drop":
            measure = "power plus drop penalties"
        raise InputError(
            f"{name}: {bound:.12g} cannot be met; the attainable {measure} is {least:.12g} or more"
        )


def check_can_lose(link: Link, name: str) -> None:
    if link.overflow == "forbid":
        raise InputError(f'{name}: this link never loses a packet; it needs overflow = "drop"')
