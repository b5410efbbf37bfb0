"""Gains from uniform draws, quickly: SciPy's own quantiles can take a hundred times as long as a slot."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from delaypower.envs.channels.gain_laws import Law
from delaypower.envs.channels.lookup import Lookup, each_of

PRECISION = 1e-10  # relative, far finer than float32
WIDEST_LOGIT = 14.0


class Quantiles:
    """One table by share serves the bulk. The steep tails go to a second, by the share's logit."""

    def __init__(self, laws: Sequence[Law]) -> None:
        self._exact, self._by_share = [law.quantile for law in laws], None
        if laws[0].is_slow:
            self._by_logit = Lookup(
                [partial(_at_logit, law) for law in laws], -WIDEST_LOGIT, WIDEST_LOGIT, PRECISION
            )
            tails = [partial(self._in_tail, band) for band in range(len(laws))]
            self._by_share = Lookup(tails, 0.0, 1.0, PRECISION, elsewhere=self._in_tails)

    def __call__(self, shares: np.ndarray, bands: np.ndarray | None) -> np.ndarray:
        return (
            each_of(self._exact, shares, bands) if self._by_share is None else self._by_share(shares, bands)
        )

    def _in_tail(self, band: int, shares: np.ndarray) -> np.ndarray:
        return self._in_tails(shares, np.full(shares.shape, band))

    def _in_tails(self, shares: np.ndarray, bands: np.ndarray | None) -> np.ndarray:
        return self._by_logit(np.log(np.maximum(shares, 1e-300) / np.maximum(1 - shares, 1e-300)), bands)


def _at_logit(law: Law, logit: np.ndarray) -> np.ndarray:
    return law.quantile(1 / (1 + np.exp(-logit)))
