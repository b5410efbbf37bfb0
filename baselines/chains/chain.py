"""The Markov chain that a policy induces on (queue, band), and its long-run averages.

States are numbered queue by queue, so the transition matrix is banded and all work is linear in
the buffer. The long-run distribution comes from state reduction (Grassmann, Taksar and Heyman),
which subtracts nothing. It stays exact for policies that all but split the chain, where an LU
solve returns noise.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import as_strided

from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link


@dataclass(frozen=True)
class Behaviour:
    """All that matters of a policy, with the gain averaged out."""

    send: np.ndarray  # [queue, band, rate]: the probability of sending at that rate
    power: np.ndarray  # [queue, band]: the mean energy of the slot


@dataclass(frozen=True)
class Averages:
    """Long-run means per slot."""

    occupancy: np.ndarray  # [queue, band]
    power: float
    queue: float
    sent: float
    dropped: float

    @property
    def delay(self) -> float:
        return self.queue / self.sent if self.sent > 0 else math.inf

    @property
    def loss(self) -> float:
        return self.dropped / (self.sent + self.dropped)


class Chain:
    def __init__(self, link: Link) -> None:
        self.dynamics = dynamics = dynamics_of(link)
        bands, max_rate = dynamics.fading.bands, dynamics.max_rate
        self.states = (dynamics.buffer + 1) * bands
        self.down, self.up = (max_rate + 1) * bands - 1, (dynamics.max_arrival + 1) * bands - 1
        # A row holds `up` spare entries, which LAPACK's banded LU needs, and then its band.
        self.diagonal = self.up + self.down
        self._width = self.diagonal + self.up + 1
        self.start = np.outer(dynamics.first_queue, dynamics.fading.stationary).ravel()
        self.dropped = dynamics.mean_dropped[dynamics.left]  # [queue, rate]

        changes = np.arange(-max_rate, dynamics.max_arrival + 1)
        self._change_given_rate = np.zeros((max_rate + 1, len(changes)))
        for rate in dynamics.rates:
            self._change_given_rate[rate, max_rate - rate + dynamics.counts] = dynamics.arrivals
        next_queue = dynamics.admit(np.maximum(dynamics.queues[:, None] + changes, 0))[0]
        source = np.arange(self.states).reshape(-1, bands, 1, 1)
        target = next_queue[:, None, :, None] * bands + np.arange(bands)
        self._cells = (source * self._width + self.diagonal + target - source).ravel()

    def transitions(self, send: np.ndarray) -> np.ndarray:
        """The banded matrix: `[state, diagonal + k]` is the probability of moving to `state + k`."""
        change = (send.reshape(self.states, -1) @ self._change_given_rate).reshape(*send.shape[:2], -1, 1)
        weights = change * self.dynamics.fading.transitions[:, None, :]
        return np.bincount(self._cells, weights.ravel(), self.states * self._width).reshape(self.states, -1)

    def averages(self, behaviour: Behaviour) -> Averages:
        occupancy = self._long_run(self.transitions(behaviour.send)).reshape(behaviour.power.shape)
        sending = np.einsum("qb,qbs->qs", occupancy, behaviour.send)
        return Averages(
            occupancy,
            power=float((occupancy * behaviour.power).sum()),
            queue=float(occupancy.sum(axis=1) @ self.dynamics.queues),
            sent=float(sending.sum(axis=0) @ self.dynamics.rates),
            dropped=float((sending * self.dropped).sum()),
        )

    def _long_run(self, banded: np.ndarray) -> np.ndarray:
        """The long-run share of slots in each state, from the reset distribution."""
        # The band seen as a square matrix; only entries inside the band are touched.
        strides = (banded.strides[0] - banded.itemsize, banded.itemsize)
        matrix = as_strided(banded[0, self.diagonal :], (self.states, self.states), strides)
        start = self.start.copy()
        leaving = self._reduce(matrix, start)
        roots = np.flatnonzero(leaving == 0)
        with np.errstate(divide="ignore"):
            # Logarithms, because shares along a long buffer can span thousands of decades.
            np.log(banded, out=banded)
            log_leaving, log_start = np.log(leaving), np.log(start)
        absorbed = np.ones(1)
        if len(roots) > 1:
            absorbed = _normalised(self._expand(matrix, log_leaving, log_start)[roots])
        shares = np.zeros(self.states)
        for root, weight in zip(roots[absorbed > 0], absorbed[absorbed > 0], strict=True):
            seed = np.full(self.states, -np.inf)
            seed[root] = 0.0
            log_shares = self._expand(matrix, log_leaving, seed, through=root)
            shares += weight * _normalised(log_shares)
        return shares

    def _reduce(self, matrix: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Remove states from the top, in place. Returns each one's probability of not coming back.

        It is 0 for a root: the lowest state of a closed class. What flows into a root stays there.
        """
        leaving, captured = np.zeros(self.states), np.zeros(self.states)
        for state in range(self.states - 1, -1, -1):
            targets, sources = slice(max(state - self.down, 0), state), slice(max(state - self.up, 0), state)
            outflow, inflow = matrix[state, targets], matrix[sources, state]
            leaving[state] = total = outflow.sum() + captured[state]
            if total == 0:
                captured[sources] += inflow
                continue
            onward = outflow / total
            matrix[sources, targets] += inflow[:, None] * onward
            if captured[state]:
                captured[sources] += inflow * (captured[state] / total)
            if start[state]:
                start[targets] += start[state] * onward
        return leaving

    def _expand(
        self, log_matrix: np.ndarray, log_leaving: np.ndarray, log_seed: np.ndarray, through: int = -1
    ) -> np.ndarray:
        """Put the states back from the bottom: log visits to each, or log mass that ends in a root.

        Only the root `through` passes its mass on, which gives the visits of one cycle from it.
        """
        visits, passed = log_seed.copy(), np.full(self.states, -np.inf)
        for state in range(max(through, 0), self.states):
            sources = slice(max(state - self.up, 0), state)
            inflow = np.logaddexp.reduce(
                passed[sources] + log_matrix[sources, state], initial=log_seed[state]
            )
            if log_leaving[state] > -np.inf:
                passed[state] = visits[state] = inflow - log_leaving[state]
            else:
                visits[state] = inflow
                if state == through:
                    passed[state] = inflow
        return visits


def _normalised(logs: np.ndarray) -> np.ndarray:
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()


@lru_cache(maxsize=4)
def chain_of(link: Link) -> Chain:
    return Chain(link)
