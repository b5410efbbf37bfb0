"""What solving and scoring return."""

from dataclasses import dataclass, field

from delaypower.baselines.chains.averages import Averages
from delaypower.baselines.policies.piecewise import Policy
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link


@dataclass(frozen=True)
class Performance:
    """Long-run figures of a policy.

    Attributes:
        power: The mean energy a slot.
        delay: The mean queue over the rate of packets that enter it, in slots.
        loss: The share of packets dropped, expired ones included.
        lagrangian: The mean of minus the reward.
        lam: The multiplier in that reward.
    """

    power: float
    delay: float
    loss: float
    lagrangian: float
    lam: float


@dataclass(frozen=True)
class Score(Performance):
    """A policy's figures and its `gap`: lagrangian / optimum - 1."""

    gap: float


@dataclass(frozen=True)
class Solution(Performance):
    """An optimal `policy`, its figures, and the `lower_bound` on the Lagrangian that certifies it.

    `drop_penalty` is the one in that Lagrangian: the link's, or the one that meets `max_loss`.
    """

    lower_bound: float
    policy: Policy = field(repr=False)
    drop_penalty: float = 0.0


def lagrangian(link: Link, averages: Averages, lam: float) -> float:
    return dynamics_of(link).cost(averages.power, averages.queue, averages.dropped, lam)


def spending(link: Link, averages: Averages) -> float:
    """Power plus drop penalties."""
    return lagrangian(link, averages, 0.0)


def figures(link: Link, averages: Averages, lam: float) -> tuple[float, float, float, float, float]:
    """The fields of `Performance`, in order."""
    return averages.power, averages.delay, averages.loss, lagrangian(link, averages, lam), lam
