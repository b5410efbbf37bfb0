"""A link's finite state: the packets waiting (by age, under a deadline), the traffic's phase and the mode."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from delaypower.common import limits
from delaypower.common.errors import InputError
from delaypower.envs.model.layouts import Layout


class States(ABC):
    """The states of a layout, numbered from the empty one in phase 0, with the mode running fastest.

    A **post-decision state** is what a slot leaves after sending, before the next arrivals.

    Attributes:
        packets: `[state, age]`, where age 0 arrived in this slot.
        queue, phase, mode: Those of each state.
        room: How many new packets fit when a slot has left this state.
        newest: For each queue length, a state whose packets are as new as can be.
        width: The length of an observation.
    """

    room: np.ndarray
    newest: np.ndarray

    def __init__(self, layout: Layout, packets: np.ndarray, phase: np.ndarray) -> None:
        self.layout, self.phases, self.packets, self.phase = layout, layout.phases, packets, phase
        self.count = len(packets)
        self.all, self.queue = np.arange(self.count), packets.sum(axis=1, dtype=np.intp)
        self.longest = int(self.queue.max())
        self.modes = len(layout.modes)
        self.mode = self.all % self.modes
        self.width = 1 + layout.ages + (self.phases > 1) + (self.modes > 1)
        self.are_queues = self.width == 2 and layout.support is None

    @abstractmethod
    def index(self, packets: np.ndarray, phase: Any) -> np.ndarray:
        """In mode 0. It is -1 for a state that an empty queue cannot reach, if only those are numbered."""

    @abstractmethod
    def after(self, removed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The post-decision state when each state's `removed` oldest go, and how many then expire."""

    @abstractmethod
    def following(self, left: Any, admitted: Any, phase: Any) -> np.ndarray:
        """The state in the next slot, from a post-decision state."""

    @abstractmethod
    def holding(self, queue: Any, phase: Any) -> np.ndarray:
        """The state of this phase in which so many packets are as new as can be, or -1 if there is none."""

    @abstractmethod
    def at_random(self, phase: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """For each phase, any of its states."""

    @property
    @abstractmethod
    def fuller(self) -> np.ndarray:
        """Each state with one more packet at the back of its queue, or itself if there is no such state."""

    @cached_property
    def emptier(self) -> np.ndarray:
        """The inverse of `fuller`."""
        emptier, grows = self.all.copy(), self.fuller != self.all
        emptier[self.fuller[grows]] = self.all[grows]
        return emptier

    @cached_property
    def slots_left(self) -> np.ndarray:
        """In how many more slots the oldest packet may be sent, this one included."""
        return 1 + (self.packets[:, ::-1] > 0).argmax(axis=1)

    @cached_property
    def seen(self) -> np.ndarray:
        """Each state's observation, with 0 for the gain."""
        columns = [self.queue, np.zeros(self.count), self.packets[:, 1:]]
        columns += [self.phase] * (self.phases > 1) + [self.mode] * (self.modes > 1)
        return np.ascontiguousarray(np.column_stack(columns), dtype=np.float32)

    def observe(self, state: np.ndarray, gain: np.ndarray) -> np.ndarray:
        observations = self.seen.take(state, axis=0)
        observations[..., 1] = gain
        return observations

    def read(self, observations: Any) -> tuple[np.ndarray, np.ndarray]:
        """The states and gains of raw observations, in the shape of their leading axes."""
        values = as_numbers(observations)
        if values.shape[-1:] != (self.width,):
            raise InputError(f"observation: must be {self.form} or rows of them, not of shape {values.shape}")
        gain = values[..., 1]
        state = self._read_states(values)
        if state is None or not (gain >= 0).all():
            rest = "" if self.are_queues else f", in a state that the link can have, as {self.form}"
            raise InputError(
                f"observation: needs a whole queue from 0 to {self.longest} and a gain of at least 0{rest}"
            )
        return state, np.maximum(gain, limits.OFF)

    def _read_states(self, values: np.ndarray) -> np.ndarray | None:
        if self.are_queues:  # the same checks, in a fraction of the time
            queue = values[..., 0]
            is_valid = ((queue >= 0) & (queue < self.count) & (queue == np.floor(queue))).all()
            return queue.astype(np.intp) if is_valid else None
        counts, layout = np.delete(values, 1, axis=-1), self.layout
        if not (
            (counts >= 0) & (counts <= max(self.longest, self.phases)) & (counts == np.floor(counts))
        ).all():
            return None
        packets = counts[..., : layout.ages].astype(np.intp)
        phase = counts[..., -1].astype(np.intp) if self.phases > 1 else 0
        is_valid = (packets[..., 0] <= self.longest).all() and np.all(phase < self.phases)
        packets[..., 0] -= packets[..., 1:].sum(axis=-1)
        if not is_valid or not ((packets >= 0) & (packets <= layout.most_of_an_age)).all():
            return None
        state = self.index(packets, phase)
        return state if (state >= 0).all() else None

    @property
    def form(self) -> str:
        ages = self.layout.ages
        waited = (
            ["waited 1", "…", f"waited {ages - 1}"] if ages > 4 else [f"waited {k}" for k in range(1, ages)]
        )
        rest = ["phase"] * (self.phases > 1) + ["mode"] * (self.modes > 1)
        return f"[{', '.join(['queue', 'gain', *waited, *rest])}]"

    def details(self, state: int) -> str:
        """What a state holds besides its queue length, in words."""
        waited = [f"{count} waited {age}" for age, count in enumerate(self.packets[state]) if count and age]
        ages = (waited or ["all new"]) if self.layout.ages > 1 and self.queue[state] else []
        mode = [self.layout.modes[self.mode[state]]] * (self.modes > 1)
        return ", ".join(mode + ages + [f"phase {self.phase[state]}"] * (self.phases > 1))


def as_numbers(observations: Any) -> np.ndarray:
    try:
        return np.asarray(observations, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"observation: must be numbers, not {observations!r:.60}") from None
