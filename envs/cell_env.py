"""DelayPowerCell-v0."""

from typing import Any

import gymnasium as gym
import numpy as np

from delaypower.common.checks import DEFAULT_LAM
from delaypower.envs import interface
from delaypower.envs.model.system import SystemLike, as_cell
from delaypower.envs.single import SingleEnv
from delaypower.envs.transmitter import NO_PACKETS


class DelayPowerCellEnv(SingleEnv, gym.Env[np.ndarray, Any]):
    """Several users share a fading channel, and at most one is served in a slot.

    Observation:
        The users' DelayPower-v0 observations, end to end.

    Action:
        `Discrete(1 + Σ max_rate)`: 0 is silence, then come the first user's rates 1, 2, …, then the
        second's. A rate is clipped as on that user's link. `action_masks()` is true for
        the actions that would not be clipped.

    Which part is whose:
        `observation_parts[i]` is the `range` of user i's entries in an observation, and `action_parts[i]`
        that of the actions that serve it. Read them from `env.unwrapped`, or with `get_attr` on a vector
        environment.

    Reward:
        `-(power + lam * Σ weight * queue + drop penalties)`.

    Start and end:
        As for DelayPower-v0. `options={"queue": [q, …]}` takes one length for each user.

    Info:
        The keys of DelayPower-v0, as totals over the users. Five more are arrays with an entry for each user:
        `queues` (the packets waiting when the action was taken), `deliveries`, `arrivals` (at the end of the
        slot), `refusals` (the arrivals that found the buffer full) and `losses` (refused or expired).

    Args:
        link: A `Cell`, a dict, a scenario name or a TOML path; "cell-2" by default.
        lam: The price of one packet waiting one slot, before its user's weight.
        render_mode: "rgb_array", "human" or "ansi".
    """

    def __init__(
        self, link: SystemLike = None, lam: float = DEFAULT_LAM, render_mode: str | None = None
    ) -> None:
        super().__init__(as_cell(interface.DEFAULT_CELL if link is None else link), lam, None, render_mode)
        self._weights, self._shares = self._sharing.weights.tolist(), self._sharing.arrival_shares

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        observation, info = super().reset(seed=seed, options=options)
        return observation, info | interface.by_user([NO_PACKETS] * len(self._users))

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        users, lam, reward = self._users, self._problem.lam, 0.0
        info: dict[str, Any] = {"sent": 0, "power": 0.0, "dropped": 0, "cost": 0.0, "delivered": 0}
        try:
            requests = self._requests[action]
        except (KeyError, TypeError):
            requests = self._requests_of(action)
        for user, request, weight, share in zip(users, requests, self._weights, self._shares, strict=True):
            if user.rng is not self._np_random:
                user.switch_to(self.np_random)
            now = user.row
            sent, power, delivered = user.send(request)
            dropped = user.next_slot(delivered)
            reward -= user.dynamics.cost(power, now.queue, dropped, lam * weight)
            info["sent"] += sent
            info["power"] += power
            info["dropped"] += dropped
            info["cost"] += now.delay * share
            info["delivered"] += delivered
        if not self._can_fail:
            del info["delivered"]
        observation, info["action_mask"] = self._observe()
        if self.render_mode == "human":
            self.render()
        info |= interface.by_user([user.tally for user in users])
        return observation, reward, False, False, info
