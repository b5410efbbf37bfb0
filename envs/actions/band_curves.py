"""The error curves within one band of gains: their integrals, and the cheapest action at each gain."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from delaypower.common import limits
from delaypower.envs.actions import polynomials
from delaypower.envs.actions.lower_envelope import LowerEnvelope
from delaypower.envs.channels.gain_laws import Law

# How far a curve may stray from the straight lines of the search. The cost of that is about its square.
STRAY = 4e-6
WIDEST_CELL = 0.1  # in the logarithm of the gain
PROBES = 8  # of the curvature, in each panel


class StepCurves:
    """For curves that are constant between `tops`, as with discrete gains or a sharp SNR threshold."""

    def __init__(self, law: Law, tops: np.ndarray, failure: Callable[[np.ndarray], np.ndarray]) -> None:
        self._law, self._tops, self._failure = law, tops, failure(tops)
        self._tails = law.above(tops)[0]
        by_step = law.pieces(tops[:-1])[0][:, None] * self._failure
        self._above = np.pad(np.cumsum(by_step[:0:-1], axis=0)[::-1], ((0, 1), (0, 0)))
        self.envelope = LowerEnvelope(np.append(0, tops.repeat(2)[:-1]), self._failure.repeat(2, axis=0))

    def failures_above(self, gain: np.ndarray, action: np.ndarray) -> np.ndarray:
        step = self._tops[:-1].searchsorted(gain, side="right")
        within = np.maximum(self._law.above(gain)[0] - self._tails[step], 0)
        return self._above[step, action] + within * self._failure[step, action]


class SmoothCurves:
    """`curves` are polynomials in the depth, minus the logarithm of the gain."""

    def __init__(self, law: Law, curves: Any) -> None:
        self._law, self._curves, self._range = law, curves, -np.log([law.high, law.low])

    def failures_above(self, gain: np.ndarray, action: np.ndarray) -> np.ndarray:
        return polynomials.pick(self._integrals, -np.log(gain.clip(self._law.low, self._law.high)), action)

    @cached_property
    def _integrals(self) -> Any:
        tail = polynomials.fitted(lambda depth: self._law.above(np.exp(-depth))[0], self._range)
        return polynomials.integrals_against(self._curves, tail)

    @cached_property
    def envelope(self) -> LowerEnvelope:
        """The search for the cheapest action, on a grid of gains that is finest where a curve bends.

        It is finer still where a failure is very rare or nearly certain, since a large drop penalty
        multiplies any error there.
        """
        breaks = np.unique(self._curves.x.clip(*self._range))
        depths = np.append(np.linspace(breaks[:-1], breaks[1:], PROBES, endpoint=False).T, breaks[-1])
        failure = self._curves(depths).clip(0, 1)
        allowed = 8 * STRAY * np.sqrt(np.minimum(failure, 1 - failure) + 1e-8)
        bends = np.abs(self._curves(depths, 2)) + np.abs(self._curves(depths, 1))
        density = np.maximum(np.sqrt(bends / allowed).max(axis=1), 1 / WIDEST_CELL)
        counts = np.append(0, np.cumsum(np.maximum(density[1:], density[:-1]) * np.diff(depths)))
        what = (
            "bler_scale_db: curves this sharp need too fine a search; leave it out for exact steps. Its size"
        )
        limits.refuse_above(limits.TABLE_ENTRIES, counts[-1] * failure.shape[1], what)
        depths = np.interp(np.linspace(counts[-1], 0, int(counts[-1]) + 2), counts, depths)
        # Rounding must not make a curve rise, or actions that tie would take turns.
        return LowerEnvelope(np.exp(-depths), np.minimum.accumulate(self._curves(depths).clip(0, 1)))
