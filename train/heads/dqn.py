"""DQN's action values: the value of silence plus each action's surplus."""

from typing import Any

import torch
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork

from delaypower.train.heads.marginal_values import MarginalValues, TakesHead


class _ActionValues(torch.nn.Module):
    def __init__(self, reward_scale: float, **network: Any) -> None:
        super().__init__()
        self.network, self._reward_scale = MarginalValues(**network), reward_scale

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return self._reward_scale * self.network(self.network.situation(observations))


class MarginalValueQPolicy(TakesHead, DQNPolicy):
    def make_q_net(self) -> QNetwork:
        values: Any = super().make_q_net()
        values.q_net = _ActionValues(**self._head)
        return values
