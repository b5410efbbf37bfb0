"""The exogenous randomness: arrivals, gains, phases and block errors. It is drawn many slots ahead."""

from typing import Any, NamedTuple

import numpy as np

from delaypower.common.checks import whole
from delaypower.common.errors import InputError
from delaypower.envs.channels.markov_chain import Outcomes
from delaypower.envs.channels.processes import Playback
from delaypower.envs.channels.recorded_gains import as_gains
from delaypower.envs.model.dynamics import Dynamics, dynamics_of
from delaypower.envs.model.system import System

BLOCK_DRAWS = 1_024
BLOCK_SLOTS = 8
MOST_DRAWS = 8_192  # larger blocks go back to the system when freed, and fault in again


class Replay(NamedTuple):
    """A recording whose reports are `lag` slots late."""

    whole: np.ndarray
    lag: int = 0

    @property
    def reports(self) -> np.ndarray:
        return self.whole[: len(self.whole) - self.lag]

    @property
    def gains(self) -> np.ndarray:
        return self.whole[self.lag :]


def replay_on(system: System, replay: Any, lag: Any = None) -> Replay | None:
    """With a `lag`, each slot's report is the gain of so many slots before."""
    if replay is None:
        if lag is not None:
            raise InputError(
                "lag: it needs replay, a recording; for the model's own reports, give the link csi"
            )
        return None
    link, gains = system.one_link("replay"), as_gains("replay", replay)
    if lag is None and link.csi:
        raise InputError("lag: the recording takes the place of csi, so say how many slots old a report is")
    lag = whole("lag", 0 if lag is None else lag, most=len(gains) - 1)
    if lag and not link.powers:
        raise InputError("lag: it needs a link with powers; any other sets its power from the true gain")
    return Replay(gains, lag)


class Drawn(NamedTuple):
    """Many slots' draws, as [slot, copy], or one slot's. The last two are None where they never vary."""

    arrived: Any
    gain: Any
    phase: Any
    luck: Any  # the draws from which `ActionTable.fails` tells whether a block of packets fails


class Draws:
    """For `copies` independent links. On a recording, they start evenly spread over it."""

    def __init__(self, dynamics: Dynamics, copies: int, replay: Replay | None = None) -> None:
        fading, self._copies, self._actions = dynamics.fading, copies, dynamics.actions
        self._traffic = dynamics.traffic if dynamics.states.phases > 1 else None
        self._states, traffic = dynamics.states, dynamics.link.traffic
        self._first_phase, self._quiet_slots = traffic.first_phase, traffic.quiet_slots
        self._arrivals = Outcomes(np.cumsum(dynamics.arrivals, axis=1)[:, :-1])
        self._slots = max(BLOCK_DRAWS // copies, min(BLOCK_SLOTS, 1 + MOST_DRAWS // copies))
        self._process = dynamics.link.process(copies)
        if replay is not None:
            self._process = Playback(replay.whole, copies, replay.lag)
            self._actions = dynamics_of(dynamics.link.without_csi()).actions
        self.low, self.high = min(fading.low, self._process.low), max(fading.high, self._process.high)
        self.can_be_off = fading.can_be_off

    def restart(
        self, rng: np.random.Generator, *, rewind: bool, unused: int, queues: np.ndarray | None = None
    ) -> None:
        """Begin an episode. A recording goes on at the first of the last block's `unused` slots.

        A copy that is to start with `queues` moves to a phase that can hold them, if its own cannot.
        """
        self.rng, self._until_first_draw = rng, self._quiet_slots
        self._process.start(rng, rewind, unused)
        if self._traffic:
            phases, states = self._traffic.first(rng, self._copies), self._states
            if self._first_phase is not None:
                phases[:] = self._first_phase
            if queues is not None:
                queues = np.maximum(queues, 0)
                phases = np.where(
                    states.holding(queues, phases) < 0, states.phase[states.newest[queues]], phases
                )
            self._next_phases = phases

    def line_up(self) -> np.ndarray:
        """Have a rewind put all copies at the recording's first gain. Returns its true gains."""
        assert isinstance(self._process, Playback)
        self._process.starts[:] = 0
        return self._process.gains

    def resume(self, phases: np.ndarray, last_gains: np.ndarray) -> None:
        """After `restart`: go on from the middle of an episode."""
        self._next_phases, self._until_first_draw = phases, 0
        self._process.take_back(0, last_gains)

    def switch_to(self, rng: np.random.Generator, states: np.ndarray, gains: np.ndarray, unused: int) -> Any:
        """Forget the last block's `unused` slots, and draw all that has not been observed from `rng`.

        That includes the present slot's luck, which is returned.
        """
        self.rng, gains = rng, self._process.take_back(unused, gains)
        if self._traffic:
            self._until_first_draw += unused + 1
            self._next_phases = self._phases_after(self._states.phase[states], 1)[0]
        return self._actions.draw_luck(rng, gains[None])

    def block(self) -> Drawn:
        phases = None
        if self._traffic:
            path = np.vstack([self._next_phases, self._phases_after(self._next_phases, self._slots)])
            phases, self._next_phases = path[:-1], path[-1]
        arrivals = self._arrivals.of(phases, self.rng.random((self._slots, self._copies)))
        reports, gains = self._process.draw(self.rng, self._slots)
        return Drawn(arrivals, reports, phases, self._actions.draw_luck(self.rng, gains))

    def _phases_after(self, phases: np.ndarray, slots: int) -> np.ndarray:
        assert self._traffic is not None
        uniforms = self.rng.random((slots, self._copies))
        # An offset is counted back from the longer of a fractional period's two gaps.
        uniforms[: max(self._until_first_draw, 0)] = np.nextafter(1, 0)
        self._until_first_draw -= slots
        return self._traffic.walk(phases, uniforms)
