"""Gain laws, reduced to what exact scoring needs: P(h > x) and E[1/h; h > x].

Upper tails are used because the costly rates are sent at high gains, where a difference of
lower tails would lose its digits.
"""

from abc import ABC, abstractmethod

import numpy as np

from delaypower.common import limits
from delaypower.common.errors import InputError


class Law(ABC):
    low: float
    high: float
    atoms: np.ndarray | None = None
    is_slow = False  # whether its quantiles are worth tabulating

    @abstractmethod
    def above(self, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P(h > gain) and E[1/h; h > gain], for any gain from 0 to infinity."""

    @abstractmethod
    def quantile(self, share: np.ndarray) -> np.ndarray:
        """The gain below which this share of slots falls."""

    @abstractmethod
    def within(self, low: float, high: float) -> "Law":
        """This law conditioned on (low, high]."""

    def below(self, gain: np.ndarray) -> np.ndarray:
        """P(h <= gain) to within 1e-12, for arrays of many gains from `low` to `high`."""
        return 1 - self.above(gain)[0]

    @property
    def mean_inverse(self) -> float:
        return float(self.above(np.zeros(1))[1][0])

    def pieces(
        self, edges: np.ndarray, low: float = 0.0, high: float = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """P and E[1/h; ·] of the pieces into which rising inner edges (last axis) cut (low, high]."""
        bounds = np.empty((*edges.shape[:-1], edges.shape[-1] + 2))
        bounds[..., 0], bounds[..., -1] = low, high
        bounds[..., 1:-1] = np.minimum(np.maximum(edges, low), high) if low or high < np.inf else edges
        tail, inverse = self.above(bounds)
        return np.maximum(tail[..., :-1] - tail[..., 1:], 0.0), inverse[..., :-1] - inverse[..., 1:]


def no_mass(low: float, high: float) -> InputError:
    return InputError(f"the law has no probability between {low:g} and {high:g}")


class UniformLaw(Law):
    def __init__(self, low: float, high: float) -> None:
        self.low, self.high = low, high

    def above(self, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gain = np.minimum(np.maximum(gain, self.low), self.high)
        rest, width = self.high - gain, self.high - self.low
        return rest / width, np.log1p(rest / gain) / width

    def quantile(self, share: np.ndarray) -> np.ndarray:
        gain = (self.high - self.low) * share
        gain += self.low
        return gain

    def within(self, low: float, high: float) -> Law:
        if max(low, self.low) >= min(high, self.high):
            raise no_mass(low, high)
        return UniformLaw(max(low, self.low), min(high, self.high))


class ExponentialLaw(Law):
    """The gain of Rayleigh fading, in closed form, since a fine grid needs hundreds of its parts."""

    def __init__(self, mean: float, low: float, high: float) -> None:
        from scipy.special import exp1

        self._mean, self.low, self.high, self._exp1 = mean, low, high, exp1
        self._share = -np.expm1((low - high) / mean)  # of the slots above `low`
        self._mass, self._beyond = np.exp(-low / mean) * self._share, exp1(high / mean)

    def above(self, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gain = np.minimum(np.maximum(gain, self.low), self.high)
        tail = -np.exp((self.low - gain) / self._mean) * np.expm1((gain - self.high) / self._mean)
        return tail / self._share, (self._exp1(gain / self._mean) - self._beyond) / (self._mass * self._mean)

    def quantile(self, share: np.ndarray) -> np.ndarray:
        return np.minimum(self.low - self._mean * np.log1p(-share * self._share), self.high)

    def within(self, low: float, high: float) -> Law:
        return ExponentialLaw(self._mean, max(low, self.low), min(high, self.high))


class AtomLaw(Law):
    """Finitely many gains. Repeated gains are merged, and those of probability zero are dropped."""

    atoms: np.ndarray

    def __init__(self, gains: np.ndarray, probs: np.ndarray) -> None:
        self.atoms, which = np.unique(gains[probs > 0], return_inverse=True)
        self.probs = np.bincount(which, probs[probs > 0]) / probs.sum()
        self.low, self.high = float(self.atoms[0]), float(self.atoms[-1])
        self._tail = np.append(np.cumsum(self.probs[::-1])[::-1], 0.0)
        inverses = np.where(self.atoms > limits.OFF, self.probs / self.atoms, 0)  # nothing is spent when off
        self._inverse = np.append(np.cumsum(inverses[::-1])[::-1], 0.0)
        self._below = np.cumsum(self.probs)[:-1]

    def above(self, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        passed = self.atoms.searchsorted(gain, side="right")
        return self._tail[passed], self._inverse[passed]

    def quantile(self, share: np.ndarray) -> np.ndarray:
        return self.atoms[self._below.searchsorted(share, side="right")]

    def within(self, low: float, high: float) -> Law:
        inside = (low < self.atoms) & (self.atoms <= high)
        if not inside.any():
            raise no_mass(low, high)
        return AtomLaw(self.atoms[inside], self.probs[inside])
