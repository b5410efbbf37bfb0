"""Many copies of a link stepped together in NumPy: the engine of both vector environments."""

from itertools import repeat
from typing import Any

import numpy as np

from delaypower.common import limits
from delaypower.common.checks import number, whole
from delaypower.envs import interface
from delaypower.envs.model.draws import Drawn, Draws
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import LinkLike, as_link
from delaypower.envs.scorable import Problem, Slots, Tape


class Batch:
    """No copy ever terminates, so all share one slot counter and truncate together."""

    def __init__(
        self, copies: int, link: LinkLike, lam: float, max_episode_steps: int | None, replay: Any = None
    ) -> None:
        self.copies = whole("num_envs", copies, least=1, most=limits.COPIES)
        self.link = as_link(link)
        self.problem, self.tape = (
            Problem(self.link, number("lam", lam), replay is not None),
            Tape(self.copies),
        )
        limits.refuse_above(limits.TABLE_ENTRIES, self.copies * self.link.max_rate, "num_envs * max_rate")
        unlimited = max_episode_steps is None or max_episode_steps == -1
        self._limit = None if unlimited else whole("max_episode_steps", max_episode_steps, least=1)
        self.dynamics = dynamics_of(self.link)
        self.draws = Draws(self.dynamics, self.copies, replay)
        self.observation_space = interface.observation_space(self.dynamics.states, self.draws)
        self.info_kinds = {"sent": np.intp, "power": float, "dropped": np.intp, "cost": float}
        self.info_kinds |= {"delivered": np.intp} if self.link.error_rate else {}
        # Padded to a width that NumPy gathers a word at a time, several times faster.
        self._masks = np.pad(
            self.dynamics.allowed.astype(np.int8), ((0, 0), (0, -(self.link.max_rate + 1) % 4))
        )
        self._nothing, self._queues = np.zeros(self.copies, np.intp), self.dynamics.states.queue.astype(float)
        self._coming: list[Drawn] = []
        self.started = False
        self.slot = 0

    @property
    def truncated(self) -> bool:
        return self.slot == self._limit

    def reset(
        self, rng: np.random.Generator, queue: np.ndarray | None = None, *, rewind: bool = False
    ) -> None:
        if self.tape.running:
            self.slot = 0
            return
        self._restart(rng, rewind)
        first = self._draw()
        self.state = self.dynamics.admit(self._nothing, first.arrived, first.phase)[0]
        if queue is not None:
            self.set_queues(slice(None), queue)

    def carry_on(self, rng: np.random.Generator, position: np.ndarray | None) -> None:
        """Reseed the copies where `position()` left them, or start them afresh."""
        if position is None:
            self.reset(rng)
            return
        self._restart(rng, rewind=False)
        self.state, self.draws.last_bands = position[0].copy(), position[1]
        self.draws.next_phases = self.dynamics.states.phase[self.state]
        self._draw()

    def position(self) -> np.ndarray:
        return np.stack([self.state, self.dynamics.fading.band_of(self.played.gain)])

    def set_queues(self, copies: Any, queue: Any) -> None:
        states = self.dynamics.states
        self.state[copies] = states.newest[queue] + states.phase[self.state[copies]]

    def scatter(self, copies: np.ndarray, rng: np.random.Generator) -> None:
        """Give these copies packets at random. The phase is not theirs to change."""
        states = self.dynamics.states
        backlogs = rng.integers(states.count // states.phases, size=copies.sum())
        self.state[copies] = backlogs * states.phases + states.phase[self.state[copies]]

    def step(self, actions: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Play one slot, which `played` then holds. Returns the rewards and `info`, all fresh arrays."""
        dynamics, state, gain, failed = self.dynamics, self.state, self.now.gain, self.now.failed
        sent = dynamics.clip(state, dynamics.requests(actions, self.copies), gain)
        power = dynamics.power(sent, gain)
        delivered = sent.copy() if failed is None else sent * ~failed
        choice = state * (dynamics.max_rate + 1) + delivered
        expired = dynamics.expired.take(choice) if self.link.deadline else self._nothing
        coming = self._draw()
        self.state, refused = dynamics.admit(dynamics.left.take(choice), coming.arrived, coming.phase)
        self.played, self.slot = Slots(state, gain, sent, delivered, expired, refused), self.slot + 1
        if self.tape.running:
            self.tape.rows.append(self.played._replace(sent=sent.copy()))
        dropped, waiting = expired + refused, self._queues.take(state)
        cost = dynamics.cost(power, waiting, dropped if dynamics.drop_penalty else 0, self.problem.lam)
        waiting /= dynamics.mean_arrival
        info = {"sent": sent, "power": power, "dropped": dropped, "cost": waiting}
        if failed is not None:
            info["delivered"] = delivered.copy()
        return np.negative(cost, out=cost), info

    def observe(self) -> np.ndarray:
        return self.dynamics.states.observe(self.state, self.now.gain)

    def masks(self) -> np.ndarray:
        if self.dynamics.has_peak:
            return self.dynamics.masks(self.state, self.now.gain).view(np.int8)
        return self._masks.take(self.state, axis=0)[:, : self.link.max_rate + 1]

    def _restart(self, rng: np.random.Generator, rewind: bool) -> None:
        self.draws.restart(rng, rewind=rewind, unused=len(self._coming) + self.started)
        self._coming, self.started, self.slot = [], True, 0

    def _draw(self) -> Drawn:
        if not self._coming:
            rows = (repeat(None) if column is None else column[::-1] for column in self.draws.block())
            self._coming = list(map(Drawn, *rows))
        self.now = self._coming.pop()
        return self.now
