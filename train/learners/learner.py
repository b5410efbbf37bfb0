"""What the training loop asks of a learner. Nothing here or in any learner reads the optimum."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from delaypower.envs.batch import Batch
from delaypower.envs.model.sharing import Sharing

State = dict[str, np.ndarray]


@dataclass
class Traffic:
    """Sums over observed slots, from which the delay is estimated."""

    queued: float = 0.0
    entered: float = 0.0

    def add(self, batch: Batch) -> None:
        """Count the slot just played. In the long run as many packets leave the queue as enter it."""
        for user in batch.users:
            self.queued += float(user.dynamics.states.queue[user.played.state].sum())
            self.entered += float((user.played.delivered + user.played.expired).sum())


class Failures:
    """Each user's error rate, estimated from the blocks that its error curves say would get through."""

    def __init__(self, rules: Sharing) -> None:
        self._rules, self.counts = rules.users, np.zeros((2, len(rules.users)))
        self.rates = np.zeros(len(rules.users))

    def add(self, batch: Batch) -> None:
        for index, (rule, user) in enumerate(zip(self._rules, batch.users, strict=True)):
            played = user.played
            sent = np.flatnonzero(rule.actions.sent(played.action))
            expected: Any = len(sent)
            if expected and rule.link.powers:
                expected -= rule.actions.failure(played.gain[sent])[
                    np.arange(expected), played.action[sent]
                ].sum()
            failed = expected - np.count_nonzero(played.delivered)
            self.counts[0, index] += expected
            if failed or self.rates[index]:
                self.counts[1, index] += failed
                self.rates[index] = max(self.counts[1, index], 0) / (self.counts[0, index] + 1)

    def restore(self, counts: Any) -> None:
        self.counts[:] = counts
        self.rates = np.maximum(self.counts[1], 0) / (self.counts[0] + 1)


class Learner(ABC):
    """Learns in rounds. A round depends only on the state and its generator, so a run resumes exactly.

    Under a delay bound a refused packet also counts as `bound` slots of waiting, because the bound
    is on the queue over the accepted rate.
    """

    round_steps: int
    replayed_steps = 0  # of the last round, on top of those
    least_multiplier_step = 0.0
    multiplier_warm_up = 0.05  # of the run; an untrained policy's delay says nothing about the multiplier

    @abstractmethod
    def advance(self, rng: np.random.Generator, lam: float, progress: float) -> Traffic:
        """Learn for one round, `progress` (0 to 1) through the run.

        Under a bound, returns the traffic of the greedy policy.
        """

    @abstractmethod
    def scheduler(self) -> Any:
        """The current policy, in a form that `evaluate` takes. Its link may be the blanked one."""

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def restore(self, state: State) -> None: ...
