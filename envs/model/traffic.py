"""Arrival laws for a link's `arrivals`: the probabilities of 0, 1, 2, … packets in a slot."""

import numpy as np

from delaypower.common import limits
from delaypower.common.checks import number, whole
from delaypower.common.errors import InputError

POISSON_TAIL = 1e-9


def bernoulli_arrivals(probability: float, packets: int = 1) -> list[float]:
    """`packets` packets with this probability, and otherwise none."""
    probability = number("probability", probability, strict=True)
    if probability > 1:
        raise InputError(f"probability: must be at most 1, not {probability:g}")
    return [
        1 - probability,
        *[0.0] * (whole("packets", packets, least=1, most=limits.BURST) - 1),
        probability,
    ]


def poisson_arrivals(mean: float, most: int | None = None) -> list[float]:
    """Poisson arrivals in which any burst above `most` counts as `most`, which lowers the mean.

    By default that happens in fewer than one slot in a billion.
    """
    from scipy.stats import poisson

    law = poisson(number("mean", mean, strict=True))
    if most is None:
        limits.refuse_above(limits.BURST, mean, "mean: the number of packets a slot")
        most = max(int(law.isf(POISSON_TAIL)), 1)
        limits.refuse_above(limits.BURST, most, "mean: the largest burst")
    most = whole("most", most, least=1, most=limits.BURST)
    return [*law.pmf(np.arange(most)).tolist(), float(law.sf(most - 1))]
