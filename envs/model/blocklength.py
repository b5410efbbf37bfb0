"""A link's energy table from its radio's figures."""

import math

import numpy as np

from delaypower.common import limits
from delaypower.common.checks import number, whole
from delaypower.common.errors import InputError


def blocklength_energy(max_rate: int, *, bits: float, uses: float, error_rate: float) -> list[float]:
    """A link's `energy`: the signal-to-noise ratio needed to send 0 … `max_rate` packets in one block.

    By the normal approximation, a block of n complex channel uses at the ratio x carries
    n log2(1 + x) - sqrt(n V) Q⁻¹(error_rate) log2(e) + log2(n) / 2 bits, with V = 1 - (1 + x)⁻².

    Args:
        bits: The size of a packet.
        uses: Complex channel uses in a slot: about its length times the bandwidth.
        error_rate: The probability that a block fails. Give the link the same one.

    Example:
        >>> [round(snr, 1) for snr in dp.blocklength_energy(max_rate=2, bits=256, uses=180, error_rate=1e-5)]
        [0.0, 2.6, 8.7]
    """
    from scipy.optimize import brentq
    from scipy.special import ndtri

    max_rate = whole("max_rate", max_rate, least=1, most=limits.RATE)
    bits, uses = number("bits", bits, strict=True), number("uses", uses, least=1)
    if number("error_rate", error_rate, strict=True) > 0.5:
        raise InputError(f"error_rate: must be at most 0.5, not {error_rate:g}")
    if bits <= math.log2(uses) / 2:
        raise InputError(f"bits: the approximation needs more than log2(uses) / 2, not {bits:g}")
    margin = -ndtri(error_rate) / math.sqrt(uses)
    needed = (np.arange(1, max_rate + 1) * bits * math.log(2) - math.log(uses) / 2) / uses
    if needed[-1] + margin > math.log(limits.GREATEST_PRICE):
        raise InputError(f"uses: {uses:g} cannot carry {max_rate} packets of {bits:g} bits at any sane power")

    def surplus(capacity: float, nats: float) -> float:
        return capacity - margin * math.sqrt(-math.expm1(-2 * capacity)) - nats

    capacities = [brentq(surplus, 0, 2 * (nats + margin), (nats,), xtol=1e-300) for nats in needed]
    return [0.0, *map(math.expm1, capacities)]
