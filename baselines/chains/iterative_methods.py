"""The power method and Krylov methods, for a chain that mixes fast. Its matrix is `leaving @ onward`.

The stationary distribution comes from the power method on the lazy chain. Poisson's equation for the
relative values is solved by GCROT(m, k), as documented in `scipy.sparse.linalg.gcrotmk`.
"""

from itertools import count
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gcrotmk

from delaypower.baselines.chains.communicating_classes import CommunicatingClasses
from delaypower.common.progress import solver_progress

MOST_SLOTS = 4_000
MOST_CYCLES = 300
CHECK_EVERY = 8
LAZINESS = 0.1  # staying put now and then keeps the limit, and ends any cycling
SETTLED = 2e-14
NEGLIGIBLE = 1e-40
NOISE = 1e-15  # of the Krylov method, in one state's share


def long_run(leaving: Any, onward: Any, start: np.ndarray, floor: float = NEGLIGIBLE) -> np.ndarray | None:
    """None if it does not settle. Nothing is subtracted, so each share is accurate however small.

    Bands and phases start in their own long-run law, so it does not matter how slowly they mix.
    """
    leaving, onward, shares = leaving.T, onward.T, start
    for slot in range(1, MOST_SLOTS):
        following = onward @ (leaving @ shares)
        following /= following.sum()
        if slot % CHECK_EVERY == 0:
            if (np.abs(following - shares) <= SETTLED * shares + floor).all():
                return following
            solver_progress(f"Finding the long-run shares of {len(start):,} states, slot {slot}")
        shares = LAZINESS * shares + (1 - LAZINESS) * following
    return None


def slow_long_run(leaving: Any, onward: Any, start: np.ndarray) -> np.ndarray | None:
    """For a chain that takes hundreds of slots to mix. Shares are accurate to about 1e-12 in all.

    A Krylov method only ever adds to `start` what a slot could change, so closed classes keep their weights.
    """
    backward = onward.T, leaving.T

    def change(shares: np.ndarray) -> np.ndarray:
        return shares - backward[0] @ (backward[1] @ shares)

    system = LinearOperator((len(start), len(start)), change, dtype=float)
    shift = _gcrot(system, change(start), "long-run shares", rtol=0, atol=1e-15, maxiter=MOST_CYCLES)[0]
    shares = long_run(leaving, onward, np.maximum(start - shift, 0), floor=NOISE)
    return None if shares is None else np.where(shares > NOISE, shares, 0.0)


def correct(
    leaving: Any,
    onward: Any,
    classes: CommunicatingClasses,
    residual: np.ndarray,
    damping: float,
    cycles: int,
    rtol: float,
    preconditioner: Any,
) -> tuple[float, np.ndarray, bool]:
    """As `Chain.correct`, and whether it converged. A Krylov method is not held up by a few slow modes."""

    def apply(values: np.ndarray) -> np.ndarray:
        # The last term is the unknown mean, which also makes the system regular.
        return (1 + damping) * values - leaving @ (onward @ values) + classes.mean(values)

    level = classes.mean(residual)
    system = LinearOperator((len(residual), len(residual)), apply, dtype=float)
    with np.errstate(all="ignore"):  # a policy that splits the chain makes the system singular
        change, failed = _gcrot(
            system, residual - level, "values", rtol=rtol, atol=0, maxiter=cycles, M=preconditioner
        )
    if not np.isfinite(change).all():
        change, failed = residual - level, True
    return classes.overall(level + classes.mean(change)), change, not failed


def _gcrot(system: LinearOperator, given: np.ndarray, wanted: str, **options: Any) -> tuple[np.ndarray, Any]:
    cycles = count(1)

    def report(_: np.ndarray) -> None:
        solver_progress(f"Finding the {wanted} of {len(given):,} states, step {next(cycles)}")

    return gcrotmk(system, given, m=20, k=10, callback=report, **options)
