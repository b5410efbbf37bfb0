"""The cheapest action at every gain, when each costs `base + stake * failure(gain)`.

`base` is an action's cost if its block gets through, and `stake` is what a failure adds. The failure curves
are straight between the gains of a fine grid, and the lower envelope of those is found exactly. A coarse grid
settles most of the range, so that only the intervals in doubt are looked into.
"""

import numpy as np

STEP = 16  # fine cells in a coarse one
ENTRIES_AT_ONCE = 500_000

Found = tuple[np.ndarray, np.ndarray, np.ndarray]  # each piece's row, first gain and action


class LowerEnvelope:
    def __init__(self, gains: np.ndarray, failure: np.ndarray) -> None:
        """`failure` is `[gain, action]`. A gain is given twice where the curves jump."""
        cells = np.arange(0, len(gains) - 1, STEP)[:, None] + np.arange(STEP + 1)
        cells = np.minimum(cells, len(gains) - 1)
        self._gains, self._fine = gains[cells], failure[cells]
        self._coarse = np.vstack([self._fine[:, 0], failure[-1]])
        chords = np.linspace(self._coarse[:-1], self._coarse[1:], STEP + 1, axis=1)
        self._bulge = np.abs(self._fine - chords).max(axis=1)

    def pieces(self, base: np.ndarray, stake: np.ndarray) -> Found:
        """For `[row, action]` costs, sorted by row and gain. A row's first piece starts at 0."""
        rows, found = max(ENTRIES_AT_ONCE // self._coarse.size, 1), []
        for first in range(0, len(base), rows):
            row, start, action = self._pieces(base[first : first + rows], stake[first : first + rows])
            found.append((row + first, start, action))
        row, start, action = map(np.concatenate, zip(*found, strict=True))
        return row, start, action

    def _pieces(self, base: np.ndarray, stake: np.ndarray) -> Found:
        costs = base[:, None] + stake[:, None] * self._coarse
        best = costs.argmin(axis=2)[..., None]
        costs -= np.take_along_axis(costs, best, axis=2)
        np.put_along_axis(costs, best, np.inf, axis=2)
        # Between two gains, a cost strays from its chord by at most this.
        stray = np.abs(stake[:, None]) * self._bulge
        lead = (np.minimum(costs[:, :-1], costs[:, 1:]) - stray).min(axis=2, keepdims=True)
        in_doubt = (best[:, :-1] != best[:, 1:]) | (lead < np.take_along_axis(stray, best[:, 1:], axis=2))
        row, cell = np.nonzero(in_doubt[..., 0])

        costs = base[row, None] + stake[row, None] * self._fine[cell]
        winner = costs.argmin(axis=2)
        doubt, step = np.nonzero(winner[:, 1:] != winner[:, :-1])
        switch, share, action = _crossings(costs[doubt, step], costs[doubt, step + 1])
        low, high = (self._gains[cell[doubt], step + end][switch] for end in (0, 1))
        rows = np.arange(len(base))
        row, order = np.append(rows, row[doubt][switch]), np.append(-np.ones(len(base)), switch)
        start, action = np.append(0.0 * rows, low + share * (high - low)), np.append(best[:, 0], action)
        order = np.lexsort((order, row))  # stable, so a cell's switches stay in the order of the walk
        return row[order], start[order], action[order]


def _crossings(left: np.ndarray, right: np.ndarray) -> Found:
    """Walks along straight `[cell, action]` costs. For each switch: its cell, how far along, and to what."""
    cell, action = np.arange(len(left)), left.argmin(axis=1)
    found = [(cell[:0], np.zeros(0), action[:0])]
    reached, last = np.zeros(len(left)), action.copy()
    while len(cell):
        with np.errstate(invalid="ignore", divide="ignore"):
            before, after = (ends[cell] - ends[cell, action, None] for ends in (left, right))
            shares = np.where(after < 0, np.maximum(before / (before - after), reached[:, None]), np.inf)
        action = shares.argmin(axis=1)
        reached = shares[np.arange(len(cell)), action]
        goes_on = np.isfinite(reached)
        last[cell[goes_on]] = action[goes_on]
        cell, action, reached = cell[goes_on], action[goes_on], np.minimum(reached[goes_on], 1)
        found.append((cell, reached, action))
    # A walk that ends in a tie hands over to the action that the next cell starts from.
    tied = np.flatnonzero(last != right.argmin(axis=1))
    found.append((tied, np.ones(len(tied)), right[tied].argmin(axis=1)))
    cell, share, action = map(np.concatenate, zip(*found, strict=True))
    return cell, share, action
