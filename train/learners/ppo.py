"""PPO, with and without action masks."""

from typing import Any

import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO

from delaypower.train.learners.neural import NeuralLearner
from delaypower.train.learners.settings import PpoSettings

PASSED_ON = ("n_steps", "n_epochs", "gae_lambda", "ent_coef", "clip_range")


class PpoLearner(NeuralLearner):
    _settings: PpoSettings
    algorithm: Any = PPO

    def _build(self, **common: Any) -> Any:
        return self.algorithm(**common, **{name: getattr(self._settings, name) for name in PASSED_ON})

    def _values(self, observations: torch.Tensor) -> torch.Tensor:
        return self.model.policy.predict_values(observations)

    def _surplus(self) -> float:
        """The last round's mean reward."""
        return self.env.earned / self._settings.episode_slots


class MaskablePpoLearner(PpoLearner):
    algorithm = MaskablePPO
