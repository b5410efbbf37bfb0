"""DelayPower-v0 and its multi-objective twin."""

from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from delaypower.common.checks import DEFAULT_LAM, number
from delaypower.envs import interface
from delaypower.envs.model.draws import Draws
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import LinkLike, as_link
from delaypower.envs.scorable import Problem, Scorable, Tape

SHOWN_SLOTS = 48


class DelayPowerEnv(Scorable, gym.Env[np.ndarray, Any]):
    """A transmitter with a packet queue trades power against delay on a fading channel.

    Observation:
        float32 `[queue, gain]`: the packets waiting, this slot's arrivals included, and the linear
        power gain.

    Action:
        `Discrete(max_rate + 1)`: the packets to send. A request outside the feasible range is clipped
        to it, and energy is charged on what was sent. `action_masks()` marks the feasible rates.

    Reward:
        `-(energy[sent] / gain + lam * queue + drop_penalty * dropped)`.

    Start:
        An empty queue plus one slot's arrivals, or `options={"queue": q}`.

    End:
        It never terminates. `gym.make` truncates it after 1,000 slots.

    Info:
        `sent`, `power` (this slot's energy), `dropped`, `cost` (the queue over the mean arrival rate)
        and `action_mask` (int8, for the new observation; after `reset` too).

    Args:
        link: A `Link`, a dict, a scenario name or a TOML path. The paper's link by default.
        lam: The price of one packet waiting one slot. `env.unwrapped.lam` may be assigned later.
        replay: Linear gains to play in order, in place of the link's channel. A seeded reset rewinds
            them, any other goes on where the last episode ended, and they wrap round at their end.
        render_mode: "rgb_array", "human" or "ansi".
    """

    metadata = {"render_modes": ["human", "rgb_array", "ansi"], "render_fps": 8}  # noqa: RUF012

    def __init__(
        self,
        link: LinkLike = None,
        lam: float = DEFAULT_LAM,
        replay: Any = None,
        render_mode: str | None = None,
    ) -> None:
        self._problem, self._tape = Problem(as_link(link), number("lam", lam), replay is not None), Tape(1)
        self.render_mode = interface.check_render_mode(render_mode, self.metadata["render_modes"])
        self._dynamics = dynamics = dynamics_of(self.link)
        self._draws = Draws(dynamics, 1, replay)
        self.observation_space = interface.observation_space(dynamics.buffer, self._draws)
        self.action_space = spaces.Discrete(dynamics.max_rate + 1)

        # The rules as Python lists, which index several times faster than arrays.
        self._sent = dynamics.sent.tolist()
        self._energy = dynamics.energy.tolist()
        self._admit = np.transpose(
            dynamics.admit(np.arange(dynamics.buffer + dynamics.max_arrival + 1))
        ).tolist()
        self._masks = list(dynamics.allowed.astype(np.int8))
        self._request_of = {rate: rate for rate in range(dynamics.max_rate + 1)}

        self._queue, self._gain = -1, 0.0
        self._coming: list[tuple[int, float]] = []
        self._history: deque[tuple[int, float, int]] = deque(maxlen=SHOWN_SLOTS)
        self._window: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        asked = interface.start_queue(options, self.link.buffer, 1)
        super().reset(seed=interface.plain_seed(seed))
        if not self._tape.running:
            # The gain last shown was not acted on, so a recording shows it again.
            unused = len(self._coming) + (self._queue >= 0)
            self._draws.restart(self.np_random, rewind=seed is not None, unused=unused)
            arrived, self._gain = self._refill().pop()
            self._queue = self._admit[arrived][0] if asked is None else int(asked[0])
        self._history.clear()
        if self.render_mode == "human":
            self.render()
        observation = np.array((self._queue, self._gain), dtype=np.float32)
        return observation, {"action_mask": self._masks[self._queue].copy()}

    def step(self, action: Any) -> tuple[np.ndarray, Any, bool, bool, dict[str, Any]]:
        queue, gain, dynamics = self._queue, self._gain, self._dynamics
        if queue < 0:
            raise gym.error.ResetNeeded("call reset before step")
        try:
            request = self._request_of[action]
        except (KeyError, TypeError):
            request = self._unusual_request(action)
        sent = self._sent[queue][request]
        power = self._energy[sent] / gain
        arrived, self._gain = (self._coming or self._refill()).pop()
        self._queue, dropped = self._admit[queue - sent + arrived]
        if self._tape.running:
            self._tape.rows.append((queue, gain, sent, dropped))
        if self.render_mode:
            self._history.append((queue, gain, sent))
            if self.render_mode == "human":
                self.render()
        observation = np.empty(2, np.float32)
        observation[0] = self._queue
        observation[1] = self._gain
        info = {
            "sent": sent,
            "power": power,
            "dropped": dropped,
            "cost": queue / dynamics.mean_arrival,
            "action_mask": self._masks[self._queue].copy(),
        }
        return observation, -dynamics.cost(power, queue, dropped, self._problem.lam), False, False, info

    def action_masks(self) -> np.ndarray:
        """Which rates are feasible now."""
        if self._queue < 0:
            raise gym.error.ResetNeeded("call reset before action_masks")
        return self._dynamics.allowed[self._queue].copy()

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn('render needs a mode, as in gym.make(..., render_mode="rgb_array")')
            return None
        if self._queue < 0:
            raise gym.error.ResetNeeded("call reset before render")
        from delaypower.envs import rendering

        scene = rendering.Scene(
            self.link, self._draws.low, self._draws.high, self._queue, self._gain, self._history, SHOWN_SLOTS
        )
        if self.render_mode == "ansi":
            return scene.text()
        if self.render_mode == "rgb_array":
            return scene.image()
        self._window = self._window or rendering.Window(self.metadata["render_fps"])
        self._window.show(scene.image())
        return None

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_window": None}

    def _refill(self) -> list[tuple[int, float]]:
        arrivals, gains = self._draws.block()
        self._coming = list(zip(arrivals[::-1, 0].tolist(), gains[::-1, 0].tolist(), strict=True))
        return self._coming

    def _unusual_request(self, action: Any) -> int:
        if isinstance(action, np.ndarray) and action.size == 1 and action.item() in self._request_of:
            return self._request_of[action.item()]
        return int(self._dynamics.requests(action, 1)[0])


class MODelayPowerEnv(DelayPowerEnv):
    """DelayPower-v0 with the reward vector `(-energy, -queue)`, for MO-Gymnasium.

    The weights `(1, lam)` give DelayPower-v0's reward. On a link with drops, the first entry
    includes the drop penalty, so that this still holds.
    """

    def __init__(self, link: LinkLike = None, replay: Any = None, render_mode: str | None = None) -> None:
        super().__init__(link, 0.0, replay, render_mode)
        self._problem.has_lam, dynamics = False, self._dynamics
        worst = dynamics.cost(dynamics.energy[-1] / self._draws.low, 0, dynamics.max_arrival, 0.0)
        self.reward_space = spaces.Box(-np.array([worst, dynamics.buffer]), np.zeros(2), dtype=np.float64)
        self.reward_dim = 2

    def step(self, action: Any) -> tuple[np.ndarray, Any, bool, bool, dict[str, Any]]:
        queue = self._queue
        observation, reward, terminated, truncated, info = super().step(action)
        return observation, np.array([reward, -queue]), terminated, truncated, info
