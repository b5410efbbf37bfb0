"""The embedded Markov chain, for a periodic chain that runs through a long cycle of phases.

Without the moves back to phase 0 it has no cycle, so one triangular solve carries shares or values through
a whole period. What remains is the chain embedded at the draws, which is small and mixes fast.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, splu

from delaypower.baselines.chains.communicating_classes import CommunicatingClasses

MOST_FILL = 30_000_000  # states * those at a draw, which bounds the size of a direct solve


class EmbeddedChain:
    """`matrix` moves each state to a later `phase` or back to 0."""

    def __init__(self, matrix: Any, phase: np.ndarray) -> None:
        self._order = np.argsort(phase, kind="stable")
        self._places, self._draws = np.argsort(self._order), np.count_nonzero(phase == 0)
        self._matrix = sparse.csr_array(matrix[self._order][:, self._order])
        self._matrix.eliminate_zeros()
        self._bounds = phase[self._order].searchsorted(np.arange(phase.max() + 2))
        self._identity = sparse.eye_array(len(phase), format="csr")
        self.is_small = len(phase) * self._draws <= MOST_FILL

    def long_run(self, start: np.ndarray, stationary: Callable[..., np.ndarray]) -> np.ndarray:
        """`stationary` solves the embedded chain. Every period is as long as any other, whatever is sent."""
        sweep, back = self._triangle(0.0), self._matrix[:, : self._draws]

        def visits(entering: np.ndarray) -> np.ndarray:
            return sweep.solve(np.pad(entering, (0, len(start) - len(entering))), "T")

        through = LinearOperator((self._draws, len(start)), None, visits, dtype=float)
        at_draws = stationary(through, back, visits(start[self._order]) @ back, self._over_a_period)
        shares = visits(at_draws)[self._places]
        return shares / shares.sum()

    def correct(
        self, start: np.ndarray, classes: CommunicatingClasses, residual: np.ndarray, damping: float
    ) -> tuple[float, np.ndarray]:
        """As `Chain.correct`, by a sparse LU factorisation."""
        factors = splu(((1 + damping) * self._identity - self._matrix).tocsc())
        mean = classes.mean(residual, self._solve(factors, start, "T"))
        return classes.overall(mean), self._solve(factors, residual - mean)

    def gauss_seidel(self, damping: float) -> LinearOperator:
        """One sweep through the period, as a preconditioner."""
        return LinearOperator(self._matrix.shape, partial(self._solve, self._triangle(damping)), dtype=float)

    def _solve(self, factors: Any, given: np.ndarray, transposed: str = "N") -> np.ndarray:
        return factors.solve(given[self._order], transposed)[self._places]

    def _triangle(self, damping: float) -> Any:
        """Its solves only ever add, so small shares stay accurate."""
        onward = self._matrix @ sparse.diags_array((np.arange(len(self._order)) >= self._draws) * 1.0)
        system = ((1 + damping) * self._identity - onward).tocsc()
        return splu(system, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)

    def _over_a_period(self) -> Any:
        """The embedded chain's matrix, from the last phase backwards."""
        ends, ahead = self._bounds.tolist(), None
        for phase in reversed(range(len(ends) - 1)):
            rows = self._matrix[ends[phase] : ends[phase + 1]]
            back = rows[:, : self._draws]
            ahead = back if ahead is None else back + rows[:, ends[phase + 1] : ends[phase + 2]] @ ahead
        return ahead
