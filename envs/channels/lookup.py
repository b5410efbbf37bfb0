"""A slow, smooth function as a table of cubics on an even grid, which needs no search."""

from collections.abc import Callable

import numpy as np

CELLS = 4_096
_FITTED = np.linspace(0, 1, 4)
_CHECKED = np.array([0.12, 0.5, 0.88])


class Lookup:
    """Where a cell's cubic misses the tolerance, or outside the table, the function itself is called."""

    def __init__(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        first: float,
        last: float,
        rtol: float,
        atol: float,
    ) -> None:
        self._function, self._per_unit = function, CELLS / (last - first)
        self._origin = first - 1 / self._per_unit  # an empty cell at each end catches what lies outside
        places = np.arange(CELLS) + np.concatenate([_FITTED, _CHECKED])[:, None]
        fitted, checked = np.split(function(first + places / self._per_unit), [len(_FITTED)])
        cubics = np.linalg.solve(np.vander(_FITTED), fitted)
        fits = (np.abs(np.vander(_CHECKED, 4) @ cubics - checked) <= atol + rtol * np.abs(checked)).all(
            axis=0
        )
        self._cubics = np.pad(np.where(fits, cubics, np.nan), ((0, 0), (1, 1)), constant_values=np.nan)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        place = points - self._origin
        place *= self._per_unit
        cell = np.floor(place)
        place -= cell
        index = cell.astype(np.intp)
        values = self._cubics[0].take(index, mode="clip")
        for coefficients in self._cubics[1:]:
            values *= place
            values += coefficients.take(index, mode="clip", out=cell)
        if np.isnan(values.sum()):
            missing = np.isnan(values)
            values[missing] = self._function(points[missing])
        return values
