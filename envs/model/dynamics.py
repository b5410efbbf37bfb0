"""The rules of one slot. The environments, the solvers and the scorer all take them from here.

1. `clip`: the request goes into the range that the queue and the mode allow, then down to the peak power.
2. `power` is spent. Unless the block fails, the action has its outcome: so many of the oldest packets leave.
3. `left`, `expired`: the mode moves on, the rest age, and those that have had their last slot are dropped.
4. `admit`: the phase moves and packets arrive. What does not fit is refused, and counts as dropped.
"""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from delaypower.common.errors import InputError
from delaypower.envs.actions.inversion import ChannelInversion
from delaypower.envs.actions.power_levels import PowerLevels
from delaypower.envs.actions.table import ActionTable
from delaypower.envs.actions.with_sleep import WithSleep
from delaypower.envs.channels.band_process import Fading
from delaypower.envs.channels.kinds import fading_of
from delaypower.envs.channels.markov_chain import MarkovChain
from delaypower.envs.model.layouts import Support
from delaypower.envs.model.link import Link
from delaypower.envs.model.modes import always_on
from delaypower.envs.model.numberings import states_of


class Slots(NamedTuple):
    """Transitions, with the clipped action. Arrays are by copy or, from a `Tape`, [user, slot, copy]."""

    state: np.ndarray
    gain: np.ndarray
    action: np.ndarray
    delivered: np.ndarray
    expired: np.ndarray
    refused: np.ndarray


class Arrivals(NamedTuple):
    """One entry for each post-decision state and each thing that can then arrive."""

    left: np.ndarray
    following: np.ndarray
    admitted: np.ndarray
    refused: np.ndarray
    chance: np.ndarray


class Dynamics:
    """A link's states, its table of `actions`, and the laws of its arrivals and gains.

    Attributes:
        clipped, allowed: `[state, request]`: the action that a request becomes, and whether that is the
            request itself. The peak power, which depends on the gain, is applied afterwards.
        blocked: `[state, 1, action]`: 0 where it is allowed, and otherwise infinity.
        departures: The packets that leave with each outcome; see `modes.py`.
        left: `[state, outcome]`: the post-decision state. It keeps its phase until `admit`.
        expired, mode_power: `[state, outcome]`: the packets that expire, and the power that the mode adds.
    """

    def __init__(self, link: Link) -> None:
        self.link, self.error_rate, fading = link, link.error_rate, fading_of(link.channel)
        self.fading = fading.shown if link.why_bracketed else fading
        self._hides_the_gain = link.channel.is_real and link.csi is not None
        self.buffer, self.max_rate, self.max_arrival = link.buffer, link.max_rate, link.max_arrival
        self.rates = np.arange(link.max_rate + 1)
        awake = _table_of(link, self.fading)
        self.actions = WithSleep(awake) if link.sleep else awake
        self.states = states = states_of(link.layout)
        least = np.zeros(states.count, np.intp)
        if link.overflow == "forbid":
            last_chance = states.packets[:, -1] if link.deadline else 0
            least = np.maximum(states.queue - (link.buffer - self.max_arrival), last_chance)
        self.modes = modes = (link.sleep.modes if link.sleep else always_on)(link.max_rate)
        self.departures = np.pad(self.rates, (0, self.actions.outcome_count - len(self.rates)))
        asked, most = modes.clipped.take(states.mode, axis=0), np.minimum(states.queue, link.max_rate)
        rates = np.clip(self.departures.take(asked), least[:, None], most[:, None])
        outcomes = np.where(asked > link.max_rate, asked, rates)
        self.left, self.expired = map(np.column_stack, zip(*map(states.after, rates.T), strict=True))
        self.left += modes.following[states.mode[:, None], outcomes] - states.mode[:, None]
        self.mode_power = modes.power.take(states.mode, axis=0)
        # Clipping changes the rate, and keeps the power level.
        outcomes = outcomes.take(self.actions.outcomes, axis=1)
        self.clipped = np.where(outcomes > 0, self.actions.all - self.actions.outcomes + outcomes, 0)
        self.allowed = self.clipped == self.actions.all
        self.blocked = np.where(self.allowed, 0.0, np.inf)[:, None]
        self.traffic = MarkovChain(link.traffic.moves())
        self.arrivals = link.traffic.table()  # [phase, packets]
        self.counts = np.arange(self.max_arrival + 1)
        self.mean_arrival = float(self.traffic.stationary @ self.arrivals @ self.counts)
        self._is_plain_queue = link.deadline is None and states.layout.support is None and states.modes == 1
        self._always_fits = link.overflow == "forbid" or (
            link.buffer >= (link.deadline or np.inf) * self.max_arrival
        )

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # it never changes, and may be large

    def play(self, state: np.ndarray, action: np.ndarray, now: Any, coming: Any) -> tuple[Slots, np.ndarray]:
        """One slot of many copies, from their clipped actions and two slots' draws, and their next states."""
        outcome = self.actions.outcome(action)
        if now.luck is not None:
            outcome = outcome * ~self.actions.fails(action, now.luck)
        if self._is_plain_queue:  # the tables would say the same, more slowly
            phases = self.states.phases
            left = state - (outcome if phases == 1 else outcome * phases)
            expired = np.zeros(len(state), np.intp)
        else:
            entry = state * len(self.departures) + outcome
            left, expired = self.left.take(entry), self.expired.take(entry)
        delivered = outcome if self.states.modes == 1 else self.departures.take(outcome)
        following, refused = self.admit(left, coming.arrived, coming.phase, self._always_fits)
        return Slots(
            state, self.scored_gain(now.gain, now.luck), action, delivered, expired, refused
        ), following

    def scored_gain(self, report: Any, luck: Any) -> Any:
        """The gain that a slot is scored by. On real fading, that is the true one, which its luck holds."""
        return abs(luck.real) if self._hides_the_gain else report

    def clip(self, state: np.ndarray, request: np.ndarray, gain: np.ndarray, cap: Any = None) -> np.ndarray:
        """The action that a request becomes. `cap` is `actions.cap(gain)`, if that is known already."""
        action = self.clipped.take(state * self.actions.count + request)
        if not self.actions.has_floors:
            return action
        return self.actions.capped(action, self.actions.cap(gain) if cap is None else cap)

    def power(self, state: np.ndarray, action: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """All that a clipped action spends, whether or not its block gets through."""
        power = self.actions.power(action, gain)
        return (
            power if self.states.modes == 1 else power + self.mode_power[state, self.actions.outcome(action)]
        )

    def masks(self, state: Any, gain: Any) -> np.ndarray:
        """Which requests are taken as they are, along a new last axis."""
        allowed, actions = self.allowed.take(state, axis=0), self.actions
        return allowed & (np.asarray(gain)[..., None] > actions.floors) if actions.has_floors else allowed

    def admit(
        self, left: Any, arrived: Any, phase: Any = None, always_fits: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next state, and the packets refused."""
        admitted = arrived if always_fits else np.minimum(arrived, self.states.room.take(left))
        return self.states.following(left, admitted, phase), arrived - admitted

    def first_state(self, arrived: Any, phase: Any) -> np.ndarray:
        """An empty queue plus one slot's arrivals."""
        return self.states.holding(np.minimum(arrived, self.buffer), 0 if phase is None else phase)

    @cached_property
    def drop_penalty(self) -> float:
        """Every cost reads it here, so none is ever reckoned for a link that was given no price."""
        return self.link.required_penalty()

    def cost(self, power: Any, queue: Any, dropped: Any, lam: float) -> Any:
        """Minus the reward, for numbers or arrays."""
        cost = power + lam * queue
        return cost + self.drop_penalty * dropped if self.drop_penalty else cost

    def price_at(self, load: float, mean_inverse: float) -> float:
        """A rough energy per packet at this mean arrival rate and mean of 1/gain. It only sets scales."""
        return self.actions.packet_price(min(max(int(np.ceil(load)), 1), self.max_rate), mean_inverse)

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
        """`[state, band]`: the initial state distribution."""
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
        return (self.left[:, None, :] * bands + np.arange(bands)[:, None]).reshape(-1, len(self.departures))

    @cached_property
    def cuts(self) -> np.ndarray:
        """The gains at which the band or the highest allowed rate changes."""
        return np.union1d(self.fading.edges, self.actions.floors[self.actions.floors > 0])

    @property
    def packet_price(self) -> float:
        return self.price_at(self.mean_arrival, self.fading.mean_inverse)


def _table_of(link: Link, fading: Fading) -> ActionTable:
    shared = fading, link.error_rate
    if link.powers is None:
        return ChannelInversion(link.energy, link.circuit_power, link.peak_power, *shared)
    curves = link.energy, link.bler_scale_db or 0.0, link.full_csi
    return _power_levels(link.powers, *curves, *shared).with_circuit(link.circuit_power)


_power_levels = lru_cache(maxsize=16)(PowerLevels)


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
