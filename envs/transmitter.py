"""The engine of the single environments: one link, stepped a slot at a time.

It copies the tables of `Dynamics` into Python lists, which are faster than NumPy for one element.
"""

from dataclasses import dataclass
from itertools import repeat
from typing import Any

import gymnasium as gym
import numpy as np

from delaypower.envs.model.draws import Draws, Replay
from delaypower.envs.model.dynamics import Dynamics

NO_PACKETS = (0, 0, 0, 0, 0)


@dataclass(slots=True)
class Row:
    """All that a step needs to know about one state."""

    state: int
    queue: int
    delay: float  # the queue over the mean arrival rate
    clipped: list[list[int]]  # by cap (the highest action within the peak power), then by request
    actions: list[tuple[int, float, float, int]]  # by action: its packets, energy, fixed power and outcome
    after: list[tuple[dict[int, Any], int, int, int]]  # by outcome: the next states, room, expired, delivered
    seen: np.ndarray  # the observation, with 0 for the gain
    masks: list[np.ndarray]  # by cap


class Transmitter:
    """A link's present state. A slot is `send` and then `next_slot`.

    Attributes:
        row, gain: Its state in this slot, and the gain that it sees.
        cap: The last action that the peak power allows at that gain.
        action: The last one, after clipping.
        tally: The packets of the last slot, in the order of `BY_USER`.
    """

    row: Row

    def __init__(self, rows: "Rows", replay: Replay | None = None) -> None:
        self.dynamics = dynamics = rows.dynamics
        self.draws, self._rows = Draws(dynamics, 1, replay), rows
        self.rng: Any = NotImplemented  # no environment's generator, until the first `restart`
        self.tally = NO_PACKETS
        self._coming: list[tuple[int, float, int, Any, int]] = []  # as `Drawn`, then the peak power's cap

    def clipped(self, request: int) -> int:
        return self.row.clipped[self.cap][request]

    def send(self, request: int) -> tuple[int, float, int]:
        """The packets sent, the power spent, and the outcome: unless it sleeps, the packets delivered."""
        row = self.row
        self.action = action = row.clipped[self.cap][request]
        sent, energy, fixed, outcome = row.actions[action]
        fails = self._luck and self.dynamics.actions.fails(action, self._luck)
        return sent, energy / self.gain + fixed, 0 if fails else outcome

    def next_slot(self, outcome: int) -> int:
        """The rest of the packets age, new ones arrive, and the gain changes. Returns those dropped."""
        row = self.row
        following, room, expired, delivered = row.after[outcome]
        arrived, self.gain, phase, self._luck, self.cap = (self._coming or self._draw_ahead()).pop()
        refused = arrived - room if arrived > room else 0
        state = following[phase][arrived - refused]
        self.row = self._rows.get(state) or self._rows[state]  # `get` is the quicker, but makes no row
        dropped = expired + refused
        self.tally = row.queue, arrived, delivered, dropped, refused
        return dropped

    def observe(self) -> tuple[np.ndarray, np.ndarray]:
        """The observation and the action mask, as fresh arrays."""
        observation = self.row.seen.copy()
        observation[1] = self.gain
        return observation, self.row.masks[self.cap].copy()

    def restart(self, rng: np.random.Generator, rewind: bool, queue: np.ndarray | None) -> None:
        # The gain last shown was not acted on, so a recording shows it again.
        self.draws.restart(rng, rewind=rewind, unused=len(self._coming) + hasattr(self, "row"), queues=queue)
        arrived, self.gain, phase, self._luck, self.cap = self._draw_ahead().pop()
        self.row = self._rows[int(self.dynamics.first_state(arrived if queue is None else queue[0], phase))]
        self.rng, self.tally = rng, NO_PACKETS

    def switch_to(self, rng: np.random.Generator) -> None:
        """`np_random` was assigned, so nothing that was drawn ahead may be used."""
        self.check_started("step")
        luck = self.draws.switch_to(rng, np.array([self.row.state]), np.array([self.gain]), len(self._coming))
        self.rng, self._coming, self._luck = rng, [], luck is not None and luck[0, 0].tolist()

    def check_started(self, call: str) -> None:
        if not hasattr(self, "row"):
            raise gym.error.ResetNeeded(f"call reset before {call}")

    def _draw_ahead(self) -> list[tuple[int, float, int, Any, int]]:
        block = self.draws.block()
        columns = (*block, self.dynamics.actions.cap(block.gain))
        lists = (each[::-1, 0].tolist() if np.ndim(each) else repeat(each or 0) for each in columns)
        self._coming = list(zip(*lists, strict=False))
        return self._coming


class LoggedTransmitter(Transmitter):
    """It continues from another's state, and appends each transition to `log.rows`, as in `Slots`."""

    def __init__(self, other: Transmitter, log: Any) -> None:
        vars(self).update(vars(other))
        self.log = log

    def next_slot(self, outcome: int) -> int:
        state, gain = self.row.state, self.dynamics.scored_gain(self.gain, self._luck)
        dropped = super().next_slot(outcome)
        _, _, delivered, _, refused = self.tally
        self.log.rows.append((state, gain, self.action, delivered, dropped - refused, refused))
        return dropped


class Rows(dict[int, Row]):
    """A state's row is made when it is first visited, since most never are. Equal users share them."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self._known: dict[int, dict[int, Any]] = {}
        table = dynamics.actions
        self._actions = [
            _as_rows(table.packets, table.energy, table.fixed + by_outcome[table.outcomes], table.outcomes)
            for by_outcome in dynamics.modes.power
        ]

    def __missing__(self, state: int) -> Row:
        dynamics, states = self.dynamics, self.dynamics.states
        left, mask = dynamics.left[state], dynamics.allowed[state].astype(np.int8)
        after = _as_rows(states.room[left], dynamics.expired[state], dynamics.departures)
        after = [(self._following(each), *rest) for each, rest in zip(left, after, strict=True)]
        table, queue = dynamics.actions, int(states.queue[state])
        caps = (table.all if table.has_floors else table.all[-1:])[:, None]
        repeats = len(mask) // len(caps)
        masks = list(mask * (table.capped(table.all, caps) == table.all)) * repeats
        clipped = table.capped(dynamics.clipped[state], caps).tolist() * repeats
        actions, delay = self._actions[states.mode[state]], queue / dynamics.mean_arrival
        self[state] = Row(state, queue, delay, clipped, actions, after, states.seen[state], masks)
        return self[state]

    def _following(self, left: int) -> dict[int, Any]:
        """The states after a post-decision state, by next phase and then by the packets admitted."""
        if left not in self._known:
            dynamics, states = self.dynamics, self.dynamics.states
            self._known[left] = {}
            for phase in np.flatnonzero(dynamics.traffic.transitions[states.phase[left]]).tolist():
                counts = np.arange(np.flatnonzero(dynamics.arrivals[phase])[-1] + 1)
                self._known[left][phase] = dynamics.admit(left, counts, phase)[0].tolist()
        return self._known[left]


def _as_rows(*columns: np.ndarray) -> list[Any]:
    return list(zip(*(each.tolist() for each in columns), strict=True))
