"""A cell's policies whose savings come from a small network. They play in NumPy, and are stored as JSON."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from delaypower.baselines.policies.cell_policies import SavingsPolicy, checked_array
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System

MOST_LOG_VALUE = 12.0


class StateFeatures:
    """What a network is told of the users' states. Stored policies and models depend on it.

    For each user: the queue, its logarithm, whether it is empty or full, the packets at least so old,
    the phase and the band. The gain itself is left out, since the power is known exactly.
    """

    def __init__(self, system: System) -> None:
        self._sharing, self._tables = sharing_of(system), []
        for user in self._sharing.users:
            states, bands = user.states, user.fading.bands
            queue, longest = states.queue, states.longest
            older = np.cumsum(states.packets[:, :0:-1], axis=1)
            columns = [queue * (4 / longest) - 1, np.log1p(queue) * (4 / math.log1p(longest)) - 2]
            columns += [queue > 0, 2.0 ** (queue - longest), older, np.eye(states.phases)[states.phase, 1:]]
            by_band = np.tile(np.eye(bands)[:, 1:], (states.count, 1))
            self._tables.append(
                np.hstack([np.column_stack(columns).repeat(bands, axis=0), by_band], dtype=np.float32)
            )
        self.width = sum(table.shape[1] for table in self._tables)

    def of(self, pairs: Any) -> np.ndarray:
        return np.concatenate(
            [table.take(pair, axis=0) for table, pair in zip(self._tables, pairs, strict=True)], axis=-1
        )

    def ahead(self, pairs: np.ndarray, value_of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`[row, action]`: `value_of` the features of what each action leaves, or 0 if it is not allowed."""
        sharing, asked = self._sharing, self._sharing.allowed(pairs)
        asked[:, 0] = True
        action, row = np.nonzero(asked.T)
        features = self.of(
            [user.left_pairs[pair, 0] for user, pair in zip(sharing.users, pairs, strict=True)]
        ).take(row, axis=0)
        first = 0
        for user, pair, span, table in zip(sharing.users, pairs, sharing.spans, self._tables, strict=True):
            # An action changes only its user's part.
            own = slice(*action.searchsorted([span.start, span.stop]))
            left = user.left_pairs[pair.take(row[own]), user.actions.sent(action[own] - span.start + 1)]
            features[own, first : first + table.shape[1]] = table.take(left, axis=0)
            first += table.shape[1]
        values = np.zeros(asked.shape)
        values[row, action] = value_of(features)
        return values


features_of = lru_cache(maxsize=8)(StateFeatures)


class NetworkPolicy(SavingsPolicy):
    """`layers` are each layer's weights `[out, in]` and biases, with SiLU between them."""

    def __init__(self, cell: System, lam: float | None, layers: Any, price: float, outputs: int) -> None:
        super().__init__(cell, lam)
        self._features, self._layers = features_of(cell), []
        width = self._features.width
        for weights, biases in layers:
            checked = (
                checked_array("layers", weights, (len(biases), width)),
                checked_array("layers", biases, (len(biases),)),
            )
            self._layers.append([each.astype(np.float32) for each in checked])
            width = len(biases)
        checked_array("layers", np.zeros(width), (outputs,))
        self._price = float(checked_array("price", price, ()))

    def _forward(self, values: np.ndarray) -> np.ndarray:
        for depth, (weights, biases) in enumerate(self._layers):
            if depth:  # SiLU, by way of tanh, which NumPy does several times faster
                values /= 2
                values *= 1 + np.tanh(values)
            values = values @ weights.T
            values += biases
        return values.astype(float)

    def _stored(self) -> dict[str, Any]:
        return {"layers": [[each.tolist() for each in layer] for layer in self._layers], "price": self._price}


class MarginalValueNetwork(NetworkPolicy):
    """The network gives the logarithm of each user's first, second, … marginal value, in `price`s."""

    kind = "worth-network"

    def __init__(self, cell: System, lam: float | None, layers: Any, price: float) -> None:
        super().__init__(cell, lam, layers, price, outputs=sharing_of(cell).actions - 1)

    def savings(self, pairs: np.ndarray) -> np.ndarray:
        sharing = self._sharing
        values = self._price * np.exp(np.minimum(self._forward(self._features.of(pairs)), MOST_LOG_VALUE))
        return np.where(sharing.allowed(pairs), values @ sharing.packets_of, -np.inf)


class ValueNetwork(NetworkPolicy):
    """The network gives the value of what a slot leaves, in `price`s."""

    kind = "value-network"

    def __init__(self, cell: System, lam: float | None, layers: Any, price: float, error_rates: Any) -> None:
        super().__init__(cell, lam, layers, price, outputs=1)
        self._error_rates = checked_array("error_rates", error_rates, (len(cell.users),))

    def savings(self, pairs: np.ndarray) -> np.ndarray:
        ahead = self._features.ahead(pairs, lambda features: self._forward(features)[:, 0])
        return self._sharing.savings(pairs, self._price * ahead, self._sharing.failures(self._error_rates))

    def _stored(self) -> dict[str, Any]:
        return super()._stored() | {"error_rates": self._error_rates.tolist()}
