"""From measured gains to a channel: their own distribution, and how they move between bands."""

import warnings
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from delaypower.common import limits
from delaypower.common.checks import whole
from delaypower.envs.channels.kinds import CLOSEST_GAINS, Channel, Discrete, Markov
from delaypower.envs.model.draws import as_gains

MOST_ATOMS = 256
LEAST_VISITS = 5
STRONG_CORRELATION = 0.5
FEW_CHANGES = 30


def fit_channel(gains: Any, *, bands: int = 1) -> Channel:
    """The empirical law of linear `gains`: i.i.d., or Markov over about equally likely `bands`.

    More than 256 distinct gains are grouped, each group at its harmonic mean, which keeps the mean
    energy of sending. A NaN, or a row that `read_trace` skipped, is a gap: no move is counted across it.
    """
    bands = whole("bands", bands, least=1, most=limits.BANDS)
    values, follows = _readings(gains)
    group = _groups(values)
    visits = np.bincount(group)
    # Relative to one member, so that a group of equal gains keeps that gain exactly.
    member = np.empty(len(visits))
    member[group] = values
    atoms = member * (visits / np.bincount(group, member[group] / values))
    base = Discrete(gains=atoms.tolist(), probs=(visits / len(values)).tolist())
    tops = _band_tops(visits, bands)
    if len(tops) + 1 < bands:
        warnings.warn(f"bands: the gains fill only {len(tops) + 1} of {bands} bands", stacklevel=2)
    if not len(tops):
        correlation = _lag_correlation(np.log(values), follows)
        if abs(correlation) > STRONG_CORRELATION:
            warnings.warn(
                f"neighbouring gains are strongly correlated ({correlation:.2f}), which an i.i.d. fit "
                "ignores; fit a Markov channel with 2 or more bands",
                stacklevel=2,
            )
        return base
    band = tops.searchsorted(group)
    moves = np.zeros((len(tops) + 1,) * 2)
    np.add.at(moves, (band[:-1][follows], band[1:][follows]), 1)
    if (changes := moves.sum() - moves.trace()) < FEW_CHANGES:
        warnings.warn(
            f"bands: the band changes only {changes:.0f} times, so the transitions are rough", stacklevel=2
        )
    moves = _balanced(moves)
    edges = np.sqrt(atoms[tops] * atoms[tops + 1])
    return Markov(base=base, edges=edges, transitions=moves / moves.sum(axis=1, keepdims=True))


def _lag_correlation(levels: np.ndarray, follows: np.ndarray) -> float:
    before, after = levels[:-1][follows], levels[1:][follows]
    if len(before) < 10 or np.ptp(before) == 0 or np.ptp(after) == 0:
        return 0.0
    return float(np.corrcoef(before, after)[0, 1])


def _readings(gains: Any) -> tuple[np.ndarray, np.ndarray]:
    """The gains without NaN, and for each but the first whether it directly follows the one before."""
    values = as_gains("gains", gains, allow_nan=True)
    rows = np.arange(len(values))
    rows += np.searchsorted(getattr(gains, "gaps", ()), rows, side="right")
    known = ~np.isnan(values)
    return as_gains("gains", values[known]), np.diff(rows[known]) == 1


def _groups(values: np.ndarray) -> np.ndarray:
    """Each gain's group, numbered upwards. Equal gains share one."""
    distinct, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    starts = np.ones(len(distinct), dtype=bool)
    if len(distinct) > MOST_ATOMS:
        # Even steps in share plus level: the rare deep fades, which cost the most, stay apart.
        levels = np.log(distinct / distinct[0])
        place = np.cumsum(counts) / len(values) + levels / levels[-1]
        starts[1:] = np.diff(np.floor(place * (MOST_ATOMS - 1) / 2)) > 0
    group = np.cumsum(starts) - 1
    # Observations are float32, and must tell the groups apart.
    means = np.bincount(group, counts) / np.bincount(group, counts / distinct)
    apart = np.append(False, means[1:] > means[:-1] * (1 + 2 * CLOSEST_GAINS))
    return np.cumsum(apart)[group][which]


def _band_tops(visits: np.ndarray, bands: int) -> np.ndarray:
    """The last group of each band but the highest. A heavy tie takes one band; the rest share the others."""
    below, tops, taken = np.cumsum(visits), [], 0
    for remaining in range(bands, 1, -1):
        possible = np.flatnonzero((below - taken >= LEAST_VISITS) & (below[-1] - below >= LEAST_VISITS))
        if not possible.size:
            break
        # Leave a cut for each band still to come, if there are enough.
        possible = possible[: max(len(possible) - remaining + 2, 1)]
        top = possible[np.abs(below[possible] - taken - (below[-1] - taken) / remaining).argmin()]
        tops.append(top)
        taken = below[top]
    return np.array(tops, dtype=np.intp)


def _balanced(moves: np.ndarray) -> np.ndarray:
    """Add the few moves that the log's ends and gaps hide, so that each band is left as often as entered.

    The chain then spends the observed time in each band, and a band entered once is no trap.
    """
    moves = moves.copy()
    for band in range(len(moves) - 1):
        lower, upper = slice(band + 1), slice(band + 1, None)
        surplus = moves[lower, upper].sum() - moves[upper, lower].sum()
        moves[(band + 1, band) if surplus > 0 else (band, band + 1)] += abs(surplus)
    for band in range(len(moves) - 1):
        parts = connected_components(moves, directed=False)[1]
        if parts[band] != parts[band + 1]:
            moves[band, band + 1] = moves[band + 1, band] = 1
    return moves
