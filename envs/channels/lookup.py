"""Slow, smooth functions as tables of cubics on an even grid, which needs no search."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

CELLS = 4_096
_FITTED = np.linspace(0, 1, 4)
_CHECKED = np.array([0.12, 0.5, 0.88])


Function = Callable[[np.ndarray], np.ndarray]


def each_of(functions: Sequence[Function], points: np.ndarray, which: np.ndarray | None) -> np.ndarray:
    """Evaluates each point by the function whose index is its entry of `which`."""
    if which is None:
        return functions[0](points)
    values = np.empty(points.size)
    for index, function in enumerate(functions):
        if (here := np.flatnonzero(which == index)).size:
            values[here] = function(points.take(here))
    return values.reshape(points.shape)


class Lookup:
    """Where a cubic misses the tolerance, or outside the table, `elsewhere` or the function itself is
    called.
    """

    def __init__(
        self,
        functions: Sequence[Function],
        first: float,
        last: float,
        rtol: float,
        atol: float = 0.0,
        elsewhere: Callable[[np.ndarray, np.ndarray | None], np.ndarray] | None = None,
    ) -> None:
        self._elsewhere = elsewhere or partial(each_of, functions)
        self._first, self._per_unit, tables = first, CELLS / (last - first), []
        self._is_for_shares = (first, last) == (0, 1)  # which never lie outside
        places = np.arange(CELLS) + np.concatenate([_FITTED, _CHECKED])[:, None]
        for function in functions:
            fitted, checked = np.split(function(first + places / self._per_unit), [len(_FITTED)])
            cubics = np.linalg.solve(np.vander(_FITTED), fitted)
            fits = (np.abs(np.vander(_CHECKED, 4) @ cubics - checked) <= atol + rtol * np.abs(checked)).all(
                axis=0
            )
            # The empty cell at the end also catches, as cell -1 of the next function, what lies before it.
            tables.append(np.pad(np.where(fits, cubics, np.nan), ((0, 0), (0, 1)), constant_values=np.nan))
        self._cubics = np.hstack(tables)

    def __call__(self, points: np.ndarray, which: np.ndarray | None = None) -> np.ndarray:
        place = (
            points * CELLS
            if self._is_for_shares
            else ((points - self._first) * self._per_unit).clip(-1, CELLS)
        )
        cell = np.floor(place)
        place -= cell
        index = cell.astype(np.intp)
        if which is not None:
            index += which * (CELLS + 1)
        values = self._cubics[0].take(index, mode="wrap")
        for coefficients in self._cubics[1:]:
            values *= place
            values += coefficients.take(index, mode="wrap", out=cell)
        if (missing := np.flatnonzero(np.isnan(values))).size:
            values.put(
                missing, self._elsewhere(points.take(missing), None if which is None else which.take(missing))
            )
        return values
