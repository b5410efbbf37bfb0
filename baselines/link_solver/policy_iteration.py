"""Policy iteration for the average-cost MDP, over gain thresholds, with a bound that certifies the result.

For any relative values V, the smallest Bellman residual min(TV - V) bounds every policy's cost
from below. Each round takes the greedy thresholds for the post-decision values of V, and corrects V by
one linear solve,

    (damping + I - P) correction = residual - mean cost.

Without damping this is Howard's method. With it the system is regular even if the policy splits
the chain or makes it periodic, and the fixed point is the same. Stopping on the certificate and
not on the policy means that ties cannot cycle.

Where values are huge, as at a full buffer under a large penalty, rounding alone would spoil the
bound. So each state's residual is aimed a little high, by its own rounding error. Such states are
rare, so that costs the bound next to nothing. The error is counted for each action, since a queue that
waits for a rare arrival hardly moves, and its residual is then far more accurate than its value.

On the average-cost optimality equation, see Arapostathis and Borkar, arXiv:1902.01048.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from delaypower.baselines.averages import Averages
from delaypower.baselines.chains.chain import chain_of
from delaypower.baselines.constraints import Weights
from delaypower.common.errors import SolverError
from delaypower.common.progress import solver_progress
from delaypower.envs.actions.pieces import Pieces
from delaypower.envs.actions.table import Behaviour
from delaypower.envs.model.link import Link
from delaypower.envs.model.states import States

CERTIFIED = 1e-9
CONVERGED = 1e-13
ROUNDING = 16 * np.finfo(float).eps
ROUNDS = 60
# Tried in turn. Heavier damping takes shorter steps, which helps when plain iteration overshoots.
DAMPINGS = (1e-12, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14)


@dataclass(frozen=True)
class Values:
    """V as differences: on a long buffer V itself is so large that rounding would hide the residual.

    Each queue length is represented by its newest state, in band 0, and each band by the empty state. On
    slow fading, the bands' values lie as far apart as a fade is long.
    """

    steps: np.ndarray  # [queue]: V of this length less V of the one before
    bands: np.ndarray  # [band]: V of this band less V of band 0
    offsets: np.ndarray  # [state, band]: the rest of V

    def plus(self, correction: np.ndarray, states: States) -> "Values":
        steps, levels = self.steps.copy(), correction[states.newest, 0]
        steps[1:] += levels[1:] - levels[:-1]
        bands = correction[0] - correction[0, 0]
        return Values(
            steps, self.bands + bands, self.offsets + (correction - bands - levels[states.queue, None])
        )


@dataclass(frozen=True)
class Optimum:
    """The best policy for some weights. `lam` is the multiplier of the trade-off that gave them."""

    lam: float
    weights: Weights
    pieces: Pieces
    averages: Averages
    lower_bound: float
    values: Values


@dataclass(frozen=True)
class Prices:
    """What the optimum's values say of each choice."""

    future: np.ndarray  # [state, band, outcome]: the cost to come, with the drops and the mode's power
    excess: np.ndarray  # [state, band]: the residual above the optimum, 0 unless the state is a trap
    by_start: Any  # the least cost in each state's class, or one number if there is only one


class PolicyIteration:
    def __init__(self, link: Link) -> None:
        self._chain = chain_of(link.check_solved())
        self._dynamics = dynamics = self._chain.dynamics
        self._states = states = dynamics.states
        # [phase]: P(arrivals >= 1, 2, …) in the slot that follows
        self._at_least = np.cumsum((dynamics.traffic.transitions @ dynamics.arrivals)[:, :0:-1], axis=1)[
            :, ::-1
        ]
        self._beyond_buffer = np.zeros(dynamics.max_arrival)
        lengths, remaining = np.arange(len(states.newest)), states.queue[dynamics.left]
        gone = states.queue[:, None] - remaining
        self._drained = np.maximum(lengths[:, None] - np.arange(gone.max()), 0)
        self._filled_at = states.phase[:, None] * len(lengths) + remaining
        self._drained_at = states.queue[:, None] * (gone.max() + 1) + gone
        self._moving = np.where(gone > 0, 1.0, self._at_least[states.phase, :1])[:, None, :]

    def solve(self, lam: float, weights: Weights, near: Optimum | None = None) -> Optimum:
        """The certified optimum, starting from the values of a nearby one if given."""
        values = near.values if near else self._guess(weights)
        for damping in DAMPINGS:
            values, pieces, behaviour, lower_bound = self._iterate(values, weights, damping)
            averages = self._chain.averages(behaviour)
            cost = weights.of(averages)
            if 0 <= cost - lower_bound <= CERTIFIED / 2 * cost:
                return Optimum(lam, weights, pieces, averages, lower_bound, values)
            if damping == DAMPINGS[0]:
                values = self._guess(weights)
        raise SolverError(
            f"the optimum at lam={weights.queue:g} could not be certified: it lies between "
            f"{lower_bound:.12g} and {cost:.12g}. The usual cause is that the link's costs or probabilities "
            "span more decades than double precision holds. Give a lam above 0, a lower drop_penalty, or, if "
            "packets are very rare, longer slots"
        )

    def prices(self, optimum: Optimum) -> Prices:
        future = self._future(optimum.values) + self._outcome_costs(optimum.weights)
        behaviour = self._greedy(future, 1.0)[1]
        holding = optimum.weights.queue * self._states.queue[:, None]
        residual = (behaviour.power + holding + (behaviour.leave * future).sum(axis=2)).ravel()
        floors = self._chain.classes.least(residual)
        excess = (residual - floors).reshape(behaviour.power.shape)
        return Prices(future, np.where(excess > CERTIFIED * optimum.lower_bound, excess, 0.0), floors)

    def _guess(self, weights: Weights) -> Values:
        """A packet's marginal value is its energy plus its wait while the queue ahead of it drains."""
        dynamics = self._dynamics
        drain = max(dynamics.max_rate - dynamics.mean_arrival, 0.1)
        steps = (
            weights.power * dynamics.packet_price
            + weights.queue * np.arange(len(self._states.newest)) / drain
        )
        steps[0] = 0.0  # no step leads to the empty queue, and its size would count as rounding there
        return Values(steps, np.zeros(dynamics.fading.bands), np.zeros(dynamics.start.shape))

    def _outcome_costs(self, weights: Weights) -> np.ndarray:
        expired, refused = self._dynamics.expired, self._chain.refused
        dropping = weights.dropped * (expired + refused) + weights.refused * refused
        return (dropping + weights.power * self._dynamics.mode_power)[:, None]

    def _iterate(
        self, values: Values, weights: Weights, damping: float
    ) -> tuple[Values, Pieces, Behaviour, float]:
        holding, by_outcome = weights.queue * self._states.queue[:, None], self._outcome_costs(weights)
        last_spread = np.inf
        for round_number in range(ROUNDS):
            steps = np.abs(values.steps[self._states.queue, None, None])
            held = (np.abs(values.offsets) + np.abs(self._band_moves(values)).sum(axis=1))[..., None]
            held = held + steps * self._moving
            future = self._future(values) + by_outcome - ROUNDING * held
            pieces, behaviour = self._greedy(future, weights.power)
            now, later = weights.power * behaviour.power + holding, behaviour.leave * future
            rounding = ROUNDING * (now + (np.abs(later) + behaviour.leave * held).sum(axis=2)).ravel()
            surely = (now + later.sum(axis=2)).ravel() - rounding
            floors = self._chain.classes.least(surely)
            least = self._chain.classes.overall(floors)
            aimed = surely - rounding
            spread = (aimed - rounding - floors).max()
            if spread <= CONVERGED * least or round_number == ROUNDS - 1:
                break
            solver_progress(f"Solving {len(aimed):,} states, round {round_number + 1}")
            mean_cost, correction = self._chain.correct(behaviour.leave, aimed, damping)
            # The spread stops shrinking at rounding level, or where some states cannot be left.
            if spread >= last_spread / 2 and mean_cost - least <= CERTIFIED / 100 * abs(mean_cost):
                break
            values, last_spread = values.plus(correction.reshape(now.shape), self._states), spread
        margin = CONVERGED + self._dynamics.actions.accuracy
        return values, pieces, behaviour, max(float(least - margin * abs(least)), 0.0)

    def _future(self, values: Values) -> np.ndarray:
        """[state, band, outcome]: the next state's expected value, less this state's."""
        dynamics, offsets = self._dynamics, values.offsets
        padded = np.concatenate([values.steps[1:], self._beyond_buffer])
        filled = np.concatenate([np.correlate(padded, at_least) for at_least in self._at_least])
        drained = np.zeros((len(self._drained), self._drained.shape[1] + 1))
        drained[:, 1:] = values.steps[self._drained].cumsum(axis=1)
        future = (filled.take(self._filled_at) - drained.take(self._drained_at))[:, None, :]
        if offsets.size > len(values.steps):
            ahead = self._chain.arriving @ offsets @ dynamics.fading.transitions.T
            future = future + (ahead[dynamics.left].transpose(0, 2, 1) - offsets[:, :, None])
            future += self._band_moves(values).sum(axis=1, keepdims=True)
        return future

    def _band_moves(self, values: Values) -> np.ndarray:
        """[band, next band]: the change in value, times its probability."""
        return self._dynamics.fading.transitions * (values.bands - values.bands[:, None])

    def _greedy(self, future: np.ndarray, power_weight: float) -> tuple[Pieces, Behaviour]:
        actions, blocked = self._dynamics.actions, self._dynamics.blocked
        best = actions.best(future, blocked) if power_weight else actions.best_at_any_power(future, blocked)
        return best, actions.behaviour_of_best(best)


iteration_for = lru_cache(maxsize=2)(PolicyIteration)
