"""The optimum that policies are measured against, solved once for each link and multiplier."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from delaypower.baselines.solver.iteration import Prices
from delaypower.baselines.solver.results import Solution
from delaypower.baselines.solver.tradeoff import Tradeoff
from delaypower.common.checks import DEFAULT_LAM, number
from delaypower.common.errors import InputError
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link, LinkLike, as_link

CHUNK = 65_536


class Yardstick:
    def __init__(self, link: Link, lam: float) -> None:
        self._dynamics, self._tradeoff = dynamics_of(link), Tradeoff(link)
        self._optimum = self._tradeoff.best(lam)
        self.solution = self._tradeoff.solution(self._optimum)

    @cached_property
    def _prices(self) -> Prices:
        return self._tradeoff.prices(self._optimum)

    def regret(self, state: np.ndarray, gain: np.ndarray, request: np.ndarray) -> np.ndarray:
        dynamics, regrets = self._dynamics, np.empty(len(state))
        for first in range(0, len(state), CHUNK):
            rows = slice(first, first + CHUNK)
            here, seen = state[rows], gain[rows]
            pair = here, dynamics.fading.band_of(seen)
            costs = dynamics.energy / seen[:, None] + self._prices.future[pair]
            if dynamics.has_peak:
                costs[seen[:, None] <= dynamics.floors] = np.inf
            chosen = costs[np.arange(len(costs)), dynamics.clip(here, request[rows], seen)]
            regrets[rows] = chosen - costs.min(axis=1) + self._prices.excess[pair]
        return regrets


yardstick_of = lru_cache(maxsize=16)(Yardstick)


def optimum_of(link: Link, lam: float) -> Solution:
    optimum = yardstick_of(link, lam).solution
    if optimum.lagrangian == 0:
        raise InputError("lam: at 0, with no drop_penalty, never sending costs nothing, so no gap is defined")
    return optimum


def regret(observations: Any, actions: Any, link: LinkLike = None, *, lam: float = DEFAULT_LAM) -> np.ndarray:
    """What each action loses against the best one at its observation, by the optimum's values.

    It is never negative. For any policy, with memory or randomness too, its long-run mean is the
    policy's Lagrangian less the optimum's.

    Args:
        observations: Raw observations, as the environment gives them before any wrapper.
        actions: One request for each. They are clipped as the environment clips them.
    """
    link, lam = as_link(link), number("lam", lam)
    dynamics = dynamics_of(link)
    state, gain = dynamics.states.read(observations)
    requests = dynamics.requests(actions, state.size)
    return yardstick_of(link, lam).regret(state.ravel(), gain.ravel(), requests).reshape(state.shape)
