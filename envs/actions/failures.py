"""Expectations over block errors. A failed block counts as silence, which is first on the last axis."""

from typing import Any

import numpy as np


def mean_over_failures(values: np.ndarray, failure: Any) -> np.ndarray:
    """Each choice's expected value, from its value if its block gets through."""
    return (1 - failure) * values + failure * values[..., :1] if np.count_nonzero(failure) else values


def after_failures(chances: np.ndarray, failure: Any) -> np.ndarray:
    """The chances of the choices, with each failed block counted as silence."""
    if not np.count_nonzero(failure):
        return chances
    through = chances * (1 - failure)
    through[..., 0] += (chances * failure).sum(axis=-1)
    return through
