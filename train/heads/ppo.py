"""PPO's actor and critic: a softmax of the surpluses, and the best action's value."""

from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import nn

from delaypower.train.heads.marginal_values import MarginalValues, Situation, TakesHead


class ActorCritic(nn.Module):
    """`temperature` is the loss of surplus that makes an action e times rarer."""

    temperature: torch.Tensor

    def __init__(self, reward_scale: float, **network: Any) -> None:
        super().__init__()
        self.actor = MarginalValues(**network, valued=False)
        self.critic = MarginalValues(**network)
        self._reward_scale = reward_scale
        self.register_buffer("temperature", torch.ones(()))

    def forward(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        now = self.actor.situation(observations)
        return self._logits(now), self._value(now)

    def forward_actor(self, observations: torch.Tensor) -> torch.Tensor:
        return self._logits(self.actor.situation(observations))

    def forward_critic(self, observations: torch.Tensor) -> torch.Tensor:
        return self._value(self.critic.situation(observations))

    def _logits(self, now: Situation) -> torch.Tensor:
        surplus = self.actor(now)
        # The floor keeps every feasible action above the logit that MaskablePPO gives a masked one.
        return ((surplus - surplus.detach().amax(dim=1, keepdim=True)) / self.temperature).clamp(min=-1e4)

    def _value(self, now: Situation) -> torch.Tensor:
        return self._reward_scale * self.critic(now).amax(dim=1, keepdim=True)


class Shaped(TakesHead):
    """Puts `ActorCritic` in place of an actor-critic policy's own networks."""

    action_net: Any
    value_net: Any

    def _build_mlp_extractor(self) -> None:
        self.mlp_extractor: Any = ActorCritic(**self._head)

    def _build(self: Any, lr_schedule: Any) -> None:
        self._build_mlp_extractor()
        self.action_net, self.value_net = nn.Identity(), nn.Identity()
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)


class MarginalValuePolicy(Shaped, ActorCriticPolicy):
    pass
