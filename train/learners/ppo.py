"""PPO, with and without action masks, and with common random numbers for its advantages.

Arrivals and gains do not depend on the action, yet they are most of a TD error's noise. So each slot is
also replayed with the greedy action and the same draws, and that slot's TD error is subtracted. It is
a baseline that ignores the action taken, so the policy gradient keeps its mean. With bands, the critic's
errors are also centred within each band.

On such input-dependent baselines, see Mao, Venkatakrishnan, Schwarzkopf and Alizadeh, "Variance Reduction
for Reinforcement Learning in Input-Driven Environments", 2018.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from pydantic import Field
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback

from delaypower.common.checks import Number, Whole
from delaypower.envs.batch import Batch
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System
from delaypower.train.heads.maskable import MaskableMarginalValuePolicy
from delaypower.train.heads.ppo import MarginalValuePolicy
from delaypower.train.learners.control_variates import explained
from delaypower.train.learners.neural import NeuralLearner, NeuralSettings, Scale
from delaypower.train.learners.reward_shaping import ShapedEnv
from delaypower.train.learners.rounds import Copies, Learning, Share, Slots, in_rounds

STEPS, BOUNDED_STEPS = 3_400_000, 4_900_000  # replayed slots included
PASSED_ON = ("n_steps", "n_epochs", "gae_lambda", "ent_coef", "clip_range")


class Settings(NeuralSettings):
    update_every = "n_steps"

    copies: Copies = 1_024
    n_steps: Whole = Field(default=8, ge=1)
    episode_slots: Slots = 32
    restart_share: Share = 0.1
    reward_scale: Scale = 0.4
    credit_rate: Share = 0.2
    temperatures: tuple[Scale, Scale] = (0.25, 0.06)  # the head's first and last; they set its entropy bonus
    ent_coef: Number = Field(default=0.01, ge=0)  # the plain head's
    n_epochs: Whole = Field(default=1, ge=1)
    gae_lambda: Share = 0.3
    band_lambda: Share = 0.7  # takes its place on a channel with bands, where queues move slowly
    clip_range: Number = Field(default=0.2, gt=0)

    def __init__(self, /, **given: Any) -> None:
        if isinstance(rollout := given.get("n_steps"), int):  # a round holds at least one
            given.setdefault("episode_slots", max(rollout, Settings.model_fields["episode_slots"].default))
        super().__init__(**given)

    def idle_on(self, systems: Sequence[System]) -> dict[str, str]:
        if self.head == "plain":
            return dict.fromkeys(("temperatures", "band_lambda"), 'it applies only with head = "worth"')
        idle = {
            "ent_coef": 'it applies only with head = "plain"; the default head takes it from temperatures'
        }
        banded = [any(user.fading.bands > 1 for user in sharing_of(each).users) for each in systems]
        if all(banded):
            idle["gae_lambda"] = "on a channel with bands, band_lambda takes its place"
        elif not any(banded):
            idle["band_lambda"] = "on a channel without bands, gae_lambda takes its place"
        return idle


class CommonRandomNumbers(BaseCallback):
    model: Any

    def __init__(self, env: ShapedEnv) -> None:
        super().__init__()
        self._env = env
        self._differences: list[np.ndarray] = []
        self._bands: list[np.ndarray] = []

    def _on_step(self) -> bool:
        head, seen = self.model.policy.mlp_extractor, torch.as_tensor(self.model._last_obs)
        with torch.no_grad():
            greedy = head.forward_actor(seen).argmax(dim=1).numpy()
            rows = np.flatnonzero(greedy != self.locals["actions"])
            rewards, following = self._env.replay(rows, greedy[rows])
            both = torch.as_tensor(np.vstack([self.locals["new_obs"][rows], following]))
            taken, other = head.forward_critic(both).numpy().reshape(2, len(rows))
        difference = np.zeros(len(greedy), np.float32)
        difference[rows] = self.locals["rewards"][rows] - rewards + self.model.gamma * (taken - other)
        self._differences.append(difference)
        if self._env.has_bands:
            self._bands.append(self._env.played_bands())
        return True

    def _on_rollout_end(self) -> None:
        buffer = self.model.rollout_buffer
        self.mean_advantage = float(buffer.advantages.mean())
        if self._bands:
            errors = buffer.advantages.ravel()
            rows = np.hstack(self._bands)
            buffer.returns -= (explained(rows, errors) - errors.mean()).reshape(buffer.returns.shape)
            self._bands = []
        buffer.advantages, self._differences = np.array(self._differences), []


class PpoLearner(NeuralLearner):
    _settings: Settings
    algorithm: Any = PPO
    shaped_policy: Any = MarginalValuePolicy

    def _build(self, **common: Any) -> Any:
        passed = {name: getattr(self._settings, name) for name in PASSED_ON}
        if self._is_shaped:
            self._callback = CommonRandomNumbers(self.env)
            passed |= {"gae_lambda": self._settings.band_lambda} if self.env.has_bands else {}
        with warnings.catch_warnings():
            # The budget sets the copies, so a short last minibatch is not the user's to mend.
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            return self.algorithm(
                **common,
                batch_size=min(self._settings.batch_size, self._settings.n_steps * self._settings.copies),
                normalize_advantage=not self._is_shaped,
                **passed,
            )

    def _begin_round(self, progress: float) -> None:
        super()._begin_round(progress)
        if self._is_shaped:
            first, last = self._settings.temperatures
            temperature = first * (last / first) ** progress
            self.model.policy.mlp_extractor.temperature.fill_(temperature)
            # With exactly this bonus, the best softmax is centred on the true thresholds.
            self.model.ent_coef = temperature * self._settings.reward_scale

    def _values(self, observations: torch.Tensor) -> torch.Tensor:
        return self.model.policy.predict_values(observations)

    def _surplus(self) -> float:
        """The mean TD error, or for the plain head the last round's mean reward."""
        if self._is_shaped:
            return self._callback.mean_advantage * (1 - self.model.gae_lambda)
        return self.env.earned / self._settings.episode_slots


class MaskablePpoLearner(PpoLearner):
    algorithm, shaped_policy = MaskablePPO, MaskableMarginalValuePolicy

    def _greedy(self, batch: Batch) -> np.ndarray:
        return self.model.predict(batch.observe(), deterministic=True, action_masks=batch.masks() > 0)[0]


def train(make_env: Any, steps: int, seed: int, settings: Settings | None = None) -> Learning:
    return in_rounds(PpoLearner, make_env, steps, seed, (settings or Settings()).within(steps))


def train_masked(make_env: Any, steps: int, seed: int, settings: Settings | None = None) -> Learning:
    return in_rounds(MaskablePpoLearner, make_env, steps, seed, (settings or Settings()).within(steps))
