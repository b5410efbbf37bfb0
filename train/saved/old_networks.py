"""The networks that plain-ppo and shared-ppo pickled before release 0.6, as `migrations.pickles` names them.

They lie here, and not among the other migrations, since they build on today's networks.
"""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from delaypower.train.scripts import plain_ppo


class Standardised(BaseFeaturesExtractor):
    shift: torch.Tensor
    mean: torch.Tensor
    deviation: torch.Tensor

    def __init__(self, space: spaces.Box) -> None:
        super().__init__(space, features_dim=2 * space.shape[0])
        self.register_buffer("shift", torch.tensor(np.where(space.low > 0, 0, 1 - space.low)), False)
        self.register_buffer("mean", torch.zeros(self.features_dim))
        self.register_buffer("deviation", torch.ones(self.features_dim))

    def forward(self, seen: torch.Tensor) -> torch.Tensor:
        return ((torch.cat([seen, (seen + self.shift).log()], -1) - self.mean) / self.deviation).clamp(
            -10, 10
        )


class AverageRewardBuffer(MaskableRolloutBuffer):
    def __init__(self, *arguments: Any, critic_lambda: float = 0.0, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)


class SharedNetwork(plain_ppo.SharedNetwork):
    def __setstate__(self, state: dict[str, Any]) -> None:
        """It padded an observation with one more number, at place -1."""
        super().__setstate__(state)
        size = len(self.shift) - 1
        padded = torch.where(self.columns < 0, 2 * size, self.columns)
        self.columns = torch.cat([padded, (padded + size).clamp(max=2 * size)], dim=1)
        self.shift, self.places = self.shift[:-1], torch.as_tensor(self.places)
        self.blocks, self.actions = tuple(state.get("action_shape", ())), 1 + len(self.places)
        self.owners = np.append(-1, self.places.numpy() // state["rates"])
