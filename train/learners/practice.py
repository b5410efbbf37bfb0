"""The environment as the neural learners train on it: short rounds, and rewards with less noise in them."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from delaypower.train.learners.knowledge import Knowledge
from delaypower.train.learners.settings import NeuralSettings
from delaypower.train.vec_env import DelayPowerVecEnv


class PracticeEnv(DelayPowerVecEnv):
    """It never ends an episode: between rounds the learner restarts it, and bootstraps as at any step.

    The reward is scaled, less a `centre`, plus a `credit` for each packet that leaves a queue. Every
    policy clears as many packets as arrive, so neither changes which is best. Both start at 0 and are
    set by the learner from its own estimates. They keep its values small although gamma is close to 1,
    and flat in the queue, so that random arrivals shake them less.
    """

    def __init__(self, known: Knowledge, settings: NeuralSettings) -> None:
        self._play_in(known.make_batch(settings.copies), None)
        self._settings, self._known = settings, known
        self._no_infos: list[dict[str, Any]] = [{}] * self.num_envs
        self.position: np.ndarray | None = None
        self.centre, self.credit = 0.0, np.zeros(len(self._batch.users))

    def begin(self, rng: np.random.Generator, lam: float) -> None:
        self._rng, self.lam, self.earned = rng, lam, 0.0
        self.cleared: list[np.ndarray] = []

    def end(self) -> None:
        self.position = self._batch.position()

    def reset(self) -> np.ndarray:
        """Some copies jump to a random state, so that rare ones are learned too."""
        batch = self._batch
        batch.carry_on(self._rng, self.position)
        batch.scatter(self._rng.random(self.num_envs) < self._settings.restart_share, self._rng)
        return batch.observe()

    def now(self) -> tuple[np.ndarray, np.ndarray]:
        return self._batch.now()

    def step_wait(self) -> VecEnvStepReturn:
        batch, known = self._batch, self._known
        rewards, played = batch.step(self._actions)[0], [user.played for user in batch.users]
        rewards -= self.lam * known.bound * played[0].refused
        self.cleared.append(np.array([each.delivered + each.expired + each.refused for each in played]))
        # A head's powers are in units of the first price, whatever the multiplier does later.
        price = known.scales.price + (known.lam if self._settings.head == "worth" else self.lam)
        rewards = self._settings.reward_scale / price * rewards + self.credit @ self.cleared[-1] - self.centre
        self.earned += float(rewards.mean())
        return batch.observe(), rewards.astype(np.float32), np.zeros(self.num_envs, bool), self._no_infos
