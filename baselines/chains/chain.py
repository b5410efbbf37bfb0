"""The Markov chain that a policy induces on (state, band).

Without a deadline the queue moves by a few packets a slot, so the matrix is banded and is solved
directly. With one it is not, but the chain mixes fast, so it is iterated. Periodic traffic
is watched once a period. The fine grid of Gauss-Markov fading is iterated too.
"""

from abc import ABC, abstractmethod
from functools import cached_property, lru_cache, partial
from typing import Any, NoReturn

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from delaypower.baselines.averages import Averages
from delaypower.baselines.chains.communicating_classes import CommunicatingClasses
from delaypower.baselines.chains.ladder import Ladder
from delaypower.baselines.chains.state_reduction import Band
from delaypower.common.errors import NeedsSampling
from delaypower.envs.actions.table import Behaviour
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.traffic import Periodic

MOST_DENSE_STATES = 160  # below this, a sparse product's overhead costs more than the zeros
GRID_CYCLES = 60


class Chain(ABC):
    """A policy enters as `leave`: the distribution of the slot's outcome in each state and band."""

    def __init__(self, link: Link) -> None:
        self.dynamics = dynamics = dynamics_of(link)
        self.bands, self.start = dynamics.fading.bands, dynamics.start.ravel()
        self.classes = CommunicatingClasses([dynamics], np.arange(len(self.start))[None], self.start)
        self.refused = dynamics.refusals[dynamics.left]  # [state, outcome]

    def averages(self, behaviour: Behaviour) -> Averages:
        occupancy = self.long_run(behaviour.leave).reshape(behaviour.power.shape)
        send, leave = (np.einsum("qb,qbs->qs", occupancy, each) for each in (behaviour.send, behaviour.leave))
        return self.totals(occupancy, send, leave, float((occupancy * behaviour.power).sum()))

    def totals(self, occupancy: np.ndarray, send: np.ndarray, leave: np.ndarray, power: float) -> Averages:
        """From the shares of slots in which each state aims at, and has, each outcome."""
        dynamics, sends = self.dynamics, slice(1, self.dynamics.max_rate + 1)
        return Averages(
            occupancy,
            power + float(np.vdot(leave, dynamics.mode_power)),
            queue=float(leave.sum(axis=1) @ dynamics.states.queue),
            delivered=float(leave.sum(axis=0) @ dynamics.departures),
            expired=float((leave * dynamics.expired).sum()),
            refused=float((leave * self.refused).sum()),
            blocks=float(send[:, sends].sum()),
            failed=max(float(send[:, sends].sum() - leave[:, sends].sum()), 0.0),
            asleep=float(occupancy[dynamics.states.mode > 0].sum()) if dynamics.link.sleep else 0.0,
        )

    @abstractmethod
    def long_run(self, leave: np.ndarray) -> np.ndarray:
        """The long-run share of slots in each (state, band), from the reset distribution."""

    @abstractmethod
    def correct(self, leave: np.ndarray, residual: np.ndarray, damping: float) -> tuple[float, np.ndarray]:
        """The residual's long-run mean, and the solution of (damping + I - P) x = residual - that mean."""

    @cached_property
    def arriving(self) -> Any:
        """The sparse matrix from the state that a slot leaves to the next one."""
        arriving, count = self.dynamics.arriving, self.dynamics.states.count
        return sparse.csr_array((arriving.chance, (arriving.left, arriving.following)), (count, count))

    @cached_property
    def onward(self) -> Any:
        """The same, with the band's move."""
        return sparse.kron(self.arriving, self.dynamics.fading.transitions, format="csr")

    def arriving_in(self, pairs: np.ndarray, left: np.ndarray) -> Any:
        """What carries shares from the pairs that slots leave to these next ones."""
        return self.onward[left][:, pairs].T

    def leaving(self, leave: np.ndarray) -> Any:
        """The sparse matrix from each (state, band) to what it leaves."""
        left = self.dynamics.left_pairs
        return sparse_rows(left, leave.reshape(left.shape))


class QueueChain(Chain):
    """A move is the next mode, the queue's change and the next phase: fewer than (rate, arrivals) pairs."""

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        dynamics = self.dynamics
        self._changes = np.arange(-dynamics.max_rate, dynamics.max_arrival + 1)
        states = dynamics.states
        # Outcomes that move every mode alike are of one kind.
        next_modes, kinds = np.unique(dynamics.modes.following, axis=1, return_inverse=True)
        moves = np.zeros((kinds.size, next_modes.shape[1], len(self._changes), states.phases))
        for own, kind, gone in zip(moves, kinds.ravel(), dynamics.departures, strict=True):
            own[kind, dynamics.max_rate - gone + dynamics.counts] = dynamics.arrivals.T
        self._given_outcome = moves.reshape(len(moves), -1)

        queues = np.clip(states.queue[:, None] + self._changes, 0, states.longest)
        targets = states.holding(queues[:, None, :, None], np.arange(states.phases))
        targets = (targets + next_modes[states.mode, :, None, None]).reshape(states.count, 1, -1, 1)
        source = np.arange(len(self.start)).reshape(-1, self.bands, 1, 1)
        self._band = Band(source.size, source, targets * self.bands + np.arange(self.bands))

    def long_run(self, leave: np.ndarray) -> np.ndarray:
        return self._band.long_run(self._matrix(leave), self.start)

    def correct(self, leave: np.ndarray, residual: np.ndarray, damping: float) -> tuple[float, np.ndarray]:
        return self._band.correct(self._matrix(leave), self.start, residual, damping, self.classes)

    def _matrix(self, leave: np.ndarray) -> np.ndarray:
        dynamics, phases = self.dynamics, self.dynamics.states.phases
        chances = leave.reshape(len(self.start), -1) @ self._given_outcome
        turns = dynamics.traffic.transitions[:, None, :]
        chances = chances.reshape(dynamics.states.longest + 1, phases, -1, phases) * turns
        return self._band.matrix(
            chances.reshape(*leave.shape[:2], -1, 1) * dynamics.fading.transitions[:, None, :]
        )


class SparseChain(Chain):
    """With a deadline, or with periodic traffic."""

    def __init__(self, link: Link, is_periodic: bool) -> None:
        super().__init__(link)
        clock = self.dynamics.states.phase.repeat(self.bands) if is_periodic else None
        banded = is_periodic and link.layout.deadline is None
        self._ladder = Ladder(self.onward, self.start, self.classes, clock, banded)

    def long_run(self, leave: np.ndarray) -> np.ndarray:
        return self._ladder.long_run(self.leaving(leave))

    def correct(self, leave: np.ndarray, residual: np.ndarray, damping: float) -> tuple[float, np.ndarray]:
        return self._ladder.correct(self.leaving(leave), residual, damping)[:2]


class GridChain(SparseChain):
    """Each cell of the grid leads to most others, so the queue and the gain are moved one after the other."""

    def __init__(self, link: Link) -> None:
        Chain.__init__(self, link)
        arriving, moves = dense_if_small(self.arriving), self.dynamics.fading.transitions
        ahead, behind = partial(_moved, arriving, moves), partial(_moved, arriving.T, moves.T)
        self._moves = LinearOperator((len(self.start),) * 2, ahead, behind, ahead, float, behind)
        self._ladder = Ladder(self._moves, self.start, self.classes, cycles=GRID_CYCLES)

    def arriving_in(self, pairs: np.ndarray, left: np.ndarray) -> Any:
        rows = sparse.eye_array(len(self.start), format="csr")
        return aslinearoperator(rows[pairs]) @ self._moves.H @ aslinearoperator(rows[left].T)


def _moved(arriving: Any, moves: np.ndarray, values: np.ndarray) -> np.ndarray:
    by_band = (arriving @ values.reshape(arriving.shape[0], -1)).reshape(-1, len(moves), *values.shape[1:])
    return (by_band @ moves.T if values.ndim == 1 else moves @ by_band).reshape(values.shape)


class BracketedChain(Chain):
    """The state and the gain are no Markov chain, so only what happens within a slot is known."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise NeedsSampling(self.dynamics.link.why_bracketed)

    long_run = correct = _refuse
    onward = property(_refuse)


def dense_if_small(matrix: Any) -> Any:
    return matrix.toarray() if matrix.shape[0] <= MOST_DENSE_STATES else matrix.tocsr()


def sparse_rows(columns: np.ndarray, values: np.ndarray) -> Any:
    """A square sparse matrix with the same number of entries in each row."""
    size, width = columns.shape
    return sparse.csr_array((values.flatten(), columns.flatten(), np.arange(size + 1) * width), (size, size))


@lru_cache(maxsize=8)
def chain_of(link: Link) -> Chain:
    if link.channel.is_real:
        return BracketedChain(link) if link.why_bracketed else GridChain(link)
    is_periodic = isinstance(link.arrivals, Periodic) and link.layout.phases > 1
    return SparseChain(link, is_periodic) if is_periodic or link.deadline else QueueChain(link)
