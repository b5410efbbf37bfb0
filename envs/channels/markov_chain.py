"""A small Markov chain that no action affects: a channel's bands, or the phases of the traffic."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from delaypower.common.checks import check_rows
from delaypower.common.errors import InputError

Matrix = Sequence[Sequence[float]]
FEW_LEVELS = 48


def check_transitions(transitions: Matrix, what: str) -> None:
    check_rows("transitions", transitions)
    size = len(transitions)
    reaches = np.linalg.matrix_power((np.array(transitions) > 0) | np.eye(size, dtype=bool), size)
    if not reaches.all():
        source, target = np.argwhere(~reaches)[0]
        raise InputError(
            f"transitions: each {what} must lead to every other, but {source} never reaches {target}"
        )


class MarkovChain:
    def __init__(self, transitions: Matrix | np.ndarray) -> None:
        self.transitions = np.array(transitions) / np.sum(transitions, axis=1, keepdims=True)
        self.stationary = _stationary(self.transitions)

    @cached_property
    def _next(self) -> "Outcomes":
        return Outcomes(np.cumsum(self.transitions, axis=1)[:, :-1])

    @cached_property
    def cycle(self) -> tuple[int, np.ndarray]:
        """Its period, and each state's position in the cycle."""
        depth, reached = np.zeros(len(self.transitions), int), np.arange(len(self.transitions)) == 0
        newest = reached
        while not reached.all():
            depth += ~reached
            newest = self.transitions[newest].any(axis=0) & ~reached
            reached = reached | newest
        source, target = np.nonzero(self.transitions)
        period = int(np.gcd.reduce(depth[source] + 1 - depth[target]))
        return period, depth % period

    def first(self, rng: np.random.Generator, copies: int) -> np.ndarray:
        return np.cumsum(self.stationary)[:-1].searchsorted(rng.random(copies), side="right")

    def walk(self, last: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """The chain's states after `last`, in the shape of `uniforms`: [slot, copy]."""
        return self._next.chained(last, uniforms)


class Outcomes:
    """Inverse-CDF sampling from discrete distributions, each a row of `cumulative` probabilities."""

    def __init__(self, cumulative: np.ndarray) -> None:
        # A draw is first ranked among all rows' levels, which needs no row, and then looked up.
        self._levels = np.unique(cumulative[(cumulative > 0) & (cumulative < 1)])
        self._table = np.array(
            [row.searchsorted(np.append(0, self._levels), side="right") for row in cumulative]
        )
        self._ranks_are_outcomes = np.array_equal(self._table, [np.arange(self._table.shape[1])])

    def of(self, rows: np.ndarray | None, uniforms: np.ndarray) -> np.ndarray:
        """A sample for each uniform draw, from the distribution in its entry of `rows`, or the only one."""
        ranks = self._ranks(uniforms)
        if rows is not None:
            ranks += rows * self._table.shape[1]
        return ranks if self._ranks_are_outcomes else self._table.take(ranks)

    def chained(self, last: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """A Markov chain's path: each sample picks the distribution of the next."""
        path = self._ranks(uniforms)
        if len(last) == 1:  # plain Python is far quicker than arrays of one element
            rows, here = self._rows, int(last[0])
            return np.array([here := rows[here][rank] for rank in path[:, 0].tolist()])[:, None]
        for ranks in path:
            ranks += last * self._table.shape[1]
            last = ranks[:] = self._table.take(ranks)
        return path

    @cached_property
    def _rows(self) -> list[list[int]]:
        return self._table.tolist()

    def _ranks(self, uniforms: np.ndarray) -> np.ndarray:
        if len(self._levels) > FEW_LEVELS:
            return self._levels.searchsorted(uniforms, side="right")
        # Comparing with every level beats a binary search, whose branches are random.
        counts = np.zeros(uniforms.shape, dtype=np.uint8)
        for level in self._levels.tolist():
            counts += (uniforms >= level).view(np.uint8)
        return counts.astype(np.intp)


def _stationary(transitions: np.ndarray) -> np.ndarray:
    """By state reduction, which subtracts nothing and so stays exact for very slow chains."""
    reduced = transitions.copy()
    for last in range(len(reduced) - 1, 0, -1):
        reduced[:last, last] /= reduced[last, :last].sum()
        sources = np.flatnonzero(reduced[:last, last])
        reduced[sources, :last] += np.outer(reduced[sources, last], reduced[last, :last])
    weights = np.ones(len(reduced))
    for place in range(1, len(reduced)):
        weights[place] = weights[:place] @ reduced[:place, place]
    return weights / weights.sum()
