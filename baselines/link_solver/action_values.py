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

    def regret(self, state: np.ndarray, gain: np.ndarray, sent: np.ndarray) -> np.ndarray:
        dynamics = self._dynamics
        pair = state, dynamics.fading.band_of(gain)
        costs = dynamics.actions.costs(self.prices.future[pair], gain) + dynamics.blocked[state, 0]
        return costs[np.arange(len(costs)), sent] - costs.min(axis=1) + self.prices.excess[pair]
