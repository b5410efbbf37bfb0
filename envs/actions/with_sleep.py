"""Any table of actions, with a last one added: sleep. It sends nothing, costs nothing and cannot fail.

Neither sleep nor silence costs more at one gain than at another. So in each state and band, the better of the
two takes the place of silence, and the table beneath finds the thresholds as ever.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from delaypower.envs.actions.pieces import Pieces
from delaypower.envs.actions.table import ActionTable


class WithSleep(ActionTable):
    def __init__(self, awake: ActionTable) -> None:
        own = map(_and_zero, (awake.packets, awake.energy, awake.fixed, awake.floors))
        packets, energy, fixed, floors = own
        super().__init__(packets, energy, fixed, floors, awake.fading, awake.error_rate)
        self._awake, self._sleep, self.floors = awake, awake.count, floors
        self.outcomes = np.append(awake.outcomes, awake.outcome_count)
        self.outcome_count, self.can_fail = awake.outcome_count + 1, _and_zero(awake.can_fail)
        self.accuracy, self.has_curves = awake.accuracy, awake.has_curves
        self.levels = np.append(awake.levels, -1)

    def cap(self, gain: Any) -> Any:
        return self._awake.cap(gain)

    def capped(self, action: np.ndarray, cap: Any) -> np.ndarray:
        return np.where(action == self._sleep, action, np.minimum(action, cap))

    def outcome(self, action: np.ndarray) -> np.ndarray:
        return self.outcomes.take(action)

    def power(self, action: np.ndarray, gain: Any) -> np.ndarray:
        return self._awake.power(action % self._sleep, gain)  # the remainder turns sleep into silence

    def undecoded(self, gain: np.ndarray) -> np.ndarray:
        return _and_zero(self._awake.undecoded(gain))

    def failure(self, gain: np.ndarray) -> np.ndarray:
        return _and_zero(np.broadcast_to(self._awake.failure(gain), (*gain.shape, self._sleep)))

    def draw_luck(self, rng: np.random.Generator, gains: np.ndarray) -> np.ndarray | None:
        return self._awake.draw_luck(rng, gains)

    def fails(self, action: Any, luck: Any) -> Any:
        return self._awake.fails(action % self._sleep, luck) & (action != self._sleep)

    def integrals(self, band: int, edges: np.ndarray, actions: np.ndarray, low: float, high: float) -> Any:
        mass, energy, failed = self._awake.integrals(band, edges, actions % self._sleep, low, high)
        return mass, energy, failed * (actions != self._sleep)

    def best(self, future: np.ndarray, blocked: np.ndarray, error_rate: float | None = None) -> Pieces:
        return self._best(partial(self._awake.best, error_rate=error_rate), future, blocked)

    def best_at_any_power(self, future: np.ndarray, blocked: np.ndarray) -> Pieces:
        return self._best(self._awake.best_at_any_power, future, blocked)

    def packet_price(self, rate: int, mean_inverse: float) -> float:
        return self._awake.packet_price(rate, mean_inverse)

    def price_range(self, packets: int) -> tuple[float, float]:
        return self._awake.price_range(packets)

    def _best(self, best_awake: Callable[..., Pieces], future: np.ndarray, blocked: np.ndarray) -> Pieces:
        """In a tie, it is awake."""
        saving = np.maximum(future[..., :1] - future[..., -1:] - blocked[..., -1:], 0)
        edges, actions = best_awake(future[..., :-1], blocked[..., :-1] - saving * (self._awake.all == 0))
        return Pieces(edges, np.where((actions == 0) & (saving > 0), self._sleep, actions))


def _and_zero(by_action: np.ndarray) -> np.ndarray:
    return np.concatenate([by_action, np.zeros_like(by_action[..., :1])], axis=-1)
