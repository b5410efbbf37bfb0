"""The rules of one slot. The environments, the solvers and the scorer all take them from here.

1. `clip`: the request goes into the feasible range, then down to what the peak power allows.
2. `power` is spent. Unless the block fails, that many of the oldest packets leave.
3. `left`, `expired`: the rest age, and those that have had their last slot are dropped.
4. `admit`: the phase moves and packets arrive. What does not fit is refused, and counts as dropped.
"""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from delaypower.common import limits
from delaypower.common.errors import InputError
from delaypower.envs.channels.kinds import fading_of
from delaypower.envs.channels.markov_chain import MarkovChain
from delaypower.envs.model.layouts import Support
from delaypower.envs.model.link import Link
from delaypower.envs.model.numberings import states_of

AT_THE_PEAK = 1 - 1e-12  # a power that equals the peak but for rounding is allowed
FEW_RATES = 16  # up to here, comparing with each floor beats a binary search
FLOAT32 = 2e-7


class Arrivals(NamedTuple):
    """One entry for each post-decision state and each thing that can then arrive."""

    left: np.ndarray
    following: np.ndarray
    admitted: np.ndarray
    refused: np.ndarray
    chance: np.ndarray


class SlotRule:
    """What a transmitter knows without measuring anything: its states, rates, energies and limits.

    Attributes:
        sent, allowed: `[state, request]`, before the peak power.
        left, expired: `[state, packets that leave]`. What is left keeps its phase until `admit`.
        floors: Each rate can be sent at gains above its entry: within the peak power, and never at 0.
    """

    def __init__(self, link: Link) -> None:
        self.buffer, self.max_rate, self.max_arrival = link.buffer, link.max_rate, link.max_arrival
        self.rates, self.energy = np.arange(link.max_rate + 1), np.array(link.energy)
        self.circuit, self.drop_penalty = link.circuit_power * (self.rates > 0), link.drop_penalty
        self.has_floors = link.peak_power is not None or fading_of(link.channel).can_be_off
        self._peak = link.peak_power or np.inf
        self.floors = np.maximum(self.energy / self._peak * AT_THE_PEAK, 2 * limits.OFF)
        self.floors *= (self.rates > 0) & self.has_floors
        self.states = states = states_of(link.layout)
        least = np.zeros(states.count, np.intp)
        if link.overflow == "forbid":
            last_chance = states.packets[:, -1] if link.deadline else 0
            least = np.maximum(states.queue - (link.buffer - self.max_arrival), last_chance)
        self.sent = np.clip(self.rates, least[:, None], np.minimum(states.queue, link.max_rate)[:, None])
        self.allowed = self.sent == self.rates
        self.left, self.expired = map(np.column_stack, zip(*map(states.after, self.sent.T), strict=True))

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # it never changes, and may be large

    def cap(self, gain: Any) -> Any:
        """The highest rate within the peak power."""
        if not self.has_floors:
            return self.max_rate
        if self.max_rate > FEW_RATES:
            return self.floors[1:].searchsorted(gain)
        return sum(np.greater(gain, floor).view(np.int8) for floor in self.floors[1:].tolist())

    def clip(self, state: np.ndarray, request: np.ndarray, gain: np.ndarray) -> np.ndarray:
        sent = self.sent.take(state * (self.max_rate + 1) + request)
        return np.minimum(sent, self.cap(gain)) if self.has_floors else sent

    def masks(self, state: Any, gain: Any) -> np.ndarray:
        """Which requests are sent as they are, along a new last axis."""
        allowed = self.allowed.take(state, axis=0)
        return allowed & (np.asarray(gain)[..., None] > self.floors) if self.has_floors else allowed

    def power(self, sent: np.ndarray, gain: Any) -> np.ndarray:
        power = self.energy.take(sent) / gain
        return power + self.circuit.take(sent) if self.circuit[-1] else power

    def admit(
        self, left: Any, arrived: Any, phase: Any = None, always_fits: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next state, and the packets refused."""
        admitted = arrived if always_fits else np.minimum(arrived, self.states.room.take(left))
        return self.states.following(left, admitted, phase), arrived - admitted

    def first_state(self, arrived: Any, phase: Any) -> np.ndarray:
        """An empty queue plus one slot's arrivals."""
        return self.states.holding(np.minimum(arrived, self.buffer), 0 if phase is None else phase)

    def cost(self, power: Any, queue: Any, dropped: Any, lam: float) -> Any:
        """Minus the reward, for numbers or arrays."""
        cost = power + lam * queue
        return cost + self.drop_penalty * dropped if self.drop_penalty else cost

    def price_at(self, load: float, mean_inverse: float) -> float:
        """A rough energy per packet at this load, which sets scales without solving anything."""
        rate = min(max(int(np.ceil(load)), 1), self.max_rate)
        energy = (self.energy[rate] - self.energy[0]) * mean_inverse
        return float(min(energy, self._peak) + self.circuit[-1]) / rate

    def requests(self, actions: Any, count: int) -> np.ndarray:
        return checked_actions(actions, count, self.max_rate)


class Dynamics(SlotRule):
    """The rule together with the laws of arrivals, gains and failed blocks."""

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self.link, self.fading, self.error_rate = link, fading_of(link.channel), link.error_rate
        self.traffic = MarkovChain(link.traffic.moves())
        self.arrivals = link.traffic.table()  # [phase, packets]
        self.counts = np.arange(self.max_arrival + 1)
        self.mean_arrival = float(self.traffic.stationary @ self.arrivals @ self.counts)
        if self.has_floors and self.fading.atoms is not None:
            if self.fading.can_be_off:
                self.floors[1:] = np.maximum(self.floors[1:], self.fading.low / 2)
            # An atom observed as float32 must stay on its side of each floor.
            atoms = np.concatenate([[0.0], self.fading.atoms, [np.inf]])
            above = self.fading.atoms.searchsorted(self.floors, side="right") + 1
            self.floors = np.clip(self.floors, atoms[above - 1] * (1 + FLOAT32), atoms[above] * (1 - FLOAT32))

    @cached_property
    def arriving(self) -> Arrivals:
        states, left = self.states, np.unique(self.left)
        row, phase, count = Support.of(self.link.traffic).outcomes(states.phase[left])
        left = left[row]
        following, refused = self.admit(left, count, phase)
        chance = self.traffic.transitions[states.phase[left], phase] * self.arrivals[phase, count]
        return Arrivals(left, following, count - refused, refused, chance)

    @cached_property
    def refusals(self) -> np.ndarray:
        """The mean packets refused after each post-decision state."""
        arriving = self.arriving
        return np.bincount(arriving.left, arriving.chance * arriving.refused, self.states.count)

    @cached_property
    def start(self) -> np.ndarray:
        """`[state, band]` after a reset."""
        return np.outer(self.first_states(self.link.traffic.first_phase), self.fading.stationary)

    def first_states(self, phase: int | None) -> np.ndarray:
        """The law of `first_state` in this phase, or in one drawn from the stationary law."""
        phases = self.traffic.stationary if phase is None else np.arange(self.states.phases) == phase
        chances = phases[:, None] * self.arrivals
        phase_of, count = np.nonzero(chances)
        return np.bincount(self.first_state(count, phase_of), chances[phase_of, count], self.states.count)

    @cached_property
    def left_pairs(self) -> np.ndarray:
        """As `left`, with each state and band numbered as state * bands + band."""
        bands = self.fading.bands
        return (self.left[:, None, :] * bands + np.arange(bands)[:, None]).reshape(-1, self.max_rate + 1)

    @cached_property
    def cuts(self) -> np.ndarray:
        """The gains at which the band or the highest allowed rate changes."""
        return np.union1d(self.fading.edges, self.floors[self.floors > 0])

    @property
    def capped_ranges(self) -> list[tuple[int, float, float]]:
        """Each highest allowed rate, with the gains (low, high] at which it applies."""
        ends = [*self.floors.tolist(), np.inf]
        return [
            (cap, ends[cap], ends[cap + 1]) for cap in range(self.max_rate + 1) if ends[cap] < ends[cap + 1]
        ]

    def if_sent(self, table: np.ndarray) -> np.ndarray:
        """A table by the packets that leave (last axis) as its mean by the rate sent."""
        failing = self.error_rate
        return (1 - failing) * table + failing * table[..., :1] if failing else table

    def leaving(self, send: np.ndarray) -> np.ndarray:
        """Probabilities of each rate (last axis) as those of how many packets leave."""
        if not self.error_rate:
            return send
        leaving = send * (1 - self.error_rate)
        leaving[..., 0] += self.error_rate * send.sum(axis=-1)
        return leaving

    @property
    def packet_price(self) -> float:
        return self.price_at(self.mean_arrival, self.fading.mean_inverse)


def sum_by_rate(rates: np.ndarray, weights: np.ndarray, max_rate: int) -> np.ndarray:
    """Row by row, the total weight that falls on each rate."""
    cells = rates + (max_rate + 1) * np.arange(len(rates))[:, None]
    return np.bincount(cells.ravel(), weights.ravel(), len(rates) * (max_rate + 1)).reshape(-1, max_rate + 1)


def checked_actions(actions: Any, count: int, most: int) -> np.ndarray:
    """`count` actions as integers, or an error that names the first one outside the action space."""
    values = np.asarray(actions)
    if values.size != count or values.dtype.kind not in "biuf":
        raise InputError(f"action: expected {count} whole number(s), not {actions!r:.60}")
    values = values.reshape(count)
    # Seen as unsigned, a negative number is huge, so one pass finds both kinds.
    if values.dtype.kind == "f" or values.astype(np.intp, copy=False).view(np.uintp).max(initial=0) > most:
        invalid = values[~np.isin(values, np.arange(most + 1))]
        if invalid.size:
            raise InputError(f"action: must be a whole number from 0 to {most}, not {invalid[0]}")
    return values.astype(np.intp, copy=False)


@lru_cache(maxsize=8)
def dynamics_of(link: Link) -> Dynamics:
    return Dynamics(link)
