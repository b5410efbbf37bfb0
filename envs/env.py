"""DelayPower-v0 and its multi-objective twin."""

from collections import deque
from itertools import repeat
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from delaypower.common.checks import DEFAULT_LAM, number
from delaypower.envs import interface
from delaypower.envs.model.draws import Draws
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import LinkLike, as_link
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.scorable import Problem, Scorable, Tape
from delaypower.envs.shown import ShownEnv
from delaypower.envs.state_rows import Row, Rows

SHOWN_SLOTS = 48


class DelayPowerEnv(Scorable, ShownEnv, gym.Env[np.ndarray, Any]):  # skrl looks only at the direct bases
    """A transmitter with a packet queue trades power against delay on a fading channel.

    Observation:
        float32 `[queue, gain]`: the packets waiting, this slot's arrivals included, and the linear
        power gain. Then, with a deadline, the packets that have waited 1, …, deadline - 1 slots; then
        the traffic's phase, if there are several. With a period, that is the slots since the last draw.

    Action:
        `Discrete(max_rate + 1)`: the packets to send. A request outside the feasible range or the
        peak power is clipped, and energy is charged on what was sent. `action_masks()` marks the others.

    Reward:
        `-(energy[sent] / gain + circuit_power * (sent > 0) + lam * queue + drop_penalty * dropped)`.

    Start:
        An empty queue plus one slot's arrivals, or `options={"queue": q}`, with packets as new as can be.

    End:
        It never terminates. `gym.make` truncates it after 1,000 slots.

    Info:
        `sent`, `power` (this slot's energy), `dropped`, `cost` (the queue over the mean arrival rate)
        and `action_mask` (int8, for the new observation). With an `error_rate`,
        also `delivered`. `reset` gives the same keys, with zeros for the slot.

    Args:
        link: A `Link`, a dict, a scenario name or a TOML path. The paper's link by default.
        lam: The price of one packet waiting one slot. `env.unwrapped.lam` may be assigned later.
        replay: Linear gains to play in order, in place of the link's channel. A seeded reset rewinds
            them, any other goes on where the last episode ended, and they wrap round at their end.
        render_mode: "rgb_array", "human" or "ansi".
    """

    def __init__(
        self,
        link: LinkLike = None,
        lam: float = DEFAULT_LAM,
        replay: Any = None,
        render_mode: str | None = None,
    ) -> None:
        link = as_link(link)
        self._problem, self._tape = Problem(link, number("lam", lam), replay is not None), Tape(1)
        self.render_mode = interface.check_render_mode(render_mode, self.metadata["render_modes"])
        self._dynamics = dynamics = dynamics_of(link)
        self._draws = Draws(dynamics, 1, replay)
        self.observation_space = interface.observation_space(dynamics.states, self._draws)
        self.action_space = spaces.Discrete(dynamics.max_rate + 1)

        self._rows = Rows(dynamics)
        self._energy, self._circuit = dynamics.energy.tolist(), dynamics.circuit.tolist()
        self._request_of = {rate: rate for rate in range(dynamics.max_rate + 1)}
        self._row: Row | None = None
        self._packets: list[int] | None = None  # of the last slot, as `BY_USER`, for those who ask
        self._itemises = False
        self._coming: list[tuple[int, float, int, bool, int]] = []  # as `Drawn`, then the peak's cap
        self._history: deque[tuple[int, float, int]] = deque(maxlen=SHOWN_SLOTS)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        asked = interface.start_queues(options, sharing_of(self._problem.link), 1) if options else None
        super().reset(seed=None if self._tape.running and self._row else interface.plain_seed(seed))
        self._note_look(reset=True)
        if not self._tape.running or self._row is None:
            # The gain last shown was not acted on, so a recording shows it again.
            unused = len(self._coming) + (self._row is not None)
            queues = None if asked is None else asked[0]
            self._draws.restart(self.np_random, rewind=seed is not None, unused=unused, queues=queues)
            arrived, self._gain, phase, self._failed, self._cap = self._refill().pop()
            self._row = self._rows[
                int(self._dynamics.first_state(arrived if queues is None else queues[0], phase))
            ]
        self._history.clear()
        if self.render_mode == "human":
            self.render()
        observation = self._row.seen.copy()
        observation[1] = self._gain
        info: dict[str, Any] = {"sent": 0, "power": 0.0, "dropped": 0, "cost": 0.0}
        info["action_mask"] = self._row.masks[self._cap].copy()
        info |= interface.by_user([[0] * len(interface.BY_USER)]) if self._itemises else {}
        return observation, info | ({"delivered": 0} if self._dynamics.error_rate else {})

    def step(self, action: Any) -> tuple[np.ndarray, Any, bool, bool, dict[str, Any]]:
        if self._row is None:
            raise gym.error.ResetNeeded("call reset before step")
        if self._np_random is not self._draws.rng:
            self._redraw()
        (state, queue, sent_for, after, _, _), gain, dynamics = self._row, self._gain, self._dynamics
        try:
            sent = sent_for[self._request_of[action]]
        except (KeyError, TypeError):
            sent = sent_for[self._unusual_request(action)]
        if sent > self._cap:
            sent = self._cap
        power = self._energy[sent] / gain + self._circuit[sent]
        delivered = 0 if self._failed else sent
        following, room, expired = after[delivered]
        arrived, self._gain, phase, self._failed, self._cap = (self._coming or self._refill()).pop()
        refused = arrived - room if arrived > room else 0
        self._row = row = self._rows[following[phase][arrived - refused]]
        if self._tape.running:
            self._tape.rows.append((state, gain, sent, delivered, expired, refused))
        if self.render_mode:
            self._history.append((queue, gain, sent))
            if self.render_mode == "human":
                self.render()
        observation, dropped = row.seen.copy(), expired + refused
        observation[1] = self._gain
        info = {
            "sent": sent,
            "power": power,
            "dropped": dropped,
            "cost": queue / dynamics.mean_arrival,
            "action_mask": row.masks[self._cap].copy(),
        }
        if dynamics.error_rate:
            info["delivered"] = delivered
        if self._packets is not None:
            self._packets[:] = queue, arrived, delivered, dropped, refused
            info |= interface.by_user([self._packets]) if self._itemises else {}
        return observation, -dynamics.cost(power, queue, dropped, self._problem.lam), False, False, info

    def action_masks(self) -> np.ndarray:
        """Which rates are feasible now."""
        self._note_look()
        return self._mask()

    def _mask(self) -> np.ndarray:
        if self._row is None:
            raise gym.error.ResetNeeded("call reset before action_masks")
        return self._row.masks[self._cap].astype(bool)

    def _itemise(self) -> None:
        """From now on `info` also has the packets, as a cell's has for each user."""
        self._packets, self._itemises = [], True

    def _now(self) -> tuple[np.ndarray, np.ndarray]:
        assert self._row is not None
        return np.array([[self._row.state]]), np.array([[self._gain]])

    def _scene(self) -> Any:
        if self._row is None:
            raise gym.error.ResetNeeded("call reset before render")
        from delaypower.envs.rendering import Scene

        draws, dynamics = self._draws, self._dynamics
        now = (
            self._row.queue,
            self._gain,
            self._history,
            SHOWN_SLOTS,
            dynamics.states.details(self._row.state),
        )
        return Scene(dynamics.link, draws.low, draws.high, *now)

    def _redraw(self) -> None:
        """`np_random` was assigned, so nothing that was drawn ahead may be used."""
        states, gains = self._now()
        failed = self._draws.switch_to(self.np_random, states[0], gains[0], len(self._coming))
        self._coming, self._failed = [], failed is not None and failed.item()

    def _refill(self) -> list[tuple[int, float, int, bool, int]]:
        block = self._draws.block()
        columns = (*block, self._dynamics.cap(block.gain))
        lists = (each[::-1, 0].tolist() if np.ndim(each) else repeat(each or 0) for each in columns)
        self._coming = list(zip(*lists, strict=False))
        return self._coming

    def _unusual_request(self, action: Any) -> int:
        if isinstance(action, np.ndarray) and action.size == 1 and action.item() in self._request_of:
            return self._request_of[action.item()]
        return int(self._dynamics.requests(action, 1)[0])


class MODelayPowerEnv(DelayPowerEnv, gym.Env[np.ndarray, Any]):
    """DelayPower-v0 with the reward vector `(-energy, -queue)`, for MO-Gymnasium.

    The weights `(1, lam)` give DelayPower-v0's reward. On a link with drops, the first entry
    includes the drop penalty, so that this still holds. `reward_space` and `reward_dim` describe the vector.
    The spaces, `info` and the arguments are DelayPower-v0's, without `lam`.
    """

    def __init__(self, link: LinkLike = None, replay: Any = None, render_mode: str | None = None) -> None:
        super().__init__(link, 0.0, replay, render_mode)
        self._problem.has_lam, dynamics = False, self._dynamics
        most_power = dynamics.power(dynamics.rates, self._draws.low).max()
        worst = dynamics.cost(most_power, 0, dynamics.max_arrival + dynamics.expired.max(), 0.0)
        self.reward_space = spaces.Box(-np.array([worst, dynamics.buffer]), np.zeros(2), dtype=np.float64)
        self.reward_dim = 2

    def step(self, action: Any) -> tuple[np.ndarray, Any, bool, bool, dict[str, Any]]:
        queue = self._row.queue if self._row else 0
        observation, reward, terminated, truncated, info = super().step(action)
        return observation, np.array([reward, -queue]), terminated, truncated, info
