"""The randomness that no action affects: arrivals and gains, drawn in blocks."""

from typing import Any

import numpy as np

from delaypower.common import limits
from delaypower.common.errors import InputError
from delaypower.envs.model.dynamics import Dynamics

BLOCK_DRAWS = 1_024
BLOCK_SLOTS = 8
MOST_DRAWS = 8_192  # larger blocks go back to the system when freed, and fault in again
FEW_COUNTS = 24


def as_gains(name: str, gains: Any, *, allow_nan: bool = False) -> np.ndarray:
    """A recorded sequence as a plain array of valid linear gains."""
    try:
        values = np.array(gains, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: must be a sequence of linear gains, such as read_trace returns") from None
    if values.ndim != 1 or not values.size:
        raise InputError(f"{name}: must be a non-empty 1-D sequence of gains, not of shape {values.shape}")
    invalid = ~(
        (values >= limits.LEAST_GAIN) & (values <= limits.GREATEST_GAIN) | allow_nan & np.isnan(values)
    )
    if invalid.any():
        raise InputError(
            f"{name}: gains are linear, not decibels, and above 0, but one is {values[invalid][0]:g}"
        )
    return values


class Draws:
    """Arrivals and gains for `copies` independent links, or gains from a recording that they share."""

    def __init__(self, dynamics: Dynamics, copies: int, replay: Any = None) -> None:
        self._fading, self._copies = dynamics.fading, copies
        self._cumulative = np.cumsum(dynamics.arrivals)[:-1]
        self._slots = max(BLOCK_DRAWS // copies, min(BLOCK_SLOTS, 1 + MOST_DRAWS // copies))
        self._replay = None if replay is None else as_gains("replay", replay)
        self._position = 0
        self.low, self.high = self._fading.low, self._fading.high
        if self._replay is not None:
            self.low, self.high = min(self.low, self._replay.min()), max(self.high, self._replay.max())

    def restart(self, rng: np.random.Generator, *, rewind: bool, unused: int) -> None:
        """Begin an episode. A recording goes on at the first of the last block's `unused` slots."""
        self._rng = rng
        self._position = 0 if rewind else self._position - unused
        self.bands = self._fading.first_bands(rng, self._copies)

    def block(self) -> tuple[np.ndarray, np.ndarray]:
        """The next arrivals and gains, each of shape (slots, copies)."""
        arrivals = self._count(self._rng.random((self._slots, self._copies)))
        if self._replay is None:
            gains = self._fading.draw(self._rng, self.bands, self._slots)
            if self._fading.bands > 1:
                self.bands = self._fading.band_of(gains[-1])
            return arrivals, gains
        played = self._replay[(self._position + np.arange(self._slots)) % len(self._replay)]
        self._position += self._slots
        return arrivals, np.broadcast_to(played[:, None], arrivals.shape)

    def _count(self, uniforms: np.ndarray) -> np.ndarray:
        if len(self._cumulative) > FEW_COUNTS:
            return self._cumulative.searchsorted(uniforms, side="right")
        # Comparing with every level beats a binary search, whose branches are random.
        counts = np.zeros(uniforms.shape, dtype=np.uint8)
        for level in self._cumulative:
            counts += (uniforms >= level).view(np.uint8)
        return counts
