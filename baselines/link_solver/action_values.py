"""A link's optimum at one multiplier, with what its values say of every choice."""

from functools import cached_property

import numpy as np

from delaypower.baselines.link_solver.policy_iteration import Prices
from delaypower.baselines.link_solver.tradeoff import Tradeoff
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link


class ActionValues:
    def __init__(self, link: Link, lam: float) -> None:
        self._dynamics, self._tradeoff = dynamics_of(link), Tradeoff(link)
        self._optimum = self._tradeoff.best(lam)
        self.solution = self._tradeoff.solution(self._optimum)
        self.averages = self._optimum.averages

    @cached_property
    def prices(self) -> Prices:
        return self._tradeoff.iteration.prices(self._optimum)

    @property
    def values(self) -> np.ndarray:
        """`[state, band]`, relative to the empty state."""
        steps, offsets = self._optimum.values.steps, self._optimum.values.offsets
        return np.cumsum(steps)[self._dynamics.states.queue, None] + offsets

    def costs(self, state: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """`[row, action]`: its power, its drops and the change in value; infinite if it is not allowed."""
        dynamics = self._dynamics
        future = self.prices.future[state, dynamics.fading.band_of(gain)]
        return dynamics.actions.costs(future, gain) + dynamics.blocked[state, 0]

    def regret(self, state: np.ndarray, gain: np.ndarray, action: np.ndarray) -> np.ndarray:
        costs, excess = (
            self.costs(state, gain),
            self.prices.excess[state, self._dynamics.fading.band_of(gain)],
        )
        return costs[np.arange(len(costs)), action] - costs.min(axis=1) + excess

    def q_values(self, state: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """`[row, request]`, as rewards."""
        dynamics, best = self._dynamics, self.solution
        taken = dynamics.clip(state[:, None], dynamics.actions.all, gain[:, None])
        here = self.values[state, dynamics.fading.band_of(gain)] + best.lam * dynamics.states.queue[state]
        return best.lagrangian - here[:, None] - np.take_along_axis(self.costs(state, gain), taken, axis=1)
