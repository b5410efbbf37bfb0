"""The factors of a cell's joint state space, which is their Cartesian product.

Each factor, an **axis**, numbers the states of some users. A user is alone on its axis, unless that would
waste states: users with fixed periods can only be in certain phases together, and identical users need only
be counted, whichever of them is in which state.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from delaypower.common import limits
from delaypower.common.errors import InputError
from delaypower.common.rows import RowIndex, ragged
from delaypower.envs.model.dynamics import Dynamics
from delaypower.envs.model.traffic import Periodic


class Axis(ABC):
    """One factor, for the `users` whose indices in the cell are `members`.

    A user's own state and band, as one number, is its **pair**. Methods take pairs as `[member, row]`.

    A state of the axis is stored as a short list of (pair, count) entries, each meaning that so many members
    have that pair. A place in this list is a **seat**. Users that are not identical have one seat each, with
    a count of 1.
    """

    size: int

    def __init__(self, members: list[int], users: list[Dynamics]) -> None:
        self.members, self.users = members, [users[each] for each in members]
        self.seats = members

    @property
    @abstractmethod
    def pairs(self) -> np.ndarray:
        """`[seat, state]`: the pair on each seat."""

    @property
    def counts(self) -> np.ndarray:
        """`[seat, state]`: how many members have it."""
        return np.ones((len(self.seats), self.size), np.intp)

    def seat_of(self, pairs: np.ndarray) -> np.ndarray:
        """`[member, row]`: the place of each one's seat among `seats`."""
        return np.indices(pairs.shape)[0]

    def unseated(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Members' pairs that make up these states, and for each seat the place of a member on it."""
        pairs = self.pairs[:, states]
        return pairs, np.indices(pairs.shape)[0]

    def left_by_seat(self) -> list[np.ndarray]:
        """For each seat, `[state, rate]`: the post-decision state if one of its members sends."""
        return self.left(self.pairs)

    @abstractmethod
    def index(self, pairs: np.ndarray) -> np.ndarray: ...

    @property
    def clock(self) -> np.ndarray | None:
        """With periodic traffic, each state's place in the cycle."""
        return None

    def left(self, pairs: np.ndarray) -> list[np.ndarray]:
        """For each member, `[row, rate]`: the post-decision state if it alone sends."""
        own = [user.left_pairs[pair] for user, pair in zip(self.users, pairs, strict=True)]
        tables = []
        for member, sending in enumerate(own):
            left = np.repeat([each[:, :1] for each in own], sending.shape[1], axis=2)
            left[member] = sending
            tables.append(self.index(left))
        return tables


class Lone(Axis):
    def __init__(self, members: list[int], users: list[Dynamics]) -> None:
        super().__init__(members, users)
        self.size = self.users[0].states.count * self.users[0].fading.bands

    @property
    def pairs(self) -> np.ndarray:
        return np.arange(self.size)[None]

    def index(self, pairs: np.ndarray) -> np.ndarray:
        return pairs[0]

    @property
    def clock(self) -> np.ndarray | None:
        (user,) = self.users
        return _phases(user) if isinstance(user.link.arrivals, Periodic) and user.states.phases > 1 else None

    def left(self, pairs: np.ndarray) -> list[np.ndarray]:
        return [self.users[0].left_pairs.take(pairs[0], axis=0).take(self.users[0].actions.packets, axis=1)]


class InStep(Axis):
    """Users with whole periods and offsets. Only the phases that they have at the same time are counted."""

    def __init__(self, members: list[int], users: list[Dynamics]) -> None:
        super().__init__(members, users)
        self.size = self.cycle = math.lcm(*(user.states.phases for user in self.users))
        if self.cycle <= limits.CELL_STATES:  # otherwise it is refused anyway, and counting would take long
            self.size = self.over_the_cycle([np.ones(len(_phases(user))) for user in self.users])

    def over_the_cycle(self, figures: list[np.ndarray]) -> int:
        """The sum over its states of the product of each member's figure for its pair."""
        products = np.ones(self.cycle)
        for user, own in zip(self.users, figures, strict=True):
            products *= np.bincount(_phases(user), own)[phase_at(user, np.arange(self.cycle))]
            np.minimum(products, 1e250, out=products)
        return int(products.sum())

    @cached_property
    def _listed(self) -> RowIndex:
        rows = np.arange(self.cycle)[:, None]
        for user in self.users:
            phases, now = _phases(user), phase_at(user, rows[:, 0])
            in_order = np.argsort(phases, kind="stable")
            row, place = ragged(np.bincount(phases)[now])
            rows = np.column_stack([rows[row], in_order[phases[in_order].searchsorted(now)[row] + place]])
        listed = RowIndex(rows[:, 1:])
        self._times = np.empty(len(rows), np.intp)
        self._times[listed.find(rows[:, 1:])] = rows[:, 0]
        return listed

    @property
    def pairs(self) -> np.ndarray:
        return self._listed.rows.T.astype(np.intp)

    def index(self, pairs: np.ndarray) -> np.ndarray:
        found = self._listed.find(np.moveaxis(pairs, 0, -1))
        if (found < 0).any():
            raise InputError("observation: the users' phases are not those that the cell's offsets give")
        return found

    @property
    def clock(self) -> np.ndarray:
        return self._times[self.index(self.pairs)]


class Alike(Axis):
    """Identical users. By symmetry, a state only says how many of them are in each of a user's states.

    With more users than own states, there is a seat for each own state; otherwise, one for each user, in
    rising order. The multisets are numbered by the combinatorial number system.
    """

    def __init__(self, members: list[int], users: list[Dynamics]) -> None:
        super().__init__(members, users)
        self._own, self._count = self.users[0].states.count, len(members)
        self.size = math.comb(self._count + self._own - 1, self._count)
        self.seats, self._seats_are_states = members[: self._own], self._own <= self._count

    @cached_property
    def _listed(self) -> tuple[np.ndarray, np.ndarray]:
        # Stars and bars: rising sequences are the users' states, or else the running totals of the counts.
        length, top = (self._own - 1, self._count) if self._seats_are_states else (self._count, self._own - 1)
        rising = np.zeros((1, 1), np.intp)
        for _ in range(length):
            row, rise = ragged(top + 1 - rising[-1])
            rising = np.vstack([rising[:, row], rising[-1, row] + rise])
        if self._seats_are_states:
            pairs, counts = np.broadcast_arrays(
                np.arange(self._own)[:, None], np.diff(rising, axis=0, append=top)
            )
        else:
            pairs, counts = rising[1:], np.ones_like(rising[1:])
        order = np.argsort(self.rank(pairs, counts))
        return pairs[:, order], counts[:, order]

    @property
    def pairs(self) -> np.ndarray:
        return self._listed[0]

    @property
    def counts(self) -> np.ndarray:
        return self._listed[1]

    def rank(self, pairs: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """The state in which `counts` users hold `pairs`. Both are `[entry, row]`, in any order."""
        order = pairs.argsort(axis=0)
        pairs, counts = (np.take_along_axis(each, order, axis=0) for each in (pairs, counts))
        ends = counts.cumsum(axis=0)
        return (self._sums[pairs, ends] - self._sums[pairs, ends - counts]).sum(axis=0)

    @cached_property
    def _sums(self) -> np.ndarray:
        """`[pair, users]`: the sum of C(pair + i, i + 1) over the first so many users."""
        terms = [[math.comb(pair + i, i + 1) for i in range(self._count)] for pair in range(self._own)]
        return np.pad(np.cumsum(terms, axis=1), ((0, 0), (1, 0)))

    def index(self, pairs: np.ndarray) -> np.ndarray:
        places = np.sort(pairs, axis=0) * self._count + np.arange(self._count)[:, None]
        return np.diff(self._sums).take(places).sum(axis=0)

    def seat_of(self, pairs: np.ndarray) -> np.ndarray:
        return pairs if self._seats_are_states else pairs.argsort(axis=0).argsort(axis=0)

    def unseated(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs, counts = self.pairs[:, states], self.counts[:, states]
        everyone = np.repeat(pairs.T, counts.T.ravel()).reshape(-1, self._count).T
        return everyone, np.minimum(counts.cumsum(axis=0) - counts, self._count - 1)

    def left(self, pairs: np.ndarray) -> list[np.ndarray]:
        rows = self._left_by_seat.reshape(len(self.seats) * self.size, -1)
        return list(rows.take(self.seat_of(pairs) * self.size + self.index(pairs), axis=0))

    def left_by_seat(self) -> list[np.ndarray]:
        return list(self._left_by_seat)

    @cached_property
    def _left_by_seat(self) -> np.ndarray:
        left, pairs, counts = self.users[0].left_pairs, self.pairs, self.counts
        silent, table = left[pairs, 0], np.empty((len(self.seats), self.size, left.shape[1]), np.intp)
        for seat, own in enumerate(pairs):
            served = np.minimum(counts[seat], 1)
            apart = np.vstack([counts, served])
            apart[seat] -= served
            for rate in range(left.shape[1]):
                table[seat, :, rate] = self.rank(np.vstack([silent, left[own, rate]]), apart)
        return table


def can_be_grouped(user: Dynamics) -> bool:
    """Whether arrivals only ever add to the number of its state."""
    return user.states.phases == user.fading.bands == 1 and user.states.layout.support is None


def keeps_step(user: Dynamics) -> bool:
    """Whether its phase tells the time since the reset, modulo its period."""
    return user.link.traffic.first_phase is not None and user.traffic.cycle[0] > 1


def phase_at(user: Dynamics, slot: Any) -> Any:
    """So many slots after a reset, for a user that keeps step."""
    return (user.link.traffic.first_phase + slot) % user.states.phases


def _phases(user: Dynamics) -> np.ndarray:
    return user.states.phase.repeat(user.fading.bands)
