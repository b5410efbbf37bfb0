"""Costs that no policy gets below on a link, and each played slot's regret against them.

Hindsight is the least cost of a scheduler that knows all the gains, but no arrivals. Under its action values,
a policy's mean regret is its cost less hindsight's on the very same gains, so the luck of the fading cancels.
"""

from abc import ABC, abstractmethod
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from delaypower.baselines.averages import Averages
from delaypower.baselines.chains.backward_induction import KnownGains, induction_for
from delaypower.baselines.link_solver.action_values import ActionValues
from delaypower.baselines.link_solver.objectives import with_grid_error
from delaypower.baselines.real_fading.samples import COPIES, FITTING_SEED, layout_for, lookahead_of, sample
from delaypower.baselines.unseen import margin_of
from delaypower.common.progress import solver_progress
from delaypower.envs.channels.kinds import GaussianFading, Recorded
from delaypower.envs.model.link import Link

SLOTS, ROUGH_SLOTS = 8_000_000, 60_000
FADE_DEPTHS = np.geomspace(0.003, 1, 6)  # of the mean gain
COPIES_A_VARIATE = 10
SETTLED, MOST_PASSES, PLAIN_PASSES = 1e-10, 40, 3


class Cost(NamedTuple):
    """A mean, and how much lower it may be."""

    mean: float
    sampling_error: float
    solving_error: float = 0.0


class Yardstick(ABC):
    """`lookahead` is how many later gains a slot's regret needs. `averages` are rough, for finding prices."""

    lookahead = 0
    averages: Averages

    def __init__(self, link: Link, lam: float) -> None:
        self.problem = self._link, self._lam = link, lam

    @abstractmethod
    def cost(self, rng: np.random.Generator, effort: float) -> Cost: ...

    @abstractmethod
    def regrets(self, states: np.ndarray, gains: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """`[regret or own cost, copy]`, summed over `[slot, copy]` arrays. The true `gains` go further."""


class Optimum(Yardstick):
    """Of a link that can be solved, which is above its hindsight."""

    def __init__(self, link: Link, lam: float) -> None:
        super().__init__(link, lam)
        self._values = ActionValues(link, lam)
        self.averages = self._values.averages

    def cost(self, rng: np.random.Generator, effort: float) -> Cost:
        best = with_grid_error(self._values.solution)
        return Cost(best.lagrangian, 0.0, best.lagrangian - best.lower_bound)

    def regrets(self, states: np.ndarray, gains: np.ndarray, actions: np.ndarray) -> np.ndarray:
        flat = (each.ravel() for each in (states, gains[: len(states)], actions))
        regrets = self._values.regret(*flat).reshape(states.shape)
        return np.array([regrets, np.full(states.shape, self._values.solution.lagrangian)]).sum(axis=1)


class Hindsight(Yardstick):
    def __init__(self, link: Link, lam: float) -> None:
        super().__init__(link, lam)
        self.lookahead = lookahead_of(link)

    @cached_property
    def averages(self) -> Averages:  # type: ignore[override]
        induction, (copies, slots) = induction_for(*self.problem), layout_for(self._link, ROUGH_SLOTS)
        rng, length = np.random.default_rng(FITTING_SEED), slots + self.lookahead
        gains = sample(self._link, copies, length + self.lookahead, rng)[1]
        known = KnownGains(induction, gains[:length])
        actions = known.plan(self.values_before(gains[length:]))[1]
        first = induction.dynamics.first_states(None)[:, None].repeat(copies, axis=1)
        return known.averages(known.follow(first, actions), actions, self.lookahead)

    def regrets(self, states: np.ndarray, gains: np.ndarray, actions: np.ndarray) -> np.ndarray:
        induction, copies = induction_for(*self.problem), np.arange(gains.shape[1])
        values, regrets = self.values_before(gains[len(states) :]), np.zeros(len(copies))
        for slot, power, success in induction.terms(gains[: len(states)]):
            costs = induction.costs(values, power, success)
            values = np.minimum.reduce(costs)
            regrets += costs[actions[slot], states[slot], copies] - values[states[slot], copies]
        return np.array([regrets, self._level(values)])

    def cost(self, rng: np.random.Generator, effort: float) -> Cost:
        link = self._link
        solver_progress("Finding the cost of hindsight")
        if isinstance(link.channel, Recorded):
            return self._over_the_loop(link.channel.gains.values)
        assert isinstance(link.channel, GaussianFading)
        copies, slots = layout_for(link, SLOTS * effort)
        costs, fades = [], []
        for _ in range(parts := 1 + copies * slots // SLOTS):
            gains = sample(link.without_csi(), copies, slots // parts + self.lookahead, rng)[1]
            played, later = gains[: -self.lookahead], self.values_before(gains[-self.lookahead :])
            costs.append(self._level(induction_for(link, self._lam).least_costs(played, later)) / len(played))
            # Control variates: how much more of its time each copy spent in fades than is usual.
            depths = FADE_DEPTHS[: copies // COPIES_A_VARIATE]
            scaled = -np.float32(played / link.channel.mean)
            fades.append(
                [np.exp(scaled / np.float32(each)).mean(0, float) - each / (1 + each) for each in depths]
            )
        means, variates = np.concatenate(costs), np.hstack(fades).T
        means -= variates @ np.linalg.lstsq(variates - variates.mean(axis=0), means)[0]
        fitted = len(means) / (len(means) - variates.shape[1] - 1)  # the fit flatters the spread, twice over
        return Cost(float(means.mean()), fitted * margin_of(means))

    def _over_the_loop(self, gains: np.ndarray) -> Cost:
        """Relative value iteration, on stretches of the loop side by side.

        Whatever values the stretches end on, their least and greatest Bellman residuals bound the cost.
        """
        induction = induction_for(*self.problem)
        dynamics, gains = induction.dynamics, np.tile(gains, -(-self.lookahead // len(gains)))
        count = int(np.clip(len(gains) // self.lookahead, 1, COPIES))
        stretches = gains[: len(gains) - len(gains) % count].reshape(count, -1).T
        rest, values = gains[stretches.size :, None], np.zeros((dynamics.states.count, count))
        phases = [dynamics.states.phase == phase for phase in range(dynamics.states.phases)]
        for done in range(MOST_PASSES):
            ends = np.hstack([values[:, 1:], induction.least_costs(rest, values[:, :1])])
            residuals = induction.least_costs(stretches, ends) - values
            least, most = (
                float(dynamics.traffic.stationary @ [pick(residuals[own], axis=0).sum() for own in phases])
                for pick in (np.min, np.max)
            )
            if most - least <= SETTLED * most:
                break
            values += residuals / (1 if done < PLAIN_PASSES else 2)  # halving ends any cycling
            values -= values[0]
        return Cost((least + most) / 2 / len(gains), 0.0, (most - least) / 2 / len(gains))

    def values_before(self, gains: np.ndarray) -> np.ndarray:
        """With a level of 0."""
        induction = induction_for(*self.problem)
        values = induction.least_costs(gains, np.zeros((induction.dynamics.states.count, gains.shape[1])))
        return values - self._level(values)

    def _level(self, values: np.ndarray) -> np.ndarray:
        """The value of a start in any phase, which grows by the mean cost with each slot."""
        return induction_for(*self.problem).dynamics.first_states(None) @ values


@lru_cache(maxsize=16)
def yardstick_of(link: Link, lam: float) -> Yardstick:
    """On real fading, late reports count as fresh ones."""
    fresh = link.without_csi() if link.channel.is_real else link
    return Hindsight(link, lam) if fresh.why_bracketed else Optimum(fresh, lam)
