"""The environment as the neural learners train on it: short rounds, and rewards with less noise in them."""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from delaypower.envs.model.link import Link
from delaypower.train.learners.settings import NeuralSettings
from delaypower.train.vec_env import DelayPowerVecEnv


class PracticeEnv(DelayPowerVecEnv):
    """It never ends an episode: between rounds the learner restarts it, and bootstraps as at any step.

    The reward is scaled, less a `centre`, plus a `credit` for each packet that leaves the queue. Every
    policy clears as many packets as arrive, so neither changes which is best. Both start at 0 and are
    set by the learner from its own estimates. They keep its values small although gamma is close to 1,
    and flat in the queue, so that random arrivals shake them less.
    """

    def __init__(self, link: Link, settings: NeuralSettings, lam: float, bound: float) -> None:
        super().__init__(settings.copies, link, lam, max_episode_steps=None)
        self._settings, self._bound = settings, bound
        self._no_infos: list[dict[str, Any]] = [{}] * self.num_envs
        self.position: np.ndarray | None = None
        self.centre, self.credit = 0.0, 0.0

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

    def observe(self) -> np.ndarray:
        return self._batch.observe()

    def step_wait(self) -> VecEnvStepReturn:
        batch = self._batch
        slot, played = batch.step(self._actions)[1], batch.played
        backlog = batch.dynamics.states.queue[played.state] + self._bound * played.refused
        cost = batch.dynamics.cost(slot["power"], backlog, slot["dropped"], self.lam)
        self.cleared.append(played.delivered + slot["dropped"])
        scale = self._settings.reward_scale / (batch.dynamics.packet_price + self.lam)
        rewards = self.credit * self.cleared[-1] - scale * cost - self.centre
        self.earned += float(rewards.mean())
        return batch.observe(), rewards.astype(np.float32), np.zeros(self.num_envs, bool), self._no_infos
