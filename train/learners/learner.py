"""What the training loop asks of a learner. Nothing here or in any learner reads the optimum."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from delaypower.envs.batch import Batch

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
    """Each user's blocks sent and failed, from which its error rate is estimated."""

    def __init__(self, users: int) -> None:
        self.counts = np.zeros((2, users))
        self.rates = np.zeros(users)

    def add(self, batch: Batch) -> None:
        for index, user in enumerate(batch.users):
            sent = np.count_nonzero(user.played.action)
            failed = sent - np.count_nonzero(user.played.delivered)
            self.counts[0, index] += sent
            if failed or self.rates[index]:
                self.counts[1, index] += failed
                self.rates[index] = self.counts[1, index] / (self.counts[0, index] + 1)

    def restore(self, counts: Any) -> None:
        self.counts[:] = counts
        self.rates = self.counts[1] / (self.counts[0] + 1)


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

    def save_model(self, path: Path) -> None:  # noqa: B027
        """Write the Stable-Baselines3 model, if there is one."""
