"""Policies that are piecewise constant in the gain, as arrays with a row for each state.

A **piece** is an interval of gains with one action. Its ends are **edges**.
"""

from typing import NamedTuple

import numpy as np

from delaypower.common import limits


class Pieces(NamedTuple):
    """In each `[state, band]`, `actions[..., k]` is taken at gains in (edges[..., k - 1], edges[..., k]]."""

    edges: np.ndarray
    actions: np.ndarray


def observed(gain: np.ndarray) -> np.ndarray:
    """As an agent sees it, in float32."""
    return np.minimum(gain, np.finfo(np.float32).max).astype(np.float32)


def sort_keys(row: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Complex numbers sort by real and then imaginary part, so one search serves all rows."""
    return row + 1j * observed(gain).astype(float)


def merge_pieces(edges: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop empty pieces and join neighbours of equal rate."""
    bounds = np.empty((len(edges), edges.shape[1] + 2))
    bounds[:, 0], bounds[:, 1:-1], bounds[:, -1] = 0.0, edges, np.inf
    row, piece = np.nonzero(bounds[:, 1:] > bounds[:, :-1])
    rate = rates[row, piece]
    begins = np.ones(len(row), dtype=bool)
    begins[1:] = (row[1:] != row[:-1]) | (rate[1:] != rate[:-1])
    return pack_pieces(row[begins], bounds[row, piece][begins], rate[begins])


def pack_pieces(row: np.ndarray, start: np.ndarray, rate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Padded edges and rates from a flat list of pieces, sorted by row and then by their start."""
    place = np.arange(len(row)) - row.searchsorted(row)
    shape = (int(row[-1]) + 1, int(place.max()) + 1)
    limits.refuse_above(limits.TABLE_ENTRIES, shape[0] * shape[1], "policy: rows * pieces")
    starts, rates = np.full(shape, np.inf), np.zeros(shape, dtype=np.intp)
    starts[row, place], rates[row, place] = start, rate
    return starts[:, 1:], rates
