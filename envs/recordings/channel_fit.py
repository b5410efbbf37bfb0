"""From measured gains to a channel: their own distribution, and how they move between bands."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from delaypower.common.errors import InputError
from delaypower.envs.channels.kinds import CLOSEST_GAINS, Channel, Discrete, Markov
from delaypower.envs.channels.recorded_gains import as_gains
from delaypower.envs.recordings.gain_traces import Trace

MOST_ATOMS = 256
LEAST_VISITS = 5
STRONG_CORRELATION = 0.5
FEW_CHANGES = 30


def with_gaps(gains: Any) -> np.ndarray:
    """The gains, with a NaN wherever `read_trace` skipped rows or found a hole in the times."""
    values = as_gains("gains", gains, allow_nan=True)
    if np.isnan(values).all():
        raise InputError("gains: holds no readings, only nan")
    return np.insert(values, gains.gaps, np.nan) if isinstance(gains, Trace) else values


def check_moves(rows: np.ndarray, channel: Channel) -> None:
    """Refuse a fit that says nothing of how the channel changes."""
    if np.nanmin(rows) == np.nanmax(rows):
        raise InputError(f"gains: all are {np.nanmin(rows):g}, so they are no channel's; check the column")
    if isinstance(channel, Markov):
        bands = np.where(np.isnan(rows), np.nan, np.searchsorted(channel.edges, rows))
        if not np.nansum(np.abs(np.diff(bands))):
            raise InputError(
                "bands: no move between bands was counted, since a skipped row or a hole in the times lies "
                "at each; remove the rows that hold no reading, or give --bands 1"
            )


def fit_bands(rows: np.ndarray, bands: int) -> tuple[Channel, list[str]]:
    """The channel of `with_gaps`' rows, and what to warn of."""
    known = np.flatnonzero(~np.isnan(rows))
    values, follows, doubts = rows[known], np.diff(known) == 1, []
    group = _groups(values)
    visits = np.bincount(group)
    # Relative to one member, so that a group of equal gains keeps that gain exactly.
    member = np.empty(len(visits))
    member[group] = values
    atoms = member * (visits / np.bincount(group, member[group] / values))
    base = Discrete(gains=atoms.tolist(), probs=(visits / len(values)).tolist())
    tops = _band_tops(visits, bands)
    if not len(tops):
        correlation = _lag_correlation(np.log(values), follows)
        if abs(correlation) > STRONG_CORRELATION:
            doubts.append(
                f"neighbouring gains are strongly correlated ({correlation:.2f}), which an i.i.d. fit "
                "ignores; fit a Markov channel, with more bands"
            )
        return base, doubts
    band = tops.searchsorted(group)
    moves = np.zeros((len(tops) + 1,) * 2)
    np.add.at(moves, (band[:-1][follows], band[1:][follows]), 1)
    if (changes := moves.sum() - moves.trace()) < FEW_CHANGES:
        doubts.append(f"bands: the band changes only {changes:.0f} times, so the transitions are rough")
    moves = _balanced(moves)
    edges = np.sqrt(atoms[tops] * atoms[tops + 1])
    return Markov(base=base, edges=edges, transitions=moves / moves.sum(axis=1, keepdims=True)), doubts


def _lag_correlation(levels: np.ndarray, follows: np.ndarray) -> float:
    before, after = levels[:-1][follows], levels[1:][follows]
    if len(before) < 10 or np.ptp(before) == 0 or np.ptp(after) == 0:
        return 0.0
    return float(np.corrcoef(before, after)[0, 1])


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
