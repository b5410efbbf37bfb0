"""A radio's error curves from measured block error rates."""

from collections.abc import Mapping
from itertools import pairwise
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from delaypower.common import limits
from delaypower.common.checks import whole
from delaypower.common.errors import InputError
from delaypower.envs.actions.error_curves import TEN_PERCENT

TOLERATED, TOLERATED_DB = 0.1, 1.0
CHECKED_RATES = (0.1, 0.01)
WIDTHS_DB = (0.01, 10.0)  # those that a link takes
MOST_DB = 300


class RadioKeys(TypedDict):
    max_rate: int
    energy: list[float]
    bler_scale_db: list[float]


def fit_bler(curves: Mapping[int, tuple[ArrayLike, ArrayLike]]) -> RadioKeys:
    """A link's `max_rate`, `energy` and `bler_scale_db`, from measured block error rates.

    It fits the link's logistic error curve to each measured one by least squares. It refuses a fit that is
    off by more than 0.1 at any point, or by more than 1 dB at an error rate of 10% or 1%. The link also needs
    `powers` and `overflow="drop"`.

    Args:
        curves: For a number of packets in a block, the SNRs in dB and the block error rates at them,
            measured without fading.
            A number that has no curve takes that of the next larger one.

    Example:
        >>> keys = dp.fit_bler({2: ([8, 9, 10], [0.9, 0.5, 0.1])})
        >>> link = dp.Link(**keys, powers=[1, 4], overflow="drop", drop_penalty=5)
        >>> [round(snr, 3) for snr in link.energy]
        [0.0, 10.0, 10.0]
    """
    if not isinstance(curves, Mapping) or not curves:
        raise InputError(f"curves: must be a dict such as {{packets: (snr_db, bler)}}, not {curves!r:.60}")
    given = {whole("curves: a number of packets", k, least=1, most=limits.RATE): curves[k] for k in curves}
    fits = {packets: _fit(f"curves[{packets}]", given[packets]) for packets in sorted(given)}
    for (fewer, (low, _)), (more, (high, _)) in pairwise(fits.items()):
        if high < low:
            raise InputError(
                f"curves: {more} packets need {high:.4g} dB, which is less than the {low:.4g} dB of {fewer}; "
                f"check the keys, or leave out curves[{fewer}], which then takes the better curve"
            )
    rates = [fits[min(k for k in fits if k >= rate)] for rate in range(1, max(fits) + 1)]
    return {
        "max_rate": len(rates),
        "energy": [0.0, *(10 ** (need_db / 10) for need_db, _ in rates)],
        "bler_scale_db": [width for _, width in rates],
    }


def _fit(name: str, curve: tuple[ArrayLike, ArrayLike]) -> tuple[float, float]:
    """The SNR at which one block in ten fails, and the curve's width, both in dB."""
    from scipy.optimize import least_squares
    from scipy.special import expit

    snr, bler = _points(name, curve)
    if not bler.min() <= 0.1 <= bler.max():
        raise InputError(f"{name}: the error rates do not cross 10%; add points on both sides of it")

    def misses(guess: np.ndarray) -> np.ndarray:
        middle, width = guess
        return expit((middle - snr) / width) - bler

    # The slope vanishes far from the fall, so start at the step that fits best, with several widths.
    step = np.cumsum(bler - 0.5)[:-1].argmax()
    bounds = (-MOST_DB, WIDTHS_DB[0]), (MOST_DB, WIDTHS_DB[1])
    tries = [
        least_squares(misses, (snr[step : step + 2].mean(), width), bounds=bounds, gtol=1e-15)
        for width in (0.05, 0.5, 5)
    ]
    best = min(tries, key=lambda each: each.cost)
    middle, width = best.x.tolist()
    if miss := _miss(snr, bler, middle, width):
        raise InputError(
            f"{name}: the link's error curve does not fit these points: {miss}. Give the curve without "
            "fading, which the link's channel adds. Or keep only the points from just above 10% down to 1%, "
            "and give any error floor as the link's error_rate"
        )
    return middle + width * float(TEN_PERCENT), width


def _miss(snr: np.ndarray, bler: np.ndarray, middle: float, width: float) -> str:
    """Where the fit is too far off. Least squares hardly sees the tail, in which a link works."""
    from scipy.special import expit, logit

    misses = np.abs(expit((middle - snr) / width) - bler)
    if misses.max() > TOLERATED:
        return f"it is off by {misses.max():.2f} at {snr[misses.argmax()]:g} dB"
    odds = logit(bler)
    for rate in CHECKED_RATES:
        fitted = middle - width * logit(rate)
        # Next to a rate of 0 or 1 the interpolation is infinite, and tells nothing.
        before, after = np.interp([fitted - TOLERATED_DB, fitted + TOLERATED_DB], snr, odds, np.nan, np.nan)
        is_early = -np.inf < before < logit(rate) or (bler[snr < fitted - TOLERATED_DB] < rate).any()
        is_late = np.inf > after > logit(rate) or (bler[snr > fitted + TOLERATED_DB] > rate).any()
        if is_early or is_late:
            return f"it reaches {rate:.0%} at {fitted:.2f} dB, over {TOLERATED_DB:g} dB from where they do"
    return ""


def _points(name: str, curve: tuple[ArrayLike, ArrayLike]) -> np.ndarray:
    """The SNRs in rising order, and their error rates."""
    try:
        snr, bler = points = np.array(curve, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 2:
        raise InputError(f"{name}: must be (snr_db, bler), two lists of numbers of the same length")
    if (wrong := snr[~(np.abs(snr) <= MOST_DB)]).size:
        raise InputError(f"{name}: an SNR must lie within {MOST_DB} dB of 0, but one is {wrong[0]:g}")
    if (wrong := bler[~((bler >= 0) & (bler <= 1))]).size:
        raise InputError(f"{name}: an error rate is a share from 0 to 1, but one is {wrong[0]:g}")
    if len(set(snr)) < 2 or not np.ptp(bler) or np.cov(points)[0, 1] >= 0:
        raise InputError(f"{name}: needs error rates at two or more SNRs, which fall as the SNR rises")
    return points[:, snr.argsort()]
