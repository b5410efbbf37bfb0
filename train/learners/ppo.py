"""PPO, with and without action masks."""

import warnings
from typing import Any

import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO

from delaypower.envs.batch import Batch
from delaypower.train.heads.maskable import MaskableMarginalValuePolicy
from delaypower.train.heads.ppo import MarginalValuePolicy
from delaypower.train.learners.common_random_numbers import CommonRandomNumbers
from delaypower.train.learners.neural import NeuralLearner
from delaypower.train.learners.settings import PpoSettings

PASSED_ON = ("n_steps", "n_epochs", "gae_lambda", "ent_coef", "clip_range")


class PpoLearner(NeuralLearner):
    _settings: PpoSettings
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
