"""Policy iteration over gain thresholds, with a lower bound that certifies the result.

For any relative values V, the smallest Bellman residual min(TV - V) bounds every policy's cost
from below. Each round takes the greedy thresholds for V and corrects V by one banded solve,

    (damping + I - P) correction = residual - mean cost.

Without damping this is policy iteration. With it the system is regular even if the policy splits
the chain or makes it periodic, and the fixed point is the same. Stopping on the certificate and
not on the policy means that ties cannot cycle.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs

from delaypower.baselines.chains.chain import Averages, Behaviour, chain_of
from delaypower.baselines.solver.envelope import best_thresholds
from delaypower.common.errors import SolverError
from delaypower.envs.model.link import Link

CERTIFIED = 1e-9
CONVERGED = 1e-13
ROUNDING = 16 * np.finfo(float).eps
ROUNDS = 60
# Tried in turn. Heavier damping takes shorter steps, which helps when plain iteration overshoots.
DAMPINGS = (1e-12, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14)


@dataclass(frozen=True)
class Values:
    """V as differences: on a long buffer V itself is so large that rounding would hide the residual."""

    steps: np.ndarray  # [queue]: V[queue, band 0] - V[queue - 1, band 0]
    offsets: np.ndarray  # [queue, band]: V[queue, band] - V[queue, band 0]

    def plus(self, correction: np.ndarray) -> "Values":
        steps = self.steps.copy()
        steps[1:] += correction[1:, 0] - correction[:-1, 0]
        return Values(steps, self.offsets + (correction - correction[:, :1]))


@dataclass(frozen=True)
class Optimum:
    """The best policy for the cost power + lam * queue + penalty * dropped."""

    lam: float
    thresholds: np.ndarray  # [queue, band, rate - 1]
    averages: Averages
    lower_bound: float
    values: Values


@dataclass(frozen=True)
class Prices:
    """What the optimum's values say of each choice."""

    future: np.ndarray  # [queue, band, rate]: drop penalties plus the value left; infinite if not allowed
    excess: np.ndarray  # [queue, band]: the residual above the optimum, 0 unless the state is a trap


class PolicyIteration:
    def __init__(self, link: Link) -> None:
        self._chain = chain_of(link)
        self._dynamics = dynamics = self._chain.dynamics
        self._blocked = np.where(dynamics.allowed, 0.0, np.inf)[:, None, :]
        self._at_least = np.cumsum(dynamics.arrivals[:0:-1])[::-1]  # P(arrivals >= 1, 2, …)
        self._drained = np.maximum(dynamics.queues[:, None] - dynamics.rates[:-1], 0)
        self._beyond_buffer = np.zeros(dynamics.max_arrival)

    def solve(self, lam: float, penalty: float, near: Optimum | None = None) -> Optimum:
        """The certified optimum, starting from the values of a nearby one if given."""
        values = near.values if near else self._guess(lam)
        for damping in DAMPINGS:
            values, thresholds, behaviour, lower_bound = self._iterate(values, lam, penalty, damping)
            averages = self._chain.averages(behaviour)
            cost = averages.power + lam * averages.queue + penalty * averages.dropped
            if 0 <= cost - lower_bound <= CERTIFIED / 2 * cost:
                return Optimum(lam, thresholds, averages, lower_bound, values)
            if damping == DAMPINGS[0]:
                values = self._guess(lam)
        raise SolverError(
            f"the optimum at lam={lam:g} could not be certified: it lies between {lower_bound:.12g} and "
            f"{cost:.12g}. The link's costs or probabilities span more decades than double precision holds, "
            "as when packets arrive in fewer than one slot in 10,000"
        )

    def prices(self, optimum: Optimum, penalty: float) -> Prices:
        future = self._future(optimum.values) + penalty * self._chain.dropped[:, None, :]
        behaviour = self._greedy(future)[1]
        holding = optimum.lam * self._dynamics.queues[:, None]
        residual = behaviour.power + holding + (behaviour.send * future).sum(axis=2)
        excess = residual - optimum.lower_bound
        return Prices(future + self._blocked, np.where(excess > CERTIFIED * optimum.lower_bound, excess, 0.0))

    def _guess(self, lam: float) -> Values:
        """A packet is worth its energy plus its wait while the queue ahead of it drains."""
        dynamics = self._dynamics
        drain = max(dynamics.max_rate - dynamics.mean_arrival, 0.1)
        steps = dynamics.packet_price + lam * dynamics.queues / drain
        return Values(steps, np.zeros((dynamics.buffer + 1, dynamics.fading.bands)))

    def _iterate(
        self, values: Values, lam: float, penalty: float, damping: float
    ) -> tuple[Values, np.ndarray, Behaviour, float]:
        chain = self._chain
        holding = lam * self._dynamics.queues[:, None]
        dropping = penalty * chain.dropped[:, None, :]
        last_spread = np.inf
        for round_number in range(ROUNDS):
            future = self._future(values) + dropping
            thresholds, behaviour = self._greedy(future)
            residual = (behaviour.power + holding + (behaviour.send * future).sum(axis=2)).ravel()
            least = residual.min()
            spread = residual.max() - least
            if spread <= CONVERGED * least or round_number == ROUNDS - 1:
                break
            mean_cost, correction = self._correct(behaviour.send, residual, damping)
            # The spread stops shrinking at rounding level, or where some states cannot be left.
            if spread >= last_spread / 2 and mean_cost - least <= CERTIFIED / 100 * abs(mean_cost):
                break
            values, last_spread = values.plus(correction.reshape(values.offsets.shape)), spread
        size = behaviour.power + holding + (behaviour.send * np.abs(future)).sum(axis=2)
        bound = (residual - ROUNDING * size.ravel()).min() - CONVERGED * abs(least)
        return values, thresholds, behaviour, max(float(bound), 0.0)

    def _future(self, values: Values) -> np.ndarray:
        """[queue, band, rate]: the next state's expected value, less this state's."""
        dynamics = self._dynamics
        filled = np.correlate(np.concatenate([values.steps[1:], self._beyond_buffer]), self._at_least)
        future = filled[dynamics.left]
        future[:, 1:] -= values.steps[self._drained].cumsum(axis=1)
        if dynamics.fading.bands == 1:
            return future[:, None, :]
        offsets = dynamics.arrivals @ values.offsets[dynamics.next_queue] @ dynamics.fading.transitions.T
        return future[:, None, :] + offsets[dynamics.left].transpose(0, 2, 1) - values.offsets[:, :, None]

    def _greedy(self, future: np.ndarray) -> tuple[np.ndarray, Behaviour]:
        energy = self._dynamics.energy
        thresholds = best_thresholds(energy, future + self._blocked)
        send, power = np.empty(future.shape), np.empty(future.shape[:2])
        for band, law in enumerate(self._dynamics.fading.laws):
            send[:, band], inverse = law.pieces(thresholds[:, band])
            power[:, band] = inverse @ energy
        return thresholds, Behaviour(send, power)

    def _correct(self, send: np.ndarray, residual: np.ndarray, damping: float) -> tuple[float, np.ndarray]:
        """The greedy policy's mean cost, and the change of values that flattens the residual."""
        chain = self._chain
        system = -chain.transitions(send)
        system[:, chain.diagonal] += 1 + damping
        # Our rows are LAPACK's columns, so this factors the transpose.
        factors, pivots, _ = dgbtrf(system.T, chain.up, chain.down, overwrite_ab=True)
        visits, _ = dgbtrs(factors, chain.up, chain.down, chain.start, pivots)
        mean_cost = visits @ residual / visits.sum()
        correction, _ = dgbtrs(factors, chain.up, chain.down, residual - mean_cost, pivots, trans=1)
        return mean_cost, correction
