"""Numbering a link's states: by arithmetic on a full grid or from a list of the reachable, then by mode."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from delaypower.common.rows import RowIndex, ragged
from delaypower.envs.model.layouts import ONE_MODE, Layout, a_slot_later, reachable, without_oldest
from delaypower.envs.model.states import States


class GridStates(States):
    """Every combination, with the phase running fastest, then the newest packets, and the oldest slowest.

    One more new packet therefore always adds `phases` to the number, and with neither a deadline nor
    phases the number is the queue length. In a post-decision state, the packets have already aged.
    """

    def __init__(self, layout: Layout) -> None:
        self._before = np.cumsum(layout.ways()[:-1], axis=1).astype(np.intp)
        backlogs = np.zeros((1, 0), np.int32)
        for _ in range(layout.ages):
            older, newer = ragged(
                np.minimum(layout.longest - backlogs.sum(axis=1), layout.most_of_an_age) + 1
            )
            backlogs = np.column_stack([newer.astype(np.int32), backlogs[older]])
        phase = np.tile(np.arange(layout.phases), len(backlogs))
        super().__init__(layout, np.repeat(backlogs, layout.phases, axis=0), phase)
        self.room = np.minimum(layout.buffer - self.queue, layout.most_of_an_age - self.packets[:, 0])
        self.newest = np.unique(self.queue, return_index=True)[1]

    def index(self, packets: np.ndarray, phase: Any) -> np.ndarray:
        number, room = 0, self.longest
        for age in reversed(range(self.layout.ages)):
            number = number + self._before[age][room] - self._before[age][room - packets[..., age]]
            room = room - packets[..., age]
        return number * self.phases + phase

    def after(self, removed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from_oldest = np.maximum(np.cumsum(self.packets[:, ::-1], axis=1) - removed[:, None], 0)
        kept = np.diff(from_oldest, axis=1, prepend=0)[:, ::-1]
        if self.layout.deadline is None:
            return self.index(kept, self.phase), np.zeros(self.count, np.intp)
        return self.index(np.pad(kept[:, :-1], ((0, 0), (1, 0))), self.phase), kept[:, -1]

    def following(self, left: Any, admitted: Any, phase: Any) -> np.ndarray:
        if self.phases == 1:
            return left + admitted
        return left + admitted * self.phases + (phase - self.phase.take(left))

    def holding(self, queue: Any, phase: Any) -> np.ndarray:
        return self.newest[queue] + phase

    def at_random(self, phase: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.integers(self.count // self.phases, size=len(phase)) * self.phases + phase

    @cached_property
    def fuller(self) -> np.ndarray:
        return self.all + self.phases * (self.room > 0)


class ReachableStates(States):
    """Those that an empty queue can reach, by phase. A post-decision state's packets have yet to age."""

    def __init__(self, layout: Layout) -> None:
        self._listed = RowIndex(reachable(layout))
        rows = self._listed.rows
        super().__init__(layout, rows[:, 1:], rows[:, 0].astype(np.intp))
        self._shorter = self.index(without_oldest(self.packets), self.phase)
        unexpired = self.after(np.zeros(self.count, np.intp))[0]
        self.room = layout.buffer - self.queue[unexpired]
        self._first_of_phase = self.phase.searchsorted(np.arange(self.phases + 1))

        by_age = np.argsort(self.packets @ np.arange(layout.ages), kind="stable")
        self.newest = by_age[np.unique(self.queue[by_age], return_index=True)[1]]
        self._holding = np.full((self.longest + 1, self.phases), -1)
        self._holding[self.queue[by_age[::-1]], self.phase[by_age[::-1]]] = by_age[::-1]

        # A ragged table of next states: by post-decision state, then next phase, then packets admitted.
        assert layout.support is not None
        widths = np.zeros((self.phases, self.phases), np.intp)
        for phase, successors in enumerate(layout.support.successors):
            widths[phase, successors] = [layout.support.counts[each][-1] + 1 for each in successors]
        self._turn = np.cumsum(widths, axis=1) - widths
        lengths = widths.sum(axis=1)[self.phase] * (unexpired == self.all)
        self._row = (np.cumsum(lengths) - lengths)[unexpired]
        self._next = np.zeros(lengths.sum(), np.intp)
        left = np.flatnonzero(lengths)
        for block in np.array_split(left, 1 + len(self._next) * layout.ages // 10_000_000):
            source, admitted, later = a_slot_later(layout, rows[block])
            self._next[self._place(block[source], admitted, later[:, 0])] = self._listed.find(later)

    def index(self, packets: np.ndarray, phase: Any) -> np.ndarray:
        phases = np.broadcast_to(phase, packets.shape[:-1])[..., None]
        return self._listed.find(np.concatenate([phases, packets], axis=-1))

    def after(self, removed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        expired, left = np.maximum(self.packets[:, -1] - removed, 0), self.all
        for gone in range(int((removed + expired).max())):
            left = np.where(removed + expired > gone, self._shorter[left], left)
        return left, expired

    def following(self, left: Any, admitted: Any, phase: Any) -> np.ndarray:
        return self._next.take(self._place(left, admitted, 0 if phase is None else phase))

    def holding(self, queue: Any, phase: Any) -> np.ndarray:
        return self._holding[queue, phase]

    def at_random(self, phase: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.integers(self._first_of_phase[phase], self._first_of_phase[phase + 1])

    @cached_property
    def fuller(self) -> np.ndarray:
        packets = self.packets.copy()
        packets[self.all, (packets > 0).argmax(axis=1)] += 1
        fuller = np.where(self.queue > 0, self.index(packets, self.phase), self.holding(1, self.phase))
        return np.where(fuller < 0, self.all, fuller)

    def _place(self, left: Any, admitted: Any, phase: Any) -> np.ndarray:
        return self._row[left] + self._turn[self.phase[left], phase] + admitted


class StatesInModes(States):
    """Every state of the packets and the phase, in every mode. Only `Dynamics` changes the mode."""

    def __init__(self, layout: Layout) -> None:
        self._plain, modes = states_of(replace(layout, modes=ONE_MODE)), len(layout.modes)
        super().__init__(layout, self._plain.packets.repeat(modes, axis=0), self._plain.phase.repeat(modes))
        self.room, self.newest = self._plain.room.repeat(modes), self._plain.newest * modes

    def index(self, packets: np.ndarray, phase: Any) -> np.ndarray:
        return self._in_mode(self._plain.index(packets, phase), 0)

    def after(self, removed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_mode = [self._plain.after(each) for each in removed.reshape(-1, self.modes).T]
        left, expired = np.stack(by_mode, axis=2).reshape(2, -1)
        return self._in_mode(left, self.mode), expired

    def following(self, left: Any, admitted: Any, phase: Any) -> np.ndarray:
        plain, mode = np.divmod(left, self.modes)
        return self._plain.following(plain, admitted, phase) * self.modes + mode

    def holding(self, queue: Any, phase: Any) -> np.ndarray:
        return self._in_mode(self._plain.holding(queue, phase), 0)

    def at_random(self, phase: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._in_mode(self._plain.at_random(phase, rng), rng.integers(self.modes, size=len(phase)))

    @cached_property
    def fuller(self) -> np.ndarray:
        return self._in_mode(self._plain.fuller.repeat(self.modes), self.mode)

    def _read_states(self, values: np.ndarray) -> np.ndarray | None:
        plain, mode = self._plain._read_states(values[..., :-1]), values[..., -1]
        if plain is None or not np.isin(mode, np.arange(self.modes)).all():
            return None
        return self._in_mode(plain, mode.astype(np.intp))

    def _in_mode(self, plain: np.ndarray, mode: Any) -> np.ndarray:
        return np.where(plain < 0, -1, plain * self.modes + mode)


def states_of(layout: Layout) -> States:
    if len(layout.modes) > 1:
        return StatesInModes(layout)
    return GridStates(layout) if layout.support is None else ReachableStates(layout)
