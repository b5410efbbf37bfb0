"""Any continuous SciPy law, tabulated once to near machine precision.

In the depth u = log(high / h), the tail probability is fitted by polynomials on panels that are
halved until they fit. E[1/h; ·] is then the exact integral of e^u against that fit, so the two
tables describe the same law. Only `cdf` and `sf` are used: the density may jump or be unbounded.
"""

from functools import cached_property
from math import factorial
from typing import Any

import numpy as np
from scipy.interpolate import PPoly

from delaypower.common.errors import InputError
from delaypower.envs.channels.gain_laws import Law, no_mass
from delaypower.envs.channels.lookup import Lookup

DEGREE = 8
WIDEST_PANEL = 0.25
NARROWEST_PANEL = 1e-11
MOST_PANELS = 8_192
EXP_TERMS = 13  # of the series for e^v; the rest is below 1e-17 on the widest panel

# Even nodes fit a panel and odd ones check it.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 2 * DEGREE + 1))) / 2
_POWERS = _NODES[:, None] ** np.arange(1, DEGREE + 1)


class DensityLaw(Law):
    is_slow = True

    def __init__(self, frozen: Any, low: float, high: float) -> None:
        first, last = frozen.support()
        if np.isnan(first):
            raise InputError("the law's parameters are not valid")
        self._frozen = frozen
        self.low, self.high = max(low, float(first)), min(high, float(last))
        self._in_upper_half = frozen.cdf(self.low) > 0.5
        ends = np.array([self.low, self.high])
        self._levels = frozen.sf(ends) if self._in_upper_half else frozen.cdf(ends)
        self._mass = abs(self._levels[1] - self._levels[0])
        if self.low >= self.high or not self._mass > 1e-250:
            raise no_mass(low, high)
        self._depth = float(np.log1p((self.high - self.low) / self.low))
        self._tables = self._integrate(*self._fit())
        self._total = self._tables(self._depth)[0]

    def above(self, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gain = np.minimum(np.maximum(gain, self.low), self.high)
        tails = self._tables(np.log1p((self.high - gain) / gain)) / self._total
        return tails[..., 0], tails[..., 1] / self.high

    def below(self, gain: np.ndarray) -> np.ndarray:
        return self._below_by_log(np.log(gain))

    @cached_property
    def _below_by_log(self) -> Lookup:
        first, last = np.log(self.low), np.log(self.high)
        margin = 1e-13 * (1 + abs(first) + abs(last))
        return Lookup([self._below_at_log], first - margin, last + margin, rtol=0, atol=2e-12)

    def _below_at_log(self, log_gain: np.ndarray) -> np.ndarray:
        return super().below(np.exp(log_gain))

    def quantile(self, share: np.ndarray) -> np.ndarray:
        level = self._levels[0] + share * (self._levels[1] - self._levels[0])
        invert = self._frozen.isf if self._in_upper_half else self._frozen.ppf
        return np.clip(invert(level), self.low, self.high)

    def within(self, low: float, high: float) -> Law:
        return DensityLaw(self._frozen, max(low, self.low), min(high, self.high))

    def _fit(self) -> tuple[np.ndarray, np.ndarray]:
        """Panel bounds, and on each panel the coefficients of x, x², … for x from 0 to 1."""
        bounds = np.linspace(0, self._depth, int(self._depth / WIDEST_PANEL) + 2)
        while True:
            width = np.diff(bounds)
            gains = self.high * np.exp(-(bounds[:-1, None] + width[:, None] * _NODES))
            below, beyond = self._frozen.cdf(gains), self._frozen.sf(gains)
            rise = np.where(below[:, :1] < 0.5, below[:, :1] - below, beyond - beyond[:, :1]) / self._mass
            if not np.isfinite(rise).all():
                raise InputError("the law's cdf is not finite between low and high")
            coefficients = np.linalg.solve(_POWERS[2::2], rise[:, 2::2].T).T
            error = np.abs(coefficients @ _POWERS.T - rise).max(axis=1)
            allowed = 1e-13 * np.minimum(below[:, 0], beyond[:, -1]) / self._mass
            allowed += 1e-17 * gains[:, 0] / self.high
            # A misfit on a narrow panel only moves probability within it, which matters that much less.
            split = (error * np.minimum(1, 100 * width) > allowed) & (width > NARROWEST_PANEL)
            if not split.any() or len(width) > MOST_PANELS:
                break
            bounds = np.sort(np.append(bounds, (bounds[:-1] + width / 2)[split]))
        if error @ width > 1e-11:
            raise InputError("the law's cdf is too noisy between low and high to be integrated exactly")
        return bounds, coefficients

    @staticmethod
    def _integrate(bounds: np.ndarray, coefficients: np.ndarray) -> PPoly:
        orders = np.arange(1, DEGREE + 1)
        density = (coefficients * orders / np.diff(bounds)[:, None] ** orders).T
        slopes = np.zeros((DEGREE + EXP_TERMS - 1, len(coefficients), 2))
        slopes[:DEGREE, :, 0] = density
        for term in range(EXP_TERMS):
            slopes[term : term + DEGREE, :, 1] += density * np.exp(bounds[:-1]) / factorial(term)
        return PPoly(slopes[::-1], bounds).antiderivative()
