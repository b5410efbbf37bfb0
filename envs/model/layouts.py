"""Which states a link has, within the size limits: all ages and phases, or those an empty queue can reach."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from delaypower.common import limits
from delaypower.common.errors import InputError
from delaypower.common.rows import as_keys, from_keys, ragged
from delaypower.envs.model.traffic import Periodic, Traffic

ENTRIES_AT_ONCE = 2_000_000
ONE_MODE = ("awake",)


@dataclass(frozen=True)
class Support:
    """What the traffic can do, without the probabilities: by phase, the next phases and the arrivals."""

    successors: tuple[tuple[int, ...], ...]
    counts: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, traffic: Traffic) -> Self:
        tables = traffic.moves(), traffic.table()
        return cls(*(tuple(tuple(np.flatnonzero(row).tolist()) for row in table) for table in tables))

    @property
    def is_full(self) -> bool:
        """Whether anything up to the largest arrival can come in any slot."""
        largest = max(map(max, self.counts))
        return all(len(counts) > largest for counts in self.counts)

    def outcomes(self, phases: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All that can follow each of these phases: its place among them, the next phase, the arrivals."""
        row, place = ragged(self.branches[phases])
        first = np.cumsum(self.branches) - self.branches
        phase, count = self._outcomes[first[phases][row] + place].T
        return row, phase, count

    @cached_property
    def branches(self) -> np.ndarray:
        """How many outcomes can follow each phase."""
        return np.array([sum(len(self.counts[each]) for each in after) for after in self.successors])

    @cached_property
    def _outcomes(self) -> np.ndarray:
        by_phase = [np.column_stack(np.broadcast_arrays(*own)) for own in enumerate(self.counts)]
        return np.vstack([by_phase[each] for after in self.successors for each in after])


@dataclass(frozen=True)
class Layout:
    """All that decides which states there are. Without a deadline, all packets are of one age.

    With a `support`, only the states that an empty queue can reach count. Each of them is there once for
    each of the `modes`, which are given by name.
    """

    buffer: int
    deadline: int | None
    most_of_an_age: int
    phases: int
    support: Support | None = None
    modes: tuple[str, ...] = ONE_MODE

    @property
    def ages(self) -> int:
        return self.deadline or 1

    @property
    def longest(self) -> int:
        return min(self.buffer, self.ages * self.most_of_an_age)

    def ways(self, enough: float = np.inf) -> np.ndarray:
        """`[ages, room]`: the ways for so many ages to hold at most `room`. It stops past `enough`."""
        rows = [np.ones(self.longest + 1)]
        while len(rows) <= self.ages and rows[-1][-1] <= enough:
            running = np.cumsum(rows[-1])
            rows.append(running - np.pad(running, (self.most_of_an_age + 1, 0))[: len(running)])
        return np.array(rows)


@lru_cache(maxsize=8)
def reachable(layout: Layout) -> np.ndarray:
    """Rows of a phase and then the packets by age, from a breadth-first search.

    Its two moves are that the oldest packet leaves, and that a slot passes in which none expires. So the
    states do not depend on the rates, and what a slot leaves is a state too. The search stops soon after
    it passes the limits, which the caller then finds exceeded.
    """
    assert layout.support is not None
    kind, width = np.dtype(np.uint16), 1 + layout.ages
    most = min(limits.DEADLINE_STATES, limits.TABLE_ENTRIES // layout.ages)
    at_once = max(ENTRIES_AT_ONCE // (width * int(layout.support.branches.max())), 1)
    found = as_keys(np.pad(np.arange(layout.phases)[:, None], ((0, 0), (0, layout.ages))), kind).tolist()
    known, done = set(found), 0

    def as_rows(keys: list[bytes]) -> np.ndarray:
        return from_keys(np.frombuffer(b"".join(keys), f"V{width * kind.itemsize}"), kind)

    while done < len(found) <= most:
        rows = as_rows(found[done : done + at_once])
        done += len(rows)
        shorter = np.column_stack([rows[:, 0], without_oldest(rows[:, 1:])])
        later = a_slot_later(layout, rows[rows[:, -1] == 0])[2]
        new = set(as_keys(np.vstack([shorter, later]), kind).tolist()) - known
        known |= new
        found += new
    return as_rows(found)


def without_oldest(packets: np.ndarray) -> np.ndarray:
    fewer = packets.copy()
    fewer[np.arange(len(packets)), -1 - (packets[:, ::-1] > 0).argmax(axis=1)] -= packets.any(axis=1)
    return fewer


def a_slot_later(layout: Layout, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All that these rows can become if nothing leaves: the row's place, the packets admitted, the result."""
    assert layout.support is not None
    source, phase, arrived = layout.support.outcomes(rows[:, 0])
    admitted = np.minimum(arrived, layout.buffer - rows[:, 1:].sum(axis=1)[source])
    later = np.empty((len(source), rows.shape[1]), np.int32)
    later[:, 0], later[:, 1], later[:, 2:] = phase, admitted, rows[source, 1:-1]
    return source, admitted, later


@lru_cache(maxsize=256)
def checked_layout(
    traffic: Traffic, buffer: int, deadline: int | None, max_rate: int, bands: int, modes: tuple[str, ...]
) -> Layout:
    """A link that is not periodic keeps the full grid while that fits, since stored policies rely on it."""
    phases, largest, is_periodic = len(traffic.laws), traffic.largest, isinstance(traffic, Periodic)
    grid = Layout(buffer, deadline, min(largest, buffer) if deadline else buffer, phases)
    if deadline is None:
        size = (buffer + 1) * bands**2 * phases ** (1 if is_periodic else 2) * (max_rate + 2 * largest + 3)
        shown = "bands^2 * period" if is_periodic else "(bands * phases)^2"
        what = f"(buffer + 1) * {shown} * (max_rate + 2 * largest arrival + 3)"
        limits.refuse_above(limits.TABLE_ENTRIES, size, f"buffer: {what}")
        limits.refuse_above(
            limits.TABLE_ENTRIES, size * len(modes) ** 2, f"sleep: (wake_slots + 1)^2 * {what}"
        )
        return replace(grid, modes=modes)

    layout, support = grid, Support.of(traffic)
    states = grid.ways(limits.DEADLINE_STATES)[-1, -1] * phases * bands * len(modes)
    size = states * (deadline + max_rate + bands * phases * (largest + 1))
    grid_fits = states <= limits.DEADLINE_STATES and size <= limits.TABLE_ENTRIES
    if (is_periodic or not grid_fits) and not support.is_full:
        layout = replace(grid, support=support)
        rows = reachable(layout)
        states, outcomes = len(rows) * bands * len(modes), support.branches[rows[:, 0]].mean()
        size = states * (deadline + max_rate + bands * outcomes)
    advice = "shorten it, or lower the buffer or the largest arrival" + " or sleep's wake_slots" * (
        len(modes) > 1
    )
    if states > limits.DEADLINE_STATES:
        raise InputError(
            f"deadline: an empty queue can reach more than the limit of {limits.DEADLINE_STATES:,} states, "
            f"counting phases{', modes' * (len(modes) > 1)} and bands; {advice}"
        )
    if size > limits.TABLE_ENTRIES:
        raise InputError(
            "deadline: states * (deadline + max_rate + bands * ways for packets to arrive) is above the "
            f"limit of {limits.TABLE_ENTRIES:,}; {advice}"
        )
    return replace(layout, modes=modes)
