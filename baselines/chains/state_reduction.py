"""State reduction and banded LU: direct methods whose work is linear in a banded chain's size.

The stationary distribution comes from the GTH algorithm (Grassmann, Taksar and Heyman), a Gaussian
elimination that subtracts nothing; QuantEcon documents it as `gth_solve`. It stays exact for policies that
all but split the chain, where an LU solve returns noise.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg.lapack import dgbtrf, dgbtrs

from delaypower.baselines.chains.communicating_classes import CommunicatingClasses


class Band:
    """The shape of the matrices whose entries lead from `source` to `target`, which broadcast together."""

    def __init__(self, states: int, source: np.ndarray, target: np.ndarray) -> None:
        self.states, moves = states, target - source
        self.down, self.up = max(-int(moves.min()), 0), max(int(moves.max()), 0)
        # A row holds `up` spare entries, which LAPACK's banded LU needs, and then its band.
        self.diagonal = self.up + self.down
        self._width = self.diagonal + self.up + 1
        self._cells = (source * self._width + self.diagonal + moves).ravel()

    def matrix(self, entries: np.ndarray) -> np.ndarray:
        """`[state, diagonal + k]` is the probability of moving to `state + k`."""
        return np.bincount(self._cells, entries.ravel(), self.states * self._width).reshape(self.states, -1)

    def correct(
        self,
        banded: np.ndarray,
        start: np.ndarray,
        residual: np.ndarray,
        damping: float,
        classes: CommunicatingClasses,
    ) -> tuple[float, np.ndarray]:
        system = -banded
        system[:, self.diagonal] += 1 + damping
        # Our rows are LAPACK's columns, so this factors the transpose.
        factors, pivots, _ = dgbtrf(system.T, self.up, self.down, overwrite_ab=True)
        visits, _ = dgbtrs(factors, self.up, self.down, start, pivots)
        mean_cost = classes.mean(residual, visits)
        correction, _ = dgbtrs(factors, self.up, self.down, residual - mean_cost, pivots, trans=1)
        return classes.overall(mean_cost), correction

    def long_run(self, banded: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The long-run share of slots in each state, from `start`. It overwrites `banded`."""
        # The band seen as a square matrix; only entries inside the band are touched.
        strides = (banded.strides[0] - banded.itemsize, banded.itemsize)
        matrix = as_strided(banded[0, self.diagonal :], (self.states, self.states), strides)
        start = start.copy()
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


def band_of(matrix: Any) -> tuple[Band, np.ndarray]:
    """A sparse matrix's band, and its entries there."""
    entries = matrix.tocoo()
    band = Band(matrix.shape[0], entries.row.astype(np.intp), entries.col.astype(np.intp))
    return band, band.matrix(entries.data)


def _normalised(logs: np.ndarray) -> np.ndarray:
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()
