"""A Markov channel for Rayleigh fading at a given speed.

In Clarke's model the power gains of two slots are a bivariate exponential with correlation
J0(2π · doppler · slot)². Integrating it over pairs of bands holds at any speed, whereas the usual
level-crossing formula needs slow fading.
"""

import numpy as np
from scipy import special, stats

from delaypower.common import limits
from delaypower.common.checks import number, whole
from delaypower.common.errors import InputError
from delaypower.envs.channels.kinds import Markov, Rayleigh

SLOWEST = 1e-5  # doppler * slot


def markov_rayleigh(
    doppler: float,
    slot: float,
    *,
    bands: int = 8,
    mean: float = 1.0,
    low: float | None = None,
    high: float | None = None,
) -> Markov:
    """Equally likely bands of a Rayleigh channel, for a link's `channel`.

    Args:
        doppler: The largest Doppler shift, in hertz.
        slot: The slot's length, in seconds.
        low, high: Where the law is cut; by default 20 dB below and 10 dB above `mean`.
    """
    speed = number("doppler", doppler, strict=True) * number("slot", slot, strict=True)
    bands, mean = whole("bands", bands, least=2, most=limits.BANDS), number("mean", mean, strict=True)
    if speed < SLOWEST:
        raise InputError(
            f"doppler: doppler * slot must be at least {SLOWEST:g}, not {speed:g}; use longer slots"
        )
    base = Rayleigh(
        mean=mean, low=mean / 100 if low is None else low, high=mean * 10 if high is None else high
    )
    edges = base.law().quantile(np.arange(1, bands) / bands)
    transitions = _transitions(special.j0(2 * np.pi * speed) ** 2, bands)
    return Markov(base=base, edges=edges.tolist(), transitions=transitions.tolist())


def _transitions(correlation: float, bands: int) -> np.ndarray:
    """Symmetric, since the fading is reversible and the bands are equally likely."""
    # The nodes crowd towards a band's ends, where all of a slow channel's crossings happen.
    steps = np.linspace(-2.5, 2.5, 201)
    places = special.expit(np.pi * np.sinh(steps))
    weights = np.cosh(steps) * places * (1 - places)
    edges = -np.log1p(-np.arange(1, bands) / bands)
    spread = (1 - correlation) / 2
    upward = np.zeros((bands, bands))
    for band in range(bands - 1):
        gains, higher = -np.log1p(-(band + places) / bands), edges[band:, None]
        reachable = np.sqrt(higher) - np.sqrt(correlation * gains) < 10 * np.sqrt(spread)
        beyond = np.zeros(reachable.shape)
        higher, gains = (np.broadcast_to(each, beyond.shape)[reachable] for each in (higher, gains))
        beyond[reachable] = stats.ncx2.sf(higher / spread, 2, correlation * gains / spread)
        upward[band, band + 1 :] = np.maximum(-np.diff(beyond @ weights / weights.sum(), append=0), 0)
    moves = upward + upward.T
    return moves + np.diag(1 - moves.sum(axis=1))
