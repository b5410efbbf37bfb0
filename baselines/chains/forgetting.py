"""Iterative methods for a chain that soon forgets its start. Its matrix is `leaving @ onward`."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

MOST_SLOTS = 4_000
CHECK_EVERY = 8
LAZINESS = 0.1  # staying put now and then keeps the limit, and ends any cycling
SETTLED = 2e-14
NEGLIGIBLE = 1e-40


def long_run(leaving: Any, onward: Any, start: np.ndarray) -> np.ndarray | None:
    """None if it does not settle. Nothing is subtracted, so each share is accurate however small.

    Bands and phases start in their own long-run law, so it does not matter how slowly they mix.
    """
    leaving, onward, shares = leaving.T, onward.T, start
    for slot in range(1, MOST_SLOTS):
        following = onward @ (leaving @ shares)
        following /= following.sum()
        if slot % CHECK_EVERY == 0 and (np.abs(following - shares) <= SETTLED * shares + NEGLIGIBLE).all():
            return following
        shares = LAZINESS * shares + (1 - LAZINESS) * following
    return None


def correct(
    leaving: Any, onward: Any, start: np.ndarray, residual: np.ndarray, damping: float
) -> tuple[float, np.ndarray, bool]:
    """As `Chain.correct`, and whether it converged. GMRES is not held up by a few slow modes."""

    def apply(values: np.ndarray) -> np.ndarray:
        # The last term is the unknown mean, which also makes the system regular.
        return (1 + damping) * values - leaving @ (onward @ values) + start @ values

    level = float(start @ residual)
    system = LinearOperator((len(start), len(start)), apply, dtype=float)
    change, failed = gmres(system, residual - level, rtol=1e-9, restart=40, maxiter=8)
    return level + float(start @ change), change, not failed
