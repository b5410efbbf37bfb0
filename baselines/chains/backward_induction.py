"""Backward induction along known gains, for many copies at once. Arrivals and failed blocks stay random.

Values are `[state, copy]`, and costs `[action, state, copy]`, since the least is quickest along axis 0.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from delaypower.baselines.averages import Averages
from delaypower.baselines.chains.chain import chain_of, dense_if_small
from delaypower.envs.model.link import Link

BARRED = 1e200  # the cost of an action that is not allowed; finite, so that it can be averaged
SLOT_ENTRIES = 1 << 16


class BackwardInduction:
    """The gains are those that a slot is scored by: on real fading the true ones, and otherwise reports."""

    def __init__(self, link: Link, lam: float) -> None:
        self.chain = chain = chain_of(link)
        self.dynamics = dynamics = chain.dynamics
        self._actions, self._expect = dynamics.actions, dense_if_small(chain.arriving)
        self._can_fail = self._actions.has_curves or bool(link.error_rate)
        queue = np.broadcast_to(dynamics.states.queue[:, None], dynamics.left.shape)
        by_outcome = dynamics.cost(dynamics.mode_power, queue, dynamics.expired + chain.refused, lam)
        self._own, self._left = (
            each.T[self._actions.outcomes].copy() for each in (by_outcome, dynamics.left)
        )
        self._barred = np.minimum(dynamics.blocked[:, 0].T, BARRED)[..., None].copy()
        self._own = self._own[..., None] + self._barred * (not self._can_fail)
        self.choices = self._left.size

    def power(self, gains: np.ndarray) -> np.ndarray:
        """`[slot, action, 1, copy]`, for `[slot, copy]` gains."""
        table, gains = self._actions, gains[:, None, None]
        power = table.power(table.all[:, None, None], gains)
        return np.where(table.floors[:, None, None] < gains, power, BARRED) if table.has_floors else power

    def success(self, gains: np.ndarray) -> np.ndarray | None:
        """The same of each action's chance of getting through; None if that is certain."""
        if not self._can_fail:
            return None
        failure = np.broadcast_to(self._actions.failure(gains), (*gains.shape, self._actions.count))
        return np.subtract(1, failure.swapaxes(1, 2)[:, :, None], order="C")

    def costs(self, values: np.ndarray, power: np.ndarray, success: np.ndarray | None) -> np.ndarray:
        """Of one slot, whose next one has these `values`."""
        costs = self.ahead(values, success)
        costs += power
        return costs

    def ahead(self, values: np.ndarray, success: np.ndarray | None) -> np.ndarray:
        """The same without the power. A failed block leaves what silence does."""
        costs = (self._expect @ values).take(self._left, axis=0)
        costs += self._own
        if success is not None:
            silent = costs[0].copy()
            costs -= silent
            costs *= success
            costs += silent
            costs += self._barred
        return costs

    def terms(self, gains: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray | None]]:
        """From the last slot to the first: its number, its `power` and its `success`."""
        rows = max(SLOT_ENTRIES // (gains.shape[1] * self._actions.count), 1)
        for first in reversed(range(0, len(gains), rows)):
            power, success = self.power(block := gains[first : first + rows]), self.success(block)
            for slot in reversed(range(len(block))):
                yield first + slot, power[slot], None if success is None else success[slot]

    def least_costs(self, gains: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The values before these slots, given those after them."""
        for _, power, success in self.terms(gains):
            values = np.minimum.reduce(self.costs(values, power, success))
        return values

    def onward(self, shares: np.ndarray, actions: np.ndarray, success: np.ndarray | None) -> np.ndarray:
        """The next slot's law of the state, from this one's. All three are `[state, copy]`."""
        count, copies = shares.shape
        left, weights = self._left.take(actions * count + np.arange(count)[:, None]), shares
        if success is not None:
            left = np.stack([left, np.broadcast_to(self._left[0, :, None], left.shape)])
            weights = np.stack([shares * success, shares * (1 - success)])
        after = np.bincount((left * copies + np.arange(copies)).ravel(), weights.ravel(), shares.size)
        return self._expect.T @ after.reshape(shares.shape)


class KnownGains:
    """A stretch of gains, for planning along it again and again. Its tables are `[slot, state, copy]`."""

    def __init__(self, induction: BackwardInduction, gains: np.ndarray) -> None:
        self._induction, self._power, self._success = (
            induction,
            induction.power(gains),
            induction.success(gains),
        )

    def plan(self, values: np.ndarray, fees: Any = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The values before the stretch, and the best actions. `fees` are for a block, as `[slot, copy]`."""
        power, actions = self._power.copy(), np.empty((len(self._power), *values.shape), np.int16)
        power[:, 1:, 0] += np.expand_dims(fees, -2) if np.ndim(fees) else fees
        for slot in reversed(range(len(power))):
            success = None if self._success is None else self._success[slot]
            costs = self._induction.costs(values, power[slot], success)
            values, actions[slot] = np.minimum.reduce(costs), costs.argmin(axis=0)
        return values, actions

    def follow(self, shares: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The law of the state in each slot, from that in the first."""
        laws, success = np.empty(actions.shape), self._of(self._success, actions)
        for slot, taken in enumerate(actions):
            laws[slot] = shares
            shares = self._induction.onward(
                shares, taken.astype(np.intp), None if success is None else success[slot]
            )
        return laws

    def averages(self, laws: np.ndarray, actions: np.ndarray, skipped: int) -> Averages:
        """Over all but the first slots."""
        dynamics, success = self._induction.dynamics, self._of(self._success, actions)
        laws = laws * (np.arange(len(laws)) >= skipped)[:, None, None]
        laws /= laws.sum()
        places = dynamics.states.all[:, None] * len(dynamics.departures) + dynamics.actions.outcomes[actions]
        send, leave = (
            np.bincount(places.ravel(), each.ravel(), dynamics.left.size).reshape(dynamics.left.shape)
            for each in (laws, laws if success is None else laws * success)
        )
        leave[:, 0] += (send - leave).sum(axis=1)
        power = float(np.vdot(laws, self._of(self._power, actions)))
        return self._induction.chain.totals(send.sum(axis=1, keepdims=True), send, leave, power)

    @staticmethod
    def _of(table: Any, actions: np.ndarray) -> Any:
        return None if table is None else np.take_along_axis(table[:, :, 0], actions, axis=1)


induction_for = lru_cache(maxsize=32)(BackwardInduction)
