"""The gain process: bands that follow a Markov chain, each with its own law.

An i.i.d. channel is the case of one band, so nothing downstream tells the two apart.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from delaypower.common import limits
from delaypower.envs.channels.gain_laws import Law
from delaypower.envs.channels.markov_chain import MarkovChain, Matrix
from delaypower.envs.channels.quantiles import Quantiles


class Fading:
    """A channel as the solvers and environments read it: a gain distribution for each band, and their chain.

    `low` is the least gain above 0. `atoms` are a discrete channel's gains, with `limits.OFF` for a gain of
    0, or None for a continuous one. `shown` has the bands that a user knows of: it is the channel itself,
    unless they are a solver's grid.
    """

    def __init__(
        self, base: Law, edges: Sequence[float] = (), transitions: Matrix | np.ndarray = ((1.0,),)
    ) -> None:
        self.low, self.high, self.atoms = base.low, base.high, base.atoms
        self.shown, self.can_be_off = self, base.low == limits.OFF
        if self.atoms is not None:
            self._between = np.sqrt(self.atoms[:-1] * self.atoms[1:])
            if self.can_be_off:
                self.low, self._between[0] = float(self.atoms[1]), self.atoms[1] / 2
        self.laws = [base.within(*ends) for ends in pairwise([0, *edges, np.inf])] if edges else [base]
        self.bands = len(self.laws)
        self.edges = self.settle(np.array(edges, dtype=float))
        self.chain = MarkovChain(transitions)
        self.transitions, self.stationary = self.chain.transitions, self.chain.stationary
        self.mean_inverse = float(self.stationary @ [law.mean_inverse for law in self.laws])

    def settle(self, edges: np.ndarray) -> np.ndarray:
        """Equivalent thresholds, moved midway between atoms so that rounding cannot take one across."""
        if self.atoms is None:
            return edges
        cuts = np.concatenate([[0.0], self._between, [np.inf]])
        return cuts[self.atoms.searchsorted(edges, side="right")]

    def band_of(self, gain: np.ndarray) -> np.ndarray:
        return self.edges.searchsorted(gain)

    def unrounded(self, gain: np.ndarray) -> np.ndarray:
        """Observed gains, with each atom restored from float32, so that ties fall as they do in scoring."""
        if self.atoms is None:
            return gain
        nearest = self.atoms[self._between.searchsorted(gain)]
        return np.where(np.abs(gain - nearest) <= 2e-7 * nearest, nearest, gain)

    def masses(self, edges: np.ndarray) -> np.ndarray:
        """Each piece's probability within its band, for edges that include the bands'."""
        return np.sum([law.pieces(edges)[0] for law in self.laws], axis=0)

    def share_below(self, gain: np.ndarray) -> np.ndarray:
        """The long-run share of slots with at most this gain."""
        return 1 - np.tensordot(self.stationary, [law.above(gain)[0] for law in self.laws], axes=1)

    def spread(self, points: int) -> np.ndarray:
        """Rising gains that cover the channel: its atoms, or half by probability and half by decibels."""
        if self.atoms is not None:
            return self.atoms
        shares = np.linspace(0, 1, max(points // (2 * self.shown.bands), 2))
        by_decibels = np.geomspace(self.low, self.high, points // 2)
        return np.unique(np.concatenate([by_decibels, *(law.quantile(shares) for law in self.shown.laws)]))

    def gains_at(self, shares: np.ndarray, bands: np.ndarray) -> np.ndarray:
        """The gains below which these shares of their bands lie."""
        return self._quantiles(shares, bands if self.bands > 1 else None)

    @cached_property
    def _quantiles(self) -> Quantiles:
        return Quantiles(self.laws)
