"""DelayPowerCell-v0."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from delaypower.common.checks import DEFAULT_LAM, number
from delaypower.envs import interface
from delaypower.envs.env import DelayPowerEnv
from delaypower.envs.model.cell import SystemLike, as_cell
from delaypower.envs.model.sharing import sharing_of, side_by_side
from delaypower.envs.scorable import Problem, Scorable, Tape
from delaypower.envs.shown import ShownEnv


class DelayPowerCellEnv(Scorable, ShownEnv, gym.Env[np.ndarray, Any]):
    """Several users share a fading channel, and at most one is served in a slot.

    Observation:
        The users' DelayPower-v0 observations, end to end.

    Action:
        `Discrete(1 + Σ max_rate)`: 0 is silence, then come the first user's rates 1, 2, …, then the
        second's. A rate is clipped as on that user's link. `action_masks()` marks those that are not.

    Reward:
        `-(power + lam * Σ weight * queue + drop penalties)`.

    Start and end:
        As for DelayPower-v0. `options={"queue": [q, …]}` takes one length for each user.

    Info:
        The keys of DelayPower-v0, as totals over the users. Then arrays with an entry for each user:
        `queues`, on which the slot was played; `arrivals` at its end, refused ones included; `deliveries`;
        `losses`; and among those, `refusals` at a full buffer.

    Args:
        link: A `Cell`, a dict, a scenario name or a TOML path; "cell-2" by default.
        lam: The price of one packet waiting one slot, before its user's weight.
        render_mode: "rgb_array", "human" or "ansi".
    """

    def __init__(
        self, link: SystemLike = None, lam: float = DEFAULT_LAM, render_mode: str | None = None
    ) -> None:
        cell = as_cell(interface.DEFAULT_CELL if link is None else link)
        self._problem, self._tape = Problem(cell, number("lam", lam)), Tape(1, len(cell.users))
        self.render_mode = interface.check_render_mode(render_mode, self.metadata["render_modes"])
        self._sharing = sharing_of(cell)
        self._users = [DelayPowerEnv(user, render_mode=render_mode and "ansi") for user in cell.users]
        for user in self._users:
            user._tape, user._packets = self._tape, []
        self.observation_space = interface.end_to_end([user.observation_space for user in self._users])  # type: ignore[misc]
        self.action_space = spaces.Discrete(self._sharing.actions)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        asked = interface.start_queues(options, self._sharing, 1)
        super().reset(seed=None if self._tape.running else interface.plain_seed(seed))
        self._note_look(reset=True)
        starts = []
        for index, user in enumerate(self._users):
            user.np_random = self.np_random
            starts.append(user.reset(options=None if asked is None else {"queue": asked[index]}))
        observations, infos = zip(*starts, strict=True)
        return self._show(observations), self._info(infos, [[0] * len(interface.BY_USER)] * len(infos))

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        requests = self._sharing.requests[:, self._sharing.checked(action, 1)[0]].tolist()
        steps = []
        for user, request, weight in zip(self._users, requests, self._sharing.weights.tolist(), strict=True):
            user._problem.lam, user._np_random = self._problem.lam * weight, self._np_random
            steps.append(user.step(request))
        observations, rewards, _, _, infos = zip(*steps, strict=True)
        return (
            self._show(observations),
            sum(rewards),
            False,
            False,
            self._info(infos, [user._packets for user in self._users]),
        )

    def action_masks(self) -> np.ndarray:
        """Which actions are feasible now."""
        self._note_look()
        return side_by_side([user._mask() for user in self._users])

    def _itemise(self) -> None:
        """It always does."""

    def _now(self) -> tuple[np.ndarray, np.ndarray]:
        states, gains = zip(*(user._now() for user in self._users), strict=True)
        return np.vstack(states), np.vstack(gains)

    def _info(self, infos: Any, figures: Any) -> dict[str, Any]:
        masks = side_by_side([info["action_mask"] for info in infos])
        return interface.cell_info(infos, self._sharing) | interface.by_user(figures) | {"action_mask": masks}

    def _show(self, observations: Any) -> np.ndarray:
        if self.render_mode == "human":
            self.render()
        return np.concatenate(observations)

    def _scene(self) -> Any:
        from delaypower.envs.rendering import CellScene

        return CellScene([user._scene() for user in self._users])
