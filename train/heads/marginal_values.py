"""The network behind every head: it learns each packet's marginal value, and the power is known.

A packet's marginal value is the fall in the post-decision value when it leaves. An action's surplus is the
sum of those of the packets that it sends, less its power. They depend on the state and not on the gain, so
the best action is a threshold policy by construction.

On learning with the structure of post-decision values, see Fu and van der Schaar, "Structure-Aware
Stochastic Control for Transmission Scheduling", IEEE Transactions on Vehicular Technology, 2012.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from delaypower.baselines.policies.network_policies import MOST_LOG_VALUE, features_of
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import as_system

INFEASIBLE = 1e20  # a power, in prices, that no packet repays
LEAST_LOG_VALUE = -7.0
LEAST_SLOPE = 0.1


def perceptron(inputs: int, layers: Sequence[int], outputs: int) -> nn.Sequential:
    """Its outputs start at 0."""
    parts: list[nn.Module] = []
    for narrow, wide in pairwise([inputs, *layers]):
        parts += [nn.Linear(narrow, wide), nn.SiLU()]
    last = nn.Linear([inputs, *layers][-1], outputs)
    for weights in last.parameters():
        nn.init.zeros_(weights)
    return nn.Sequential(*parts, last)


def stored_layers(network: nn.Sequential) -> list[list[np.ndarray]]:
    linear = [part for part in network if isinstance(part, nn.Linear)]
    return [[each.detach().cpu().numpy().copy() for each in (part.weight, part.bias)] for part in linear]


class TakesHead:
    """For a policy whose network is built from the keywords in `head`, which are saved with it."""

    def __init__(self, *arguments: Any, head: dict[str, Any], **keywords: Any) -> None:
        self._head = head
        super().__init__(*arguments, **keywords)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"head": self._head}  # type: ignore[misc]


class _RecoverableExp(torch.autograd.Function):
    """A plain exponential has no gradient once it is tiny, so a value that fell early would never return."""

    @staticmethod
    def forward(context: Any, log_value: torch.Tensor) -> torch.Tensor:
        value = log_value.clamp(max=MOST_LOG_VALUE).exp()
        context.save_for_backward(log_value, value)
        return value

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> torch.Tensor:
        log_value, value = context.saved_tensors
        runs_away = torch.where(gradient > 0, log_value < LEAST_LOG_VALUE, log_value > MOST_LOG_VALUE)
        return gradient * value.clamp(min=LEAST_SLOPE) * ~runs_away


class Situation(NamedTuple):
    features: torch.Tensor  # of each row or, if there are few, of each state
    blocked: torch.Tensor  # the same: INFEASIBLE where the queue does not allow the action
    rows: torch.Tensor | None  # each row's state, if there are few
    power: torch.Tensor  # [row, action]


class MarginalValues(nn.Module):
    """Everything is in units of `price`.

    Args:
        rules: The link or cell, with its laws blanked out.
        gains: A typical gain of each user.
        valued: Whether to learn a state's value too.
    """

    _spread: torch.Tensor
    _packets: torch.Tensor
    _typical_power: torch.Tensor

    def __init__(
        self,
        rules: dict[str, Any],
        price: float,
        gains: Sequence[float],
        layers: Sequence[int],
        valued: bool = True,
    ) -> None:
        super().__init__()
        self._rules, self.price = as_system(rules), price
        sharing, width = sharing_of(self._rules), features_of(self._rules).width
        # One output for each user moves all its packets' values, so a rarely tried rate starts near the
        # others.
        own = np.eye(len(sharing.users))[:, sharing.user_of[1:]]
        spread = np.vstack([own, 0.3 * np.eye(sharing.actions - 1)])
        # They follow from the arguments, so saved weights do not hold them.
        self.register_buffer("_spread", torch.tensor(spread, dtype=torch.float32), persistent=False)
        self.register_buffer("_packets", torch.tensor(sharing.packets_of), persistent=False)
        self.register_buffer("_typical_power", self._power(np.array(gains)[:, None]), persistent=False)
        self._span = max(user.states.longest for user in sharing.users) ** 0.5
        self.worth = perceptron(width, layers, len(self._spread))  # saved weights go by this name
        self.value = perceptron(width, layers, 1) if valued else None

    def situation(self, observations: torch.Tensor) -> Situation:
        sharing = sharing_of(self._rules)
        states, gains = sharing.read(observations.detach().cpu().numpy())
        pairs, rows = sharing.pairs(states, gains), None
        if len(pairs) == 1 and 2 * sharing.size < len(observations):
            pairs, rows = np.arange(sharing.size)[None], self._tensor(pairs[0])
        blocked = self._tensor(np.float32(INFEASIBLE) * ~sharing.allowed(pairs))
        return Situation(self._tensor(features_of(self._rules).of(pairs)), blocked, rows, self._power(gains))

    def forward(self, now: Situation) -> torch.Tensor:
        """Each action's surplus or, if `valued`, its value."""
        savings = _RecoverableExp.apply(self.worth(now.features) @ self._spread) @ self._packets - now.blocked
        if self.value is not None:
            # The value is that at a typical gain, so that it need not move whenever a marginal value does.
            typical = (savings - self._typical_power).amax(dim=1, keepdim=True)
            savings = savings + (self._span * self.value(now.features) - typical)
        return (savings if now.rows is None else savings.index_select(0, now.rows)) - now.power

    def raise_log_values(self, shift: float) -> None:
        """Of every packet of a link."""
        last: Any = self.worth[-1]
        last.bias.data[0] += shift

    def layers(self) -> list[list[np.ndarray]]:
        """The network of the packets' log marginal values."""
        *hidden, last = stored_layers(self.worth)
        return [*hidden, [self._spread.cpu().numpy().T @ each for each in last]]

    def _power(self, gains: np.ndarray) -> torch.Tensor:
        power = sharing_of(self._rules).extra_power(gains) / self.price
        return self._tensor(np.minimum(power, INFEASIBLE).astype(np.float32, order="C"))

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(array).to(self._spread.device)
