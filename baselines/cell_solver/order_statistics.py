"""Who is served, and at what rate, from the largest order statistic of the users' surpluses.

User i's best surplus G_i = max(0, max_s saving_s - power_s) rises with its own gain and depends on no
other. The maximum of independent variables has the product of their distribution functions, so user i
is served at the level t with probability dP(G_i <= t) * Π_j P(G_j <= t), over the others: an integral in
one dimension. Alike users in the same state count as one, with P(G <= t)^n.

The levels are cut wherever a user's best rate changes and at each atom. Between two cuts every
P(G <= t) is smooth. It is sampled at Gauss-Lobatto nodes and differentiated there, so that no density
is needed, and a panel is split until its polynomials have converged.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.polynomial import legendre

from delaypower.envs.actions.inversion import best_thresholds
from delaypower.envs.channels.gain_laws import Law
from delaypower.envs.model.dynamics import Dynamics
from delaypower.envs.model.sharing import Sharing

DEGREE = 10
TOLERANCE = 1e-11
NEGLIGIBLE = 1e-16
SPLIT = 0.7  # 1/gain runs out at a panel's top, so that end is the harder one
MOST_SPLITS = 60
PANELS_AT_ONCE = 1_500
ENTRIES_AT_ONCE = 400_000

_TOP = legendre.Legendre.basis(DEGREE)
_POINTS = np.concatenate([[-1], np.sort(_TOP.deriv().roots().real), [1]])
_WEIGHTS = 2 / (DEGREE * (DEGREE + 1) * _TOP(_POINTS) ** 2)
_TO_SERIES = np.linalg.inv(legendre.legvander(_POINTS, DEGREE))
_INCREMENTS = _WEIGHTS[:, None] * legendre.legval(_POINTS, legendre.legder(np.eye(DEGREE + 1))).T @ _TO_SERIES
_NODES = (_POINTS[:, None] + 1) / 2


@dataclass(frozen=True)
class Served:
    chances: np.ndarray  # [row, action]
    power: np.ndarray  # [row]: the mean power above that of silence


def serve_largest_surplus(
    sharing: Sharing, pairs: np.ndarray, savings: np.ndarray, tolerance: float, counts: np.ndarray
) -> Served:
    """For `[user, row]` pairs and their `[row, action]` savings, with the gains averaged out.

    Each user stands for as many in each row as `counts` says.
    """
    served = Served(np.zeros(savings.shape), np.zeros(len(savings)))
    bands = pairs % np.array([user.fading.bands for user in sharing.users])[:, None]
    cuts = sum(
        2 * user.max_rate if user.fading.atoms is None else len(user.fading.atoms) for user in sharing.users
    )
    step = max(ENTRIES_AT_ONCE // (cuts * len(bands)), 1)
    for first in range(0, len(savings), step):
        rows = slice(first, first + step)
        own = zip(sharing.users, sharing.spans, bands[:, rows], counts[:, rows], strict=True)
        surpluses = [
            _Surplus(
                user, span.start, band, count, np.where(count[:, None] > 0, savings[rows, span], -np.inf)
            )
            for user, span, band, count in own
            if savings[rows, span].max() > 0
        ]
        _LargestSurplus(surpluses, Served(served.chances[rows], served.power[rows]), tolerance).run()
    return served


class _Surplus:
    """One user's surplus in each row. `levels` are its cuts; with atoms, `masses` sit on them."""

    def __init__(
        self, user: Dynamics, first_action: int, band: np.ndarray, count: np.ndarray, savings: np.ndarray
    ) -> None:
        self.first_action, self.has_atoms = first_action, user.fading.atoms is not None
        self._laws, self._band = user.fading.laws, band
        self._count = None if (count == 1).all() else count
        table = user.actions
        self.energy, self.circuit = table.energy[1:] - table.energy[0], table.fixed[-1]
        self._floors = table.floors[1:]
        self.usual_power = self.energy[0] / float(self._laws[-1].quantile(np.array(0.5)))
        self._savings = savings - self.circuit
        if user.fading.atoms is not None:
            atoms = user.fading.atoms[:, None]
            powers = np.where(atoms > self._floors, self.energy / atoms + self.circuit, np.inf)
            surplus = savings[:, None, :] - powers
            self.rates, self.levels = surplus.argmax(axis=2), np.maximum(surplus.max(axis=2), 0)
            self.powers = powers[np.arange(len(atoms)), self.rates]
            self.masses = np.array([law.pieces(atoms[:-1, 0])[0] for law in self._laws])[band]
            if self._count is not None:  # the best gain among them wins
                self.masses = np.diff(self.masses.cumsum(axis=1) ** count[:, None], axis=1, prepend=0)
            return
        low, high = (
            np.array([getattr(law, end) for law in self._laws])[band, None] for end in ("low", "high")
        )
        self._low, self._high = low, high
        starts = best_thresholds(table.energy, -np.pad(self._savings, ((0, 0), (1, 0))), table.floors).clip(
            low, high
        )
        ends = np.hstack([starts[:, 1:], high])
        levels = [np.where(starts < ends, self._savings - self.energy / gain, 0) for gain in (starts, ends)]
        self.levels = np.maximum(np.hstack(levels), 0)

    def rate_at(self, row: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The best rate, less one, at the lowest gain whose surplus reaches this level."""
        savings = self._savings[row]
        reaching = np.maximum(self.energy / np.maximum(savings - level[:, None], 1e-200), self._floors)
        gain = reaching.min(axis=1, keepdims=True).clip(self._low[row], self._high[row])
        return np.where(gain >= self._floors, savings - self.energy / gain, -np.inf).argmax(axis=1)

    def at(self, row: np.ndarray, rate: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """P(surplus <= level) for `[node, row]` levels, and the power at the gain that just reaches it."""
        energy, floor = self.energy[rate], self._floors[rate]
        gain = energy / np.maximum(self._savings[row, rate] - levels, 1e-200)
        if len(self._laws) == 1:
            below = _below(self._laws[0], gain, floor)
        else:
            below, band = np.empty(gain.shape), self._band[row]
            for index, law in enumerate(self._laws):
                part = gain[:, band == index]
                below[:, band == index] = _below(law, part, floor[band == index])
                gain[:, band == index] = part
        if self._count is not None:
            below **= self._count[row]
        return below, np.divide(energy, gain, out=gain)


def _below(law: Law, gain: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """It also moves `gain` into the law's range, in place."""
    np.minimum(np.maximum(gain, np.maximum(floor, law.low), out=gain), law.high, out=gain)
    return law.below(gain)


class _LargestSurplus:
    def __init__(self, surpluses: list[_Surplus], served: Served, tolerance: float) -> None:
        self._surpluses, self._served, self._tolerance = surpluses, served, tolerance
        self._smooth = [each for each in surpluses if not each.has_atoms]

    def run(self) -> None:
        # The first user's cuts go last, so that after a stable sort it wins the ties.
        surpluses, rows = self._surpluses[::-1], len(self._served.power)
        levels = np.hstack([np.zeros((rows, 1)), *(each.levels for each in surpluses)])
        order = levels.argsort(axis=1, kind="stable")
        levels = np.take_along_axis(levels, order, axis=1)
        atoms_below, silent = self._settle_atoms(surpluses, levels, order)
        everyone, zeros = np.arange(rows), np.zeros(rows)
        for each in self._smooth:
            silent = silent * each.at(everyone, each.rate_at(everyone, zeros), zeros[None])[0][0]
        self._served.chances[:, 0] = silent
        if self._smooth:
            row, cut = np.nonzero((levels[:, 1:] > levels[:, :-1] * (1 + 1e-14)) & (atoms_below[:, :-1] > 0))
            low, high = levels[row, cut], levels[row, cut + 1]
            rates = [each.rate_at(row, (low + high) / 2) for each in self._smooth]
            self._integrate(np.array([row, *rates]), np.array([low, high, atoms_below[row, cut]]))
        # What is left of 0 by rounding would let a queue leave states that it never leaves.
        self._served.chances[self._served.chances < NEGLIGIBLE] = 0
        self._served.power[~self._served.chances[:, 1:].any(axis=1)] = 0
        self._served.chances[:] /= self._served.chances.sum(axis=1, keepdims=True)

    def _settle_atoms(
        self, surpluses: list[_Surplus], levels: np.ndarray, order: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Count the atoms' wins. Returns the chance that no atom lies above each cut, and above 0."""
        firsts = np.cumsum([1, *(each.levels.shape[1] for each in surpluses)])
        below, all_below, silent = {}, np.ones(levels.shape), np.ones(len(levels))
        for each, first in zip(surpluses, firsts, strict=False):
            if each.has_atoms:
                masses = np.zeros(levels.shape)
                masses[:, first : first + each.levels.shape[1]] = each.masses
                below[each] = np.take_along_axis(masses, order, axis=1).cumsum(axis=1), first
                all_below *= below[each][0]
                silent *= (each.masses * (each.levels == 0)).sum(axis=1)
        place = order.argsort(axis=1) if below else order
        for each, (own_below, first) in below.items():
            row, atom = np.nonzero((each.levels > 0) & (each.masses > 0))
            cut, level = place[row, first + atom], each.levels[row, atom]
            wins = each.masses[row, atom] * all_below[row, cut] / own_below[row, cut]
            for other in self._smooth:
                wins *= other.at(row, other.rate_at(row, level), level[None])[0][0]
            self._count(row, each.first_action + each.rates[row, atom], wins, wins * each.powers[row, atom])
        return all_below, silent

    def _integrate(self, places: np.ndarray, spans: np.ndarray) -> None:
        """A column for each panel: its row and each user's rate; its two ends and the atoms' chance below."""
        for splits in range(MOST_SPLITS, -1, -1):
            pieces = [
                slice(first, first + PANELS_AT_ONCE) for first in range(0, places.shape[1], PANELS_AT_ONCE)
            ]
            if not pieces:
                return
            rough = np.concatenate(
                [self._panels(places[:, each], spans[:, each], splits > 0) for each in pieces]
            )
            low, high, factor = spans[:, rough]
            middle = low + SPLIT * (high - low)
            places = np.tile(places[:, rough], 2)
            spans = np.hstack([[low, middle, factor], [middle, high, factor]])

    def _panels(self, places: np.ndarray, spans: np.ndarray, may_split: bool) -> np.ndarray:
        """Count the panels that have converged, and say which have not."""
        (row, *rates), (low, high, factor) = places, spans
        levels = low + _NODES * (high - low)
        below, powers = zip(
            *(each.at(row, rate, levels) for each, rate in zip(self._smooth, rates, strict=True)), strict=True
        )
        below = tuple(np.maximum(each, 1e-30, out=each) for each in below)
        together = reduce(np.multiply, below, factor)
        mass = together[-1] - together[0]
        error, scale = np.abs(_TO_SERIES[-2:] @ together).sum(axis=0), np.abs(mass)
        wins, spent = np.empty((2, len(below), len(row)))
        for index, each in enumerate(self._smooth):
            others, rise = together / below[index], below[index] - below[index][0]
            # A deep fade is rare but costly, so its errors count for more.
            weight = others[-1] * (1 + powers[index][0] / each.usual_power)
            error += weight * np.abs(_TO_SERIES[-2:] @ rise).sum(axis=0)
            scale += weight * np.abs(rise[-1])
            others *= _INCREMENTS @ rise
            wins[index], spent[index] = others.sum(axis=0), np.einsum("np,np->p", others, powers[index])
        # The rule's error is about the square of the polynomials' own.
        rough = may_split & (error**2 > self._tolerance * np.maximum(scale, self._tolerance))
        np.maximum(wins, 0, out=wins)
        counted = np.where(rough | (mass <= 0), 0, mass / np.maximum(wins.sum(axis=0), 1e-200))
        for each, rate, won, power in zip(self._smooth, rates, wins * counted, spent * counted, strict=True):
            self._count(row, each.first_action + rate, won, np.where(won > 0, power + won * each.circuit, 0))
        return rough

    def _count(self, row: np.ndarray, action: np.ndarray, wins: np.ndarray, power: np.ndarray) -> None:
        chances = self._served.chances
        np.add.at(chances.reshape(-1), row * chances.shape[1] + action, wins)
        np.add.at(self._served.power, row, power)
