"""A link's rule as Python lists, which one environment indexes several times faster than arrays."""

from typing import NamedTuple

import numpy as np

from delaypower.envs.model.dynamics import Dynamics


class Row(NamedTuple):
    state: int
    queue: int
    sent: list[int]  # by request
    after: list[tuple[int, int, int]]  # by packets that leave: the state left, in phase 0; its room; expired
    seen: np.ndarray
    masks: list[np.ndarray]  # by the highest rate within the peak power


class Rows(dict[int, Row]):
    """A state's row is made when it is first visited, since most never are."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics

    def __missing__(self, state: int) -> Row:
        dynamics, states = self.dynamics, self.dynamics.states
        left, mask = dynamics.left[state], dynamics.allowed[state].astype(np.int8)
        after = np.column_stack([left - states.phase[left], states.room[left], dynamics.expired[state]])
        caps = range(len(mask))
        masks = [mask * (dynamics.rates <= cap) for cap in caps] if dynamics.has_peak else [mask] * len(caps)
        sent, queue = dynamics.sent[state].tolist(), int(states.queue[state])
        self[state] = Row(state, queue, sent, list(map(tuple, after.tolist())), states.seen[state], masks)
        return self[state]
