"""A plain network's view of an observation. Saved models refer to this class by name."""

import math

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

INVERSE_CAP = 6.0


class LinkFeatures(BaseFeaturesExtractor):
    """Scaled queue, log queue, whether it is empty, log gain, 1/gain the band, packets by age and the phase.

    No threshold shape is built in.
    """

    def __init__(
        self,
        observation_space: spaces.Box,
        log_mean: float,
        log_spread: float,
        edges: list[float],
        phases: int = 1,
    ) -> None:
        self._phases = phases if phases > 1 else 0
        self._ages = observation_space.shape[0] - 2 - bool(self._phases)
        super().__init__(observation_space, features_dim=5 + len(edges) + self._ages + self._phases)
        self._buffer = float(observation_space.high[0])
        self._log_mean = log_mean
        self._log_spread = log_spread
        self._edges = edges

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        queue, gain, *rest = observations.unbind(dim=1)
        level = torch.where(gain > 0, gain.log() - self._log_mean, -INVERSE_CAP * self._log_spread)
        features = (
            queue * (4 / self._buffer) - 1,
            queue.log1p() * (4 / math.log1p(self._buffer)) - 2,
            queue.clamp(max=1),
            level / self._log_spread,
            (-level).exp().clamp(max=INVERSE_CAP) - 1,
            *((gain > edge).float() - 0.5 for edge in self._edges),
            *rest[: self._ages],
            *((rest[-1] == phase).float() for phase in range(self._phases)),
        )
        return torch.stack(features, dim=1)
