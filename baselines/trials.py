"""Playing one of our schedulers on many copies. With one seed, all meet the same gains and arrivals."""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from delaypower.baselines.averages import Flows
from delaypower.baselines.results import drop_penalties
from delaypower.baselines.unseen import CONFIDENCE, unseen_losses
from delaypower.envs.batch import Batch
from delaypower.envs.families import batch_for
from delaypower.envs.model.objective import Bound, Objective
from delaypower.envs.model.system import System

TUNING_SEED = 20_240_229  # not one that a score is likely to be sampled with
# A tuning must also keep the limits in the simulation that scores it, which has noise of its own.
STANDARD_ERRORS = 4.5
ROUNDING, BROKEN = 1e-12, 1e100  # the second is above any spend


class Step(NamedTuple):
    """A slot that has been played. Each of the batch's `users` has it as `played`."""

    batch: Batch
    reports: np.ndarray  # [user, copy]
    power: np.ndarray
    memory: Any


def steps_of(policy: Any, system: System, copies: int, seed: Any) -> Iterator[Step]:
    batch, memory = batch_for(copies, system, 0.0), None
    batch.reset(np.random.default_rng(seed))
    is_observed = bool(system.why_bracketed)  # a predictor must meet the rounding of an observation
    while True:
        states, reports = batch.now()
        if is_observed:
            actions, memory = policy.predict(batch.observe(), memory)
        else:
            actions, memory = policy.act(states, reports, memory)
        yield Step(batch, reports, batch.play(actions, 0.0)[1]["power"], memory)


class Trial(NamedTuple):
    """Means per slot, by copy. Exact ones count as a single copy."""

    power: np.ndarray
    flows: Flows
    unseen: Any = 0.0  # for each user, the drops that may have been missed

    @classmethod
    def exact(cls, averages: Any) -> "Trial":
        return cls(np.array([averages.power]), Flows(*np.array(Flows.of(averages.users))[:, None]))

    def spend(self, system: System) -> np.ndarray:
        return self.power + self.flows.dropped @ drop_penalties(system)

    def most(self, bound: Bound, weight: float = 1.0) -> np.ndarray:
        """Each user's delay or loss, with the margin for noise of a trial that is `1 / weight` as long."""
        feared = self.flows._replace(dropped=self.flows.dropped + weight * self.unseen)
        above, below = Bound(bound.name, (1.0,)).sides(feared)
        figures = above.mean(axis=0) / (packets := below.mean(axis=0).clip(1 / BROKEN))
        errors = (above - figures * below).std(axis=0) * np.sqrt(weight / len(self.power)) / packets
        return figures + STANDARD_ERRORS * errors

    def judged(self, system: System, objective: Objective, weight: float = 1.0) -> tuple[float, np.ndarray]:
        """Its cost, and its shares: `most` over the limit, as `[bound, user]`.

        The cost is its spend if it keeps the limits, and otherwise `BROKEN` times its worst share.
        """
        shares = np.array(
            [self.most(each, weight) / np.maximum(each.limits, 1 / BROKEN) for each in objective.bounds]
        )
        worst = float(shares.max())
        return float(self.spend(system).mean()) if worst <= 1 + ROUNDING else BROKEN * worst, shares


def trial(
    policy: Any, system: System, copies: int, slots: int, warm_up: int, seed: Any = TUNING_SEED
) -> Trial:
    power, packets = np.zeros(copies), np.zeros((len(system.users), 5, copies), np.intp)
    for step in islice(steps_of(policy, system, copies, seed), warm_up, warm_up + slots):
        power += step.power
        packets += [user.packets() for user in step.batch.users]
    queue, arrived, delivered, lost, refused = packets.transpose(1, 2, 0) / slots
    unseen = unseen_losses(system, copies * slots, copies, CONFIDENCE) / (copies * slots)
    # A queue that is still filling hides what it will lose.
    growth = arrived - delivered - lost
    unseen += (growth.mean(axis=0) - STANDARD_ERRORS * growth.std(axis=0) / copies**0.5).clip(min=0)
    return Trial(power / slots, Flows(queue, delivered + lost - refused, lost, delivered + lost), unseen)
