"""Rayleigh fading with any autocorrelation: the squared magnitude of a stationary complex Gaussian process.

It is an autoregressive process (Baddour and Beaulieu, 2005), which has the wanted autocorrelation exactly
over its memory, and continues it beyond. Each block of samples is drawn from its law given those before it,
so a start needs no warm-up and there are no seams. A slow, band-limited process is drawn only every `stride`
slots, and Wiener interpolation fills in the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from delaypower.envs.channels.processes import Block, Process

BLOCK = 32  # samples drawn at once
WINDOW = 24  # samples from which a slot is interpolated
LOADING = 1e-11  # white noise, without which a band-limited process has no Cholesky factor


@dataclass(frozen=True)
class Recipe:
    """`correlation` is that of the complex amplitude, by the lag in slots. `memory` is in samples."""

    correlation: Callable[[np.ndarray], np.ndarray]
    memory: int
    stride: int = 1


@lru_cache(maxsize=64)
def _next_block(recipe: Recipe, known: int) -> tuple[np.ndarray, np.ndarray]:
    """The matrices that give a block from so many samples before it, and from white noise."""
    from scipy.linalg import solve_triangular

    factor = np.linalg.cholesky(_covariance(recipe, known + BLOCK))
    before, below = factor[:known, :known], factor[known:, :known].T
    mean = solve_triangular(before, below, trans="T", lower=True) if known else below
    return np.ascontiguousarray(mean.T), factor[known:, known:].copy()


@lru_cache(maxsize=16)
def _interpolation(recipe: Recipe) -> np.ndarray:
    """`[slot, sample]`: the weights for each slot between the two samples in the middle of a window."""
    if recipe.stride == 1:
        return np.ones((1, 1))
    lags = (np.arange(WINDOW)[:, None] - WINDOW // 2 + 1) * recipe.stride - np.arange(recipe.stride)
    return np.linalg.solve(_covariance(recipe, WINDOW), recipe.correlation(np.abs(lags))).T.copy()


def _covariance(recipe: Recipe, size: int) -> np.ndarray:
    places = np.arange(size)
    return recipe.correlation(places * recipe.stride)[np.abs(places - places[:, None])] + LOADING * np.eye(
        size
    )


class GaussianProcess(Process):
    """Its samples are `[sample, copy]`, for all the real parts and then the imaginary ones."""

    def __init__(self, recipe: Recipe, mean: float, low: float, high: float, copies: int) -> None:
        self._recipe, self._mean, self._copies, self.low, self.high = recipe, mean, copies, low, high
        self._weights = _interpolation(recipe)

    def start(self, rng: np.random.Generator, rewind: bool, unused: int) -> None:
        self._samples, self._slot = np.empty((0, 2 * self._copies)), 0  # counted from the first sample kept

    def draw(self, rng: np.random.Generator, slots: int) -> Block:
        stride, window = self._weights.shape
        forgotten = max(self._slot // stride - self._recipe.memory, 0)
        self._samples, self._slot = self._samples[forgotten:], self._slot - forgotten * stride
        end, parts = self._slot + slots, []
        self._extend(rng, (end - 1) // stride + window)
        while self._slot < end:
            first, phase = divmod(self._slot, stride)
            weights = self._weights[phase : phase + end - self._slot]
            count = (end - self._slot) // stride if len(weights) == stride else 1
            samples = self._samples[first : first + count + window - 1]
            windows = sliding_window_view(samples, window, axis=0).swapaxes(1, 2) if count > 1 else samples
            parts.append((weights @ windows if stride > 1 else samples).reshape(-1, 2, self._copies))
            self._slot += len(parts[-1])
        squares = np.square(np.concatenate(parts))
        gains = squares[:, 0] + squares[:, 1]
        gains *= self._mean / 2
        return gains.clip(self.low, self.high, out=gains), gains

    def take_back(self, slots: int, reports: np.ndarray) -> np.ndarray:
        stride, window = self._weights.shape
        self._slot -= slots
        self._samples = self._samples[: (self._slot - 1) // stride + window]
        return reports

    def _extend(self, rng: np.random.Generator, wanted: int) -> None:
        kept = len(self._samples)
        if kept >= wanted:
            return
        samples = np.empty((kept - (kept - wanted) // BLOCK * BLOCK, 2 * self._copies))
        samples[:kept] = self._samples
        for first in range(kept, len(samples), BLOCK):
            known = min(first, self._recipe.memory)
            from_before, from_noise = _next_block(self._recipe, known)
            block = np.matmul(from_before, samples[first - known : first], out=samples[first : first + BLOCK])
            block += from_noise @ rng.standard_normal(block.shape)
        self._samples = samples
