"""What happens along one axis of a cell's joint state between two slots: arrivals, phases and bands."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator
from scipy.special import binom

from delaypower.baselines.chains.chain import chain_of
from delaypower.common.rows import ragged
from delaypower.envs.model.axes import Alike, Axis, InStep


def onward_along(axis: Axis) -> Any:
    """The matrix, or an operator for it, from each post-decision state of the axis to its next state."""
    if isinstance(axis, Alike):
        return _binomial_arrivals(axis)
    if len(axis.users) == 1:
        return chain_of(axis.users[0].link).onward
    source, chance, pairs = np.arange(axis.size), np.ones(axis.size), axis.pairs
    for member, user in enumerate(axis.users):
        own = chain_of(user.link).onward
        row, place = ragged(np.diff(own.indptr)[pairs[member]])
        source, pairs = source[row], pairs[:, row]
        entry = own.indptr[pairs[member]] + place
        chance, pairs[member] = chance[row] * own.data[entry], own.indices[entry]
    return sparse.csr_array((chance, (source, axis.index(pairs))), (axis.size, axis.size))


def moves_along(axis: Axis) -> int:
    """An upper bound on the entries of `onward_along`, found without building it."""
    if isinstance(axis, InStep):
        return axis.over_the_cycle([np.diff(chain_of(user.link).onward.indptr) for user in axis.users])
    batches = np.count_nonzero(axis.users[0].arrivals[0, 1 : axis.users[0].buffer]) + 1
    return axis.size * (len(axis.members) + len(axis.seats)) * int(batches) if isinstance(axis, Alike) else 0


def start_along(axis: Axis, onward: Any) -> np.ndarray:
    """The axis's distribution after a reset. Alike users are all empty before their first arrivals."""
    if isinstance(axis, Alike):
        return onward.T @ np.eye(1, axis.size)[0]
    return np.prod(
        [user.start.ravel()[pair] for user, pair in zip(axis.users, axis.pairs, strict=True)], axis=0
    )


def _binomial_arrivals(axis: Alike) -> Any:
    """A product of sparse moves, which is never formed."""
    moves = [_binomial_move(axis, *each) for each in _batches(axis)]

    def apply(given: np.ndarray, transposed: bool) -> np.ndarray:
        table = np.array(given, order="C")
        for touched, matrix in moves if transposed else moves[::-1]:
            table[touched] = (matrix.T if transposed else matrix) @ table[touched]
        return table

    forward, backward = (lambda given: apply(given, False)), (lambda given: apply(given, True))
    return LinearOperator((axis.size, axis.size), forward, backward, forward, float, backward)


def _batches(axis: Alike) -> Iterator[tuple[int, int, float]]:
    """From and to which own state users move, and the chance for one that no larger batch has moved.

    The longest queues come first, so that nobody moves twice.
    """
    own = chain_of(axis.users[0].link).onward
    for source in reversed(range(own.shape[0])):
        entries = slice(*own.indptr[source : source + 2])
        order = own.indices[entries].argsort()
        targets, chances = own.indices[entries][order], own.data[entries][order]
        for target, chance in zip(targets[::-1], (chances / chances.cumsum())[::-1], strict=True):
            if target != source:
                yield source, int(target), float(chance)


def _binomial_move(axis: Alike, source: int, target: int, chance: float) -> tuple[np.ndarray, Any]:
    """The states that it touches, and its matrix among those."""
    there = (axis.counts * (axis.pairs == source)).sum(axis=0)
    held = np.flatnonzero(there)
    row, moved = ragged(there[held] + 1)
    state = held[row]
    stayed, pairs = there[state] - moved, axis.pairs[:, state]
    counts = np.vstack([axis.counts[:, state] * (pairs != source), stayed, moved])
    following = axis.rank(np.vstack([pairs, np.full((2, len(state)), [[source], [target]])]), counts)
    chances = binom(there[state], moved) * chance**moved * (1 - chance) ** stayed
    touched = np.flatnonzero(np.bincount(following, minlength=axis.size))
    still = touched[there[touched] == 0]
    ends = tuple(touched.searchsorted(np.append(each, still)).astype(np.int32) for each in (state, following))
    return touched, sparse.csr_array((np.append(chances, np.ones(len(still))), ends), (len(touched),) * 2)
