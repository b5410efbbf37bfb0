"""Rayleigh fading at a given speed, by Clarke's model: as a Markov channel, or as a trace.

The power gains of two slots are a bivariate exponential with correlation J0(2π · doppler · slot)².
Integrating it over pairs of bands holds at any speed, whereas the usual level-crossing formula needs
slow fading.
"""

from typing import Literal

import numpy as np
from scipy import fft, special, stats

from delaypower.common import limits
from delaypower.common.checks import number, whole
from delaypower.common.errors import InputError
from delaypower.envs.channels.kinds import Markov, Rayleigh

SLOWEST = 1e-5  # doppler * slot
DEFAULT_BANDS = {"probability": 8, "db": 12}
DEFAULT_LOW = {"probability": 100, "db": 10_000}  # the mean over the lower cut
OUTER_EDGES_DB = (-22.0, 5.0)  # about the mean
LEAST_FADES = 50  # Doppler periods in the transform, which set how finely it resolves the spectrum


def markov_rayleigh(
    doppler: float,
    slot: float,
    *,
    bands: int | None = None,
    mean: float = 1.0,
    low: float | None = None,
    high: float | None = None,
    spacing: Literal["probability", "db"] = "db",
) -> Markov:
    """A Rayleigh channel whose fades last as long as they do at this speed, for a link's `channel`.

    The gain's range is divided into bands, and the band follows a Markov chain. That can be solved exactly,
    but only approximates the fading. For the fading itself, use a channel of the kind "clarke".

    Args:
        doppler: The largest Doppler shift, in hertz.
        slot: The slot's length, in seconds.
        bands: By default 12, or 8 with `spacing="probability"`.
        mean: The mean gain.
        low, high: The range of the gain. By default `high` is 10 dB above `mean`, and `low` is 40 dB below
            it, or 20 dB with `spacing="probability"`.
        spacing: "db" spaces the bands' edges evenly from 22 dB below `mean` to 5 dB above. "probability"
            makes the bands equally likely, which hides how long deep fades last, and so most of the loss.

    Example:
        >>> link = dp.Link(channel=dp.markov_rayleigh(doppler=10, slot=0.001, bands=4))
        >>> len(link.channel.transitions)
        4
    """
    speed, mean = _speed(doppler, slot), number("mean", mean, strict=True)
    if not isinstance(spacing, str) or (kind := spacing.lower()) not in DEFAULT_BANDS:
        raise InputError(f'spacing: must be "probability" or "db", not {spacing!r}')
    bands = whole("bands", DEFAULT_BANDS[kind] if bands is None else bands, least=2, most=limits.BANDS)
    base = Rayleigh(
        mean=mean,
        low=mean / DEFAULT_LOW[kind] if low is None else low,
        high=mean * 10 if high is None else high,
    )
    if kind == "db":
        edges = _edges_in_decibels(base, bands)
        below = -np.expm1(-edges / mean)
    else:
        below = np.arange(1, bands) / bands
        edges = base.law().quantile(below)
    transitions = _transitions(special.j0(2 * np.pi * speed) ** 2, below)
    return Markov(base=base, edges=edges.tolist(), transitions=transitions.tolist())


def clarke_trace(
    doppler: float, slot: float, slots: int, mean: float = 1.0, seed: int | None = None
) -> np.ndarray:
    """A simulated recording of Rayleigh fading by Clarke's model: one linear gain a slot, for `replay=`.

    It filters Gaussian noise by the Doppler spectrum (the inverse DFT method), so it has none of a Markov
    channel's approximations.

    Args:
        doppler: The largest Doppler shift, in hertz.
        slot: The slot's length, in seconds.
        slots: The trace's length.
        mean: The mean gain in the long run. One trace's own mean differs a little.
        seed: The same seed gives the same trace.

    Example:
        >>> gains = dp.clarke_trace(doppler=10, slot=0.001, slots=5_000, seed=0)
        >>> gains.shape
        (5000,)
    """
    speed, mean = _speed(doppler, slot), number("mean", mean, strict=True)
    slots = whole("slots", slots, least=1, most=limits.TRACE_ROWS)
    rng = np.random.default_rng(None if seed is None else whole("seed", seed))
    size = fft.next_fast_len(max(2 * slots, round(LEAST_FADES / speed)))
    shifts = speed * np.cos(np.pi * (np.arange(size) + 0.5) / size)  # of rays from all directions alike
    spectrum = np.bincount(np.rint(shifts % 1 * size).astype(np.intp) % size, minlength=size) / size
    noise = rng.standard_normal(2 * size).view(complex)
    noise *= np.sqrt(mean * spectrum / 2)
    return np.abs(fft.ifft(noise, norm="forward", overwrite_x=True)[:slots]) ** 2


def _speed(doppler: float, slot: float) -> float:
    speed = number("doppler", doppler, strict=True) * number("slot", slot, strict=True)
    if speed < SLOWEST:
        raise InputError(
            f"doppler: doppler * slot must be at least {SLOWEST:g}, not {speed:g}; use longer slots"
        )
    return speed


def _edges_in_decibels(base: Rayleigh, bands: int) -> np.ndarray:
    """The outer bands keep at least 3 dB, however the law is cut."""
    first, last = base.mean * 10 ** (np.array(OUTER_EDGES_DB) / 10)
    first, last = max(first, 2 * base.low), min(last, base.high / 2)
    if first >= last:
        raise InputError('low, high: they leave no room for bands about the mean; give spacing="probability"')
    return np.geomspace(first, last, bands - 1)


def _transitions(correlation: float, below: np.ndarray) -> np.ndarray:
    """`below` is the share of slots under each edge. The fading is reversible, so upward moves give all."""
    # The nodes crowd towards a band's ends, where all of a slow channel's crossings happen.
    steps = np.linspace(-2.5, 2.5, 201)
    places = special.expit(np.pi * np.sinh(steps))
    weights = np.cosh(steps) * places * (1 - places)
    edges, shares = -np.log1p(-below), np.diff(below, prepend=0, append=1)
    spread = (1 - correlation) / 2
    upward = np.zeros((len(shares), len(shares)))
    for band, top in enumerate(below):
        gains, higher = -np.log1p(shares[band] * (1 - places) - top), edges[band:, None]
        reachable = np.sqrt(higher) - np.sqrt(correlation * gains) < 10 * np.sqrt(spread)
        beyond = np.zeros(reachable.shape)
        higher, gains = (np.broadcast_to(each, beyond.shape)[reachable] for each in (higher, gains))
        beyond[reachable] = stats.ncx2.sf(higher / spread, 2, correlation * gains / spread)
        upward[band, band + 1 :] = np.maximum(-np.diff(beyond @ weights / weights.sum(), append=0), 0)
    moves = upward + upward.T * shares / shares[:, None]
    return moves + np.diag(np.maximum(1 - moves.sum(axis=1), 0))
