"""Many copies of a link stepped together in NumPy: the engine of every vector environment."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces

from delaypower.common import limits
from delaypower.common.checks import whole
from delaypower.envs import interface
from delaypower.envs.cost_signal import CostSignal
from delaypower.envs.model.cell import Cell
from delaypower.envs.model.draws import Drawn, Draws, Replay
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.scorable import Problem, Tape

SCATTERED_USERS = 3


class Batch(ABC):
    """No copy ever terminates, so all share one slot counter and truncate together."""

    users: list["LinkBatch"]
    observation_space: spaces.Box

    def __init__(self, copies: int, problem: Problem, max_episode_steps: int | None) -> None:
        self.copies = whole("num_envs", copies, least=1, most=limits.COPIES)
        self.problem, self.sharing = problem, sharing_of(problem.link)
        self.tape = Tape(self.copies, len(self.sharing.users))
        limits.refuse_above(
            limits.TABLE_ENTRIES,
            self.copies * (self.sharing.actions - 1) * self.sharing.blocks,
            "num_envs * max_rate" + " * blocks" * (self.sharing.blocks > 1),
        )
        unlimited = max_episode_steps is None or max_episode_steps == -1
        self.limit = None if unlimited else whole("max_episode_steps", max_episode_steps, least=1)
        self.info_kinds: dict[str, Any] = {"sent": np.intp, "power": float, "dropped": np.intp, "cost": float}
        if self.sharing.can_fail:
            self.info_kinds["delivered"] = np.intp
        self.started, self.slot, self.cost_limits = False, 0, np.empty(0)
        self._itemises = problem.bounded is not None or isinstance(problem.link, Cell)
        if self._itemises:
            self.info_kinds |= dict.fromkeys(
                interface.BY_USER, np.dtype((np.intp, (len(self.sharing.users),)))
            )
        if problem.bounded:
            self._costs = CostSignal(problem.bounded, self.sharing)
            self.cost_limits = self._costs.limits
            self.info_kinds["costs"] = np.dtype((float, self.cost_limits.shape))

    @property
    def truncated(self) -> bool:
        return self.slot == self.limit

    def reset(
        self, rng: np.random.Generator, queues: np.ndarray | None = None, *, rewind: bool = False
    ) -> None:
        """`queues` is [user, copy], with -1 for a copy that starts as usual."""
        if not self.tape.running:
            for index, user in enumerate(self.users):
                user.begin(rng, rewind, queues=None if queues is None else queues[index])
        self.started, self.slot, self.rng = True, 0, rng

    def reset_info(self) -> dict[str, np.ndarray]:
        """The keys of a slot's `info`, with zeros."""
        return {key: np.zeros(self.copies, kind) for key, kind in self.info_kinds.items()}

    def switch_to(self, rng: np.random.Generator) -> None:
        """From the middle of an episode, draw all that has not been observed from `rng`."""
        for user in self.users:
            user.redraw(rng)
        self.rng = rng

    def carry_on(self, rng: np.random.Generator) -> None:
        """Draw from a new generator. Copies that have started keep their states and bands."""
        for user in self.users:
            user.begin(rng, False, user.played.gain if self.started else None)
        self.started, self.slot = True, 0

    def now(self) -> tuple[np.ndarray, np.ndarray]:
        """The states and gains, as [user, copy]."""
        return np.array([user.state for user in self.users]), np.array(
            [user.drawn.gain for user in self.users]
        )

    def scatter(self, copies: np.ndarray, rng: np.random.Generator) -> None:
        """Exploring starts: move these copies to random states, each within its present phase.

        In a large cell only a few users are moved, since all at once would be a jam that no policy meets.
        """
        for user in self.users:
            states, share = user.dynamics.states, SCATTERED_USERS / len(self.users)
            own = copies if share >= 1 else copies & (rng.random(self.copies) < share)
            user.state[own] = states.at_random(states.phase[user.state[own]], rng)

    def step(self, actions: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Play one slot, which each user's `played` then holds.

        Returns the rewards and `info`, as fresh arrays.
        """
        cost, info = self.play(self.sharing.checked(actions, self.copies), self.problem.lam)
        if self._itemises:
            info |= interface.by_user([user.packets() for user in self.users])
        if self.problem.bounded:
            info |= self._costs.of(info)
        self.slot += 1
        if self.tape.running:
            self.tape.rows += [tuple(map(np.copy, user.played)) for user in self.users]
        return np.negative(cost, out=cost), info

    def play(self, actions: np.ndarray, lam: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The costs and `info` of valid actions."""
        outcome = self._play(actions, lam)
        if self.problem.on_slot is not None:
            self.problem.on_slot([user.played for user in self.users])
        return outcome

    @abstractmethod
    def _play(self, actions: np.ndarray, lam: float) -> tuple[np.ndarray, dict[str, np.ndarray]]: ...

    @abstractmethod
    def observe(self) -> np.ndarray: ...

    @abstractmethod
    def masks(self) -> np.ndarray: ...


class LinkBatch(Batch):
    drawn: Drawn
    _caps: Any = None

    def __init__(
        self,
        copies: int,
        problem: Problem,
        max_episode_steps: int | None = None,
        replay: Replay | None = None,
    ) -> None:
        super().__init__(copies, problem, max_episode_steps)
        self.users, self.dynamics, problem.replays = [self], self.sharing.users[0], replay is not None
        self.draws = Draws(self.dynamics, self.copies, replay)
        self.observation_space = interface.observation_space(self.dynamics.states, self.draws)
        # Padded to a width that NumPy gathers a word at a time, several times faster.
        count = self.dynamics.actions.count
        padding = (1 << (count - 1).bit_length()) - count
        self._masks = np.pad(self.dynamics.allowed.astype(np.int8), ((0, 0), (0, padding)))
        table = self.dynamics.actions
        below_cap = table.capped(table.all, table.all[:, None]) == table.all
        self._below_cap = np.pad(below_cap.astype(np.int8), ((0, 0), (0, padding)))
        self._queues = self.dynamics.states.queue.astype(float)
        self._unused = 0

    def begin(
        self,
        rng: np.random.Generator,
        rewind: bool,
        last_gain: np.ndarray | None = None,
        queues: np.ndarray | None = None,
    ) -> None:
        self.draws.restart(rng, rewind=rewind, unused=self._unused + self.started, queues=queues)
        self._unused, states = 0, self.dynamics.states
        if last_gain is None:
            first = self._draw()
            held = first.arrived if queues is None else np.where(queues < 0, first.arrived, queues)
            self.state = self.dynamics.first_state(held, first.phase)
        else:
            self.state = self.state.copy()
            self.draws.resume(states.phase[self.state], last_gain)
            self._draw()

    def redraw(self, rng: np.random.Generator) -> None:
        luck = self.draws.switch_to(rng, self.state, self.drawn.gain, self._unused)
        self.drawn, self._unused = self.drawn._replace(luck=None if luck is None else luck[0]), 0

    def _play(self, actions: np.ndarray, lam: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        dynamics, now = self.dynamics, self.drawn
        action = dynamics.clip(self.state, actions, now.gain, self._caps)
        self.played, self.state = dynamics.play(self.state, action, now, self._draw())
        played, power = self.played, dynamics.power(self.played.state, action, now.gain)
        dropped = played.expired + played.refused if dynamics.link.deadline else played.refused
        waiting = self._queues.take(played.state)
        cost = dynamics.cost(power, waiting, dropped, lam)
        waiting /= dynamics.mean_arrival
        info = {"sent": dynamics.actions.sent(action), "power": power, "dropped": dropped, "cost": waiting}
        if now.luck is not None:
            info["delivered"] = played.delivered
        return cost, info

    def packets(self) -> tuple[np.ndarray, ...]:
        """Of the slot just played, in the order of `BY_USER`."""
        played = self.played
        queue, lost = self.dynamics.states.queue.take(played.state), played.expired + played.refused
        return queue, self.drawn.arrived, played.delivered, lost, played.refused

    def observe(self) -> np.ndarray:
        return self.dynamics.states.observe(self.state, self.drawn.gain)

    def masks(self) -> np.ndarray:
        masks = self._masks.take(self.state, axis=0)
        if self.dynamics.actions.has_floors:
            masks &= self._below_cap.take(self._caps, axis=0)
        return masks[:, : self.dynamics.actions.count]

    def _draw(self) -> Drawn:
        if not self._unused:
            self._block = self.draws.block()
            self._unused = len(self._block.gain)
        self.drawn = Drawn(*[column if column is None else column[-self._unused] for column in self._block])
        self._unused -= 1
        if self.dynamics.actions.has_floors:
            self._caps = self.dynamics.actions.cap(self.drawn.gain).astype(np.intp)
        return self.drawn
