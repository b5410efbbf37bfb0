"""Backward induction along known gains, for many copies at once. Arrivals and failed blocks stay random.

Values are `[state, copy]`, and costs `[action, state, copy]`, since the least is quickest along axis 0.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from delaypower.baselines.chains.chain import chain_of, dense_if_small
from delaypower.envs.model.link import Link

BARRED = 1e200  # the cost of an action that is not allowed; finite, so that it can be averaged
SLOT_ENTRIES = 1 << 16


class BackwardInduction:
    """The gains are true ones, so the link's `csi` plays no part."""

    def __init__(self, link: Link, lam: float) -> None:
        chain = chain_of(link if link.channel.is_real else link.without_csi())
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
        """Of one slot, whose next one has these `values`. A failed block leaves what silence does."""
        costs = (self._expect @ values).take(self._left, axis=0)
        costs += self._own
        if success is not None:
            silent = costs[0].copy()
            costs -= silent
            costs *= success
            costs += silent
            costs += self._barred
        costs += power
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


induction_for = lru_cache(maxsize=4)(BackwardInduction)
