"""Gain bins, for the policies that see only which bin the gain is in."""

from collections.abc import Sequence
from numbers import Real

import numpy as np

from delaypower.common import limits
from delaypower.common.checks import whole
from delaypower.common.errors import InputError
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link

BinsLike = int | Sequence[float] | np.ndarray  # a number of equal bins, or their edges


def equal_edges(link: Link, count: int) -> np.ndarray:
    fading = dynamics_of(link).fading
    return np.linspace(fading.low, fading.high, count + 1)[1:-1]


class Bins:
    """Bins cut at the band edges and the peak power's floors too. One without probability joins its
    neighbour.

    Attributes:
        edges: The inner edges.
        band: Each bin's band.
        mass: Each bin's probability within its band.
        inverse: The mean 1/gain in each bin.
        cap: The highest rate that the peak power allows in each bin.
    """

    @staticmethod
    def gain_of(inverse: np.ndarray, link: Link) -> np.ndarray:
        """The harmonic mean gains, as a discrete channel takes them."""
        fading = dynamics_of(link).fading
        return np.where(inverse * limits.OFF < 0.5, np.clip(1 / inverse, fading.low, fading.high), 0.0)

    def __init__(self, link: Link, bins: BinsLike) -> None:
        dynamics = dynamics_of(link.without_powers("a policy on bins"))
        fading, cuts = dynamics.fading, dynamics.cuts
        edges = fading.settle(_asked_edges(link, bins))
        # An edge that differs from a cut by rounding alone would leave a bin of no width.
        apart = ~np.isclose(edges[:, None], cuts, rtol=1e-9, atol=0).any(axis=1)
        edges = np.union1d(edges[apart], cuts)
        mass, inverse = np.sum([law.pieces(edges) for law in fading.laws], axis=0)
        tops, used = np.append(edges, np.inf), mass > 0
        self.band = fading.band_of(tops)[used]
        self.mass = mass[used]
        self.inverse = inverse[used] / mass[used]
        self.inverse[self.inverse == 0] = 1 / limits.OFF
        self.cap = np.broadcast_to(dynamics.actions.cap(tops[used]), self.mass.shape)
        self.edges = tops[used][:-1]
        self.edges[np.diff(self.band) > 0] = fading.edges


def _asked_edges(link: Link, bins: BinsLike) -> np.ndarray:
    if isinstance(bins, Real):
        return equal_edges(link, whole("bins", bins, least=1, most=limits.BINS))
    try:
        edges = np.array(bins, dtype=float)
    except (TypeError, ValueError):
        edges = np.array(np.nan)
    if edges.ndim != 1 or not (edges >= 0).all() or (np.diff(edges) <= 0).any():
        raise InputError(f"bins: must be a count, or gains in strictly rising order, not {bins!r:.60}")
    limits.refuse_above(limits.BINS + 1, len(edges), "bins: the number of edges")
    return edges
