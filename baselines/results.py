"""What solving and scoring return."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from delaypower.baselines.averages import Averages
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.objective import Objective
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System


@dataclass(frozen=True)
class Performance:
    """A policy's long-run averages.

    Attributes:
        power: The mean transmit power, which is the energy spent in a slot.
        delay: The mean delay in slots. By Little's law, it is the mean queue over the rate of entry.
        loss: The share of packets dropped, expired ones included.
        lagrangian: The mean cost of a slot, or minus the reward: power + lam * queue + drop penalties.
        lam: The price of one packet waiting one slot, in that cost.
        bler: The block error rate: of the slots that send, the share that fail.
        blocks_used: The mean number of users served in a slot.
        asleep: The share of slots that begin asleep or waking.
        delays, losses: One for each user. For a cell, `delay` and `loss` are over all packets.
    """

    power: float
    delay: float
    loss: float
    lagrangian: float
    lam: float
    bler: float = field(default=0.0, kw_only=True)
    blocks_used: float | None = field(default=None, kw_only=True, repr=False, compare=False)
    asleep: float = field(default=0.0, kw_only=True, repr=False)
    delays: tuple[float, ...] = field(default=(), kw_only=True, repr=False, compare=False)
    losses: tuple[float, ...] = field(default=(), kw_only=True, repr=False, compare=False)


@dataclass(frozen=True)
class Score(Performance):
    """What `evaluate` returns: a policy's long-run averages, and how far they are from the optimum.

    Attributes:
        gap: 0.02 means that its `lagrangian` is 2% above the optimal one. Where `solve` refuses,
            it is measured against the lower end of `bracket`, and so is the most that the gap can be.
        least_gap: The same against the upper end, and below 0 for a policy that beats ours. Where the
            optimum is known, it equals `gap`.
        violation: Under a bound: 0.2 means that the delay or loss is 20% above its limit, and a negative
            number that the bound is met. For a cell, it is the worst user's, and under two bounds the worse
            one's.
        bounded_gap: Under a bound: 0.02 means that it uses 2% more power than the best policy that meets the
            bound. Breaking the bound adds a penalty, so it is never negative. Under `max_delay`, drop
            penalties count as power.
        safety_test: In the score of a run that ended with one: "passed", or "the bound was not met" and why.
    """

    gap: float
    least_gap: float = field(default=math.nan, kw_only=True, compare=False)
    violation: float | None = field(default=None, kw_only=True)
    bounded_gap: float | None = field(default=None, kw_only=True)
    safety_test: str | None = field(default=None, kw_only=True, compare=False)

    def __post_init__(self) -> None:
        if math.isnan(self.least_gap):
            object.__setattr__(self, "least_gap", self.gap)

    def __repr__(self) -> str:
        hidden = ("least_gap", "least_gap_ci") if self.least_gap == self.gap else ()
        names = (each.name for each in fields(self) if each.repr and each.name not in hidden)
        shown = (name for name in names if getattr(self, name) is not None)
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"


@dataclass(frozen=True)
class Solution(Performance):
    """What `solve` returns: the optimal policy and its long-run averages.

    Attributes:
        policy: The optimal policy, with `predict` and `save`.
        lower_bound: No policy has a `lagrangian` below this.
        drop_penalty: The cost of a lost packet in `lagrangian`. Under `max_loss`, the solver finds it.
        multipliers: For each user, the price of a waiting packet or, under `max_loss`, of a lost one.
            Under both bounds, the first prices are followed by the second.
        excess: The most power that another policy could save within the bounds. It is 0 unless the least
            power cannot be reached, only approached by ever rarer and longer outages.
        error: On Gauss-Markov fading, which is solved on a grid of gains: the share by which `lagrangian`
            differs on a grid half as fine. The true error is about a third of that.
    """

    lower_bound: float
    policy: Any = field(repr=False)
    drop_penalty: float = 0.0
    multipliers: tuple[float, ...] = field(default=(), kw_only=True, repr=False, compare=False)
    excess: float = field(default=0.0, kw_only=True)
    error: float = field(default=0.0, kw_only=True)
    _comparator_of: Any = field(default=None, kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        if not self.multipliers:
            object.__setattr__(self, "multipliers", (self.lam,))

    def under(self, objective: Objective) -> "Solution":
        """With a policy that records the bounds that it was solved for."""
        return replace(self, policy=self.policy.under(objective.keywords))

    def q_values(self, observations: ArrayLike) -> np.ndarray:
        """The optimal action values Q* at this `lam`, as rewards, with a column for each action.

        They are for the long-run average reward, so only their differences mean anything. An action that
        is not feasible has the value of the one that it is clipped to. A cell has none.
        """
        link = self.policy.link.one_link("q_values")
        (state,), (gain,) = sharing_of(link).read(observations)
        values = self._comparator_of(link, self.lam).values.q_values(state.ravel(), gain.ravel())
        return values.reshape(*state.shape, values.shape[1])


@dataclass(frozen=True)
class Bracket:
    """What `bracket` returns: two mean costs with the optimum between them. Under bounds, they are spends.

    Attributes:
        lower: No policy costs less, with 99.9% confidence. On a cell, it is never below `lower_bound`.
        upper: `policy` costs no more, with the same confidence. It allows for losses too rare to be seen.
        lam: The price of one packet waiting one slot, in those costs. Under bounds, as in `Solution`.
        policy: The best scheduler that we know, with `predict` and `save`. `scheduler` is its name.
        gap: On real fading at a `lam`, that policy's gap on the very gains that it played. Slow fading is
            slow to average, so this is far more precise than the two ends.
        fallback: Why the ends are only `lower_bound` and the scheduler "index", if they are.
        multipliers: Under bounds, those at which the lower end was taken, laid out as in `Solution`.
    """

    lower: float
    upper: float
    lam: float
    policy: Any = field(repr=False)
    fallback: str | None = field(default=None, repr=False)
    gap: float | None = None
    multipliers: tuple[float, ...] = field(default=(), kw_only=True, repr=False)
    scheduler: str = field(default="congestion-index", kw_only=True, repr=False)
    _ends: tuple[float, float] | None = field(default=None, kw_only=True, repr=False)

    @property
    def ends(self) -> tuple[float, float]:
        """What a score's `gap` and `least_gap` refer to. On real fading, without the luck of the gains."""
        return self._ends or (self.lower, self.upper)

    @property
    def width(self) -> float:
        """`1 - lower / upper`: the optimum costs at most this share less than `policy`."""
        return 1 - self.lower / self.upper if self.upper else 0.0


def lagrangian(link: Link, averages: Averages, lam: float) -> float:
    return dynamics_of(link).cost(averages.power, averages.queue, averages.dropped, lam)


def drop_penalties(system: System) -> np.ndarray:
    return np.array([user.drop_penalty for user in system.users])


def packet_prices(system: System) -> np.ndarray:
    """By user, about what it costs to be rid of a packet: the scale of a multiplier."""
    return np.array(
        [min(user.packet_price, user.link.drop_penalty or np.inf) for user in sharing_of(system).users]
    )


def spend_of(score: Performance, system: System) -> float:
    """The power plus that system's drop penalties."""
    users = zip(sharing_of(system).users, score.losses, strict=True)
    return float(score.power + sum(user.drop_penalty * user.mean_arrival * loss for user, loss in users))


def figures(system: System, averages: Any, lam: float) -> dict[str, Any]:
    """The fields of `Performance`, from the averages of a link or a cell."""
    users, power = averages.users, averages.power
    whole = Averages(np.empty(0), power, *map(sum, zip(*(user[2:] for user in users), strict=True)))
    own = zip(sharing_of(system).users, users, system.weights, strict=True)
    cost = power + sum(rule.cost(0.0, user.queue, user.dropped, lam * weight) for rule, user, weight in own)
    return {
        "power": power,
        "delay": whole.delay,
        "loss": whole.loss,
        "lagrangian": cost,
        "lam": lam,
        "bler": whole.bler,
        "blocks_used": whole.blocks,
        "asleep": whole.asleep,
        "delays": tuple(user.delay for user in users),
        "losses": tuple(user.loss for user in users),
    }
