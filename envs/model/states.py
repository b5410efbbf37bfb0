"""A link's finite state: the packets waiting, by age if there is a deadline, and the traffic's phase.

States are numbered with the phase running fastest, then the newest packets, and the oldest slowest.
One more new packet therefore always adds `phases` to the number, and with neither a deadline nor
phases the number is the queue length.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from delaypower.common.errors import InputError


@dataclass(frozen=True)
class Layout:
    """All that decides which states there are. Without a deadline, all packets are of one age."""

    buffer: int
    deadline: int | None
    most_of_an_age: int
    phases: int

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


class States:
    """Every state of a layout.

    Attributes:
        packets: `[state, age]`, where age 0 arrived in this slot.
        queue, phase: Those of each state.
        room: How many more new packets each state takes.
        newest: For each queue length, the state in phase 0 whose packets are as new as can be.
        width: The length of an observation.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.phases = layout, layout.phases
        self._before = np.cumsum(layout.ways()[:-1], axis=1).astype(np.intp)
        backlogs = np.zeros((1, 0), np.int32)
        for _ in range(layout.ages):
            choices = np.minimum(layout.longest - backlogs.sum(axis=1), layout.most_of_an_age) + 1
            newer = np.arange(choices.sum()) - np.repeat(np.cumsum(choices) - choices, choices)
            backlogs = np.column_stack([newer.astype(np.int32), np.repeat(backlogs, choices, axis=0)])
        self.packets = np.repeat(backlogs, self.phases, axis=0)
        self.count = len(self.packets)
        self.all = np.arange(self.count)
        self.queue, self.phase = self.packets.sum(axis=1, dtype=np.intp), self.all % self.phases
        self.room = np.minimum(layout.buffer - self.queue, layout.most_of_an_age - self.packets[:, 0])
        self.newest = np.unique(self.queue, return_index=True)[1]
        self.width = 1 + layout.ages + (self.phases > 1)
        self.are_queues = self.width == 2

    def index(self, packets: np.ndarray, phase: Any) -> np.ndarray:
        number, room = 0, self.layout.longest
        for age in reversed(range(self.layout.ages)):
            number = number + self._before[age][room] - self._before[age][room - packets[..., age]]
            room = room - packets[..., age]
        return number * self.phases + phase

    def after(self, removed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each state leaves when its `removed` oldest go and the rest age, and how many expire."""
        from_oldest = np.maximum(np.cumsum(self.packets[:, ::-1], axis=1) - removed[:, None], 0)
        kept = np.diff(from_oldest, axis=1, prepend=0)[:, ::-1]
        if self.layout.deadline is None:
            return self.index(kept, self.phase), np.zeros(self.count, np.intp)
        return self.index(np.pad(kept[:, :-1], ((0, 0), (1, 0))), self.phase), kept[:, -1]

    @cached_property
    def seen(self) -> np.ndarray:
        """Each state's observation, with 0 for the gain."""
        columns = [self.queue, np.zeros(self.count), self.packets[:, 1:], self.phase]
        return np.ascontiguousarray(np.column_stack(columns)[:, : self.width], dtype=np.float32)

    def observe(self, state: np.ndarray, gain: np.ndarray) -> np.ndarray:
        observations = self.seen.take(state, axis=0)
        observations[..., 1] = gain
        return observations

    def read(self, observations: Any) -> tuple[np.ndarray, np.ndarray]:
        """The states and gains of raw observations, in the shape of their leading axes."""
        values = as_numbers(observations)
        if values.shape[-1:] != (self.width,):
            raise InputError(f"observation: must be {self.form} or rows of them, not of shape {values.shape}")
        if self.are_queues:  # the same checks, in a fraction of the time
            queue, gain = values[..., 0], values[..., 1]
            if ((queue >= 0) & (queue < self.count) & (queue == np.floor(queue)) & (gain > 0)).all():
                return queue.astype(np.intp), gain
        counts, gain, layout = np.delete(values, 1, axis=-1), values[..., 1], self.layout
        is_valid = ((counts >= 0) & (counts <= max(layout.longest, self.phases)) & (counts % 1 == 0)).all()
        if is_valid:
            packets = counts[..., : layout.ages].astype(np.intp)
            phase = counts[..., -1].astype(np.intp) if self.phases > 1 else 0
            is_valid = (packets[..., 0] <= layout.longest).all() and np.all(phase < self.phases)
            packets[..., 0] -= packets[..., 1:].sum(axis=-1)
            is_valid &= ((packets >= 0) & (packets <= layout.most_of_an_age)).all()
        if not is_valid or not (gain > 0).all():
            rest = "" if self.are_queues else f", in a state that the link can have, as {self.form}"
            raise InputError(
                f"observation: needs a whole queue from 0 to {layout.longest} and a gain above 0{rest}"
            )
        return self.index(packets, phase), gain

    @property
    def form(self) -> str:
        ages = self.layout.ages
        waited = (
            ["waited 1", "…", f"waited {ages - 1}"] if ages > 4 else [f"waited {k}" for k in range(1, ages)]
        )
        return f"[{', '.join(['queue', 'gain', *waited, *['phase'] * (self.phases > 1)])}]"

    def details(self, state: int) -> str:
        """What a state holds besides its queue length, in words."""
        waited = [f"{count} waited {age}" for age, count in enumerate(self.packets[state]) if count and age]
        ages = (waited or ["all new"]) if self.layout.ages > 1 and self.queue[state] else []
        return ", ".join(ages + [f"phase {self.phase[state]}"] * (self.phases > 1))


def as_numbers(observations: Any) -> np.ndarray:
    try:
        return np.asarray(observations, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"observation: must be numbers, not {observations!r:.60}") from None
