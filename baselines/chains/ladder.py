"""The one order in which methods are tried on a sparse Markov chain, for links and for cells.

The stationary distribution comes from the power method; if that does not settle, from state reduction; and
if the chain is too large for that, from a Krylov method. Poisson's equation goes to a Krylov method, and then
to a direct one. A periodic chain is first reduced to its embedded chain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from delaypower.baselines.chains import iterative_methods
from delaypower.baselines.chains.communicating_classes import CommunicatingClasses
from delaypower.baselines.chains.embedded import EmbeddedChain
from delaypower.baselines.chains.state_reduction import band_of
from delaypower.common.errors import SolverError

MOST_DENSE_STATES = 2_500


@dataclass(frozen=True)
class Ladder:
    """For the chains `leaving @ onward`, of which only `leaving` depends on the policy.

    Attributes:
        onward: A sparse matrix, or an operator if that would be too large. Only Krylov methods then apply.
        clock: Each state's phase, if the traffic is periodic.
        banded: Whether the embedded chain holds only queues, so that direct methods are quick at any size.
        cycles: The most restarts of the Krylov method in one correction.
    """

    onward: Any
    start: np.ndarray
    classes: CommunicatingClasses
    clock: np.ndarray | None = None
    banded: bool = False
    cycles: int = 12

    def long_run(self, leaving: Any) -> np.ndarray:
        if self.clock is None:
            return self._stationary(leaving, self.onward, self.start, lambda: leaving @ self.onward)
        embedded = EmbeddedChain(leaving @ self.onward, self.clock)
        return embedded.long_run(self.start, self._stationary)

    def _stationary(
        self, leaving: Any, onward: Any, start: np.ndarray, product: Callable[[], Any]
    ) -> np.ndarray:
        is_matrix, shares = sparse.issparse(onward), None
        if is_matrix and not self.banded:
            shares = iterative_methods.long_run(leaving, onward, start)
        if shares is None and is_matrix and (self.banded or len(start) <= MOST_DENSE_STATES):
            band, entries = band_of(product())
            shares = band.long_run(entries, start)
        # A link with a deadline that gets this far all but splits, and a Krylov method may settle wrongly.
        if shares is None and not (is_matrix and self.clock is None):
            shares = iterative_methods.slow_long_run(leaving, onward, start)
        if shares is None:
            raise SolverError(
                "the policy's chain mixes too slowly to be iterated, as when arrivals are all but certain, "
                "and is too large to solve directly; use simulate"
            )
        return shares

    def correct(self, leaving: Any, residual: np.ndarray, damping: float) -> tuple[float, np.ndarray, bool]:
        """As `Chain.correct`, and whether it converged. The certificate judges a step that did not."""
        is_matrix, preconditioner = sparse.issparse(self.onward), None
        if self.clock is not None:
            embedded = EmbeddedChain(leaving @ self.onward, self.clock)
            if self.banded or embedded.is_small:
                return *embedded.correct(self.start, self.classes, residual, damping), True
            preconditioner = embedded.gauss_seidel(damping)
        rtol = 1e-9 if is_matrix else 1e-5  # an operator's products cost far more
        mean, change, settled = iterative_methods.correct(
            leaving, self.onward, self.classes, residual, damping, self.cycles, rtol, preconditioner
        )
        if settled or not is_matrix or len(residual) > MOST_DENSE_STATES:
            return mean, change, settled
        band, entries = band_of(leaving @ self.onward)
        return *band.correct(entries, self.start, residual, damping, self.classes), True
