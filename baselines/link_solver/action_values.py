"""A link's optimum at one multiplier, with what its values say of every choice."""

from functools import cached_property

import numpy as np

from delaypower.baselines.link_solver.policy_iteration import Prices
from delaypower.baselines.link_solver.tradeoff import Tradeoff, best_at
from delaypower.envs.actions.pieces import Pieces
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link


class ActionValues:
    def __init__(self, link: Link, lam: float) -> None:
        self._dynamics, self._tradeoff = dynamics_of(link), Tradeoff(link)
        self._optimum = best_at(link, lam)
        self.solution = self._tradeoff.solution(self._optimum)
        self.averages = self._optimum.averages

    @cached_property
    def prices(self) -> Prices:
        return self._tradeoff.iteration.prices(self._optimum)

    @property
    def values(self) -> np.ndarray:
        """`[state, band]`, relative to the empty state."""
        values = self._optimum.values
        return np.cumsum(values.steps)[self._dynamics.states.queue, None] + values.bands + values.offsets

    def costs(self, state: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """`[row, action]`: its power, its drops and the change in value; infinite if it is not allowed."""
        dynamics = self._dynamics
        future = self.prices.future[state, dynamics.fading.band_of(gain)]
        costs = dynamics.actions.costs(future, gain)
        costs += dynamics.blocked[:, 0].take(state, axis=0)
        return costs

    def regret(self, state: np.ndarray, gain: np.ndarray, action: np.ndarray) -> np.ndarray:
        band = self._dynamics.fading.band_of(gain)
        regrets = self.prices.excess[state, band]
        # Error curves are slow to evaluate, and a slot that took the best action needs none.
        rows = action != self._best_action(state, band, gain) if self._dynamics.actions.has_curves else ...
        costs = self.costs(state[rows], gain[rows])
        each = np.arange(len(costs))
        regrets[rows] += costs[each, action[rows]] - costs[each, costs.argmin(axis=1)]
        return regrets

    def _best_action(self, state: np.ndarray, band: np.ndarray, gain: np.ndarray) -> np.ndarray:
        piece = np.count_nonzero(self._best.edges[state, band] < gain[:, None], axis=1)
        return self._best.actions[state, band, piece]

    @cached_property
    def _best(self) -> Pieces:
        return self._dynamics.actions.best(self.prices.future, self._dynamics.blocked)

    def q_values(self, state: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """`[row, request]`, as rewards."""
        dynamics, best = self._dynamics, self.solution
        taken = dynamics.clip(state[:, None], dynamics.actions.all, gain[:, None])
        here = self.values[state, dynamics.fading.band_of(gain)] + best.lam * dynamics.states.queue[state]
        return best.lagrangian - here[:, None] - np.take_along_axis(self.costs(state, gain), taken, axis=1)
