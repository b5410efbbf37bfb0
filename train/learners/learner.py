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
        played = batch.played
        self.queued += float(batch.dynamics.states.queue[played.state].sum())
        self.entered += float((played.delivered + played.expired).sum())


class Learner(ABC):
    """Learns in rounds. A round depends only on the state and its generator, so a run resumes exactly.

    Under a delay bound a refused packet also counts as `bound` slots of waiting, because the bound
    is on the queue over the accepted rate.
    """

    round_steps: int
    least_multiplier_step = 0.0

    @abstractmethod
    def advance(self, rng: np.random.Generator, lam: float, progress: float) -> Traffic:
        """Learn for one round, `progress` (0 to 1) through the run.

        Under a bound, returns the traffic of the greedy policy.
        """

    @abstractmethod
    def scheduler(self) -> Any:
        """The current policy, in a form that `evaluate` takes."""

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def restore(self, state: State) -> None: ...

    def save_model(self, path: Path) -> None:  # noqa: B027
        """Write the Stable-Baselines3 model, if there is one."""
