"""Cycles that keep step. Strictly periodic phases or bands stay for ever as they were aligned at the start.

Each alignment is then a problem of its own, with its own mean cost. Most links have just one.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from delaypower.envs.model.dynamics import Dynamics


class Alignments:
    """Its methods give a figure for each state, that of its alignment, or one number if there is only one."""

    def __init__(self, users: Sequence[Dynamics], pairs: np.ndarray, start: np.ndarray) -> None:
        periods, positions = [], []
        for user, pair in zip(users, pairs, strict=True):
            state, band = np.divmod(pair, user.fading.bands)
            for chain, place in ((user.traffic, user.states.phase[state]), (user.fading.chain, band)):
                period, position = chain.cycle()
                periods.append(period)
                positions.append(position[place])
        self._start, self._labels = start, None
        if math.prod(periods) > math.lcm(*periods):
            cycles = [
                (period, position) for period, position in zip(periods, positions, strict=True) if period > 1
            ]
            labels = np.full(len(start), math.prod(periods))
            for shift in range(math.lcm(*periods)):
                moved = np.ravel_multi_index(
                    [each + shift for _, each in cycles], [each for each, _ in cycles], "wrap"
                )
                labels = np.minimum(labels, moved)
            self._labels = np.unique(labels, return_inverse=True)[1]

    def mean(self, values: np.ndarray, weights: np.ndarray | None = None) -> Any:
        """Weighted by the reset distribution, unless others are given."""
        weights = self._start if weights is None else weights
        if self._labels is None:
            return weights @ values / weights.sum()
        return (np.bincount(self._labels, weights * values) / np.bincount(self._labels, weights))[
            self._labels
        ]

    def least(self, values: np.ndarray) -> Any:
        if self._labels is None:
            return values.min()
        lowest = np.full(self._labels.max() + 1, np.inf)
        np.minimum.at(lowest, self._labels, values)
        return lowest[self._labels]

    def overall(self, figures: Any) -> float:
        return float(figures if self._labels is None else self._start @ figures)
