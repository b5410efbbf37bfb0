"""DelayPowerCell-v0."""

from typing import Any

import gymnasium as gym
import numpy as np

from delaypower.envs.interface import Action, Info
from delaypower.envs.model.objective import Limit
from delaypower.envs.model.system import SystemLike, as_cell
from delaypower.envs.scorable import posed
from delaypower.envs.single import SingleEnv


class DelayPowerCellEnv(SingleEnv, gym.Env[np.ndarray, Action]):
    """Several users share one transmitter, which serves one of them on each of its resource blocks.

    Observation:
        The users' DelayPower-v0 observations, end to end.

    Action:
        With one block, `Discrete`: 0 is silence, then come the first user's actions 1, 2, …, then the
        second's. Each is clipped as on that user's link. `action_masks()` is true for the actions that
        would not be clipped.
        With several blocks, `MultiDiscrete`: one such action for each block. If several name the same user,
        the first counts and the others stay silent. The mask is repeated for each block, end to end.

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
        max_delay, max_loss: As for DelayPower-v0, each as one number or one for each user. `costs` then has
            an entry for each bound and user, and `cost` weighs the first bound's by the users' mean arrivals.

    Example:
        >>> gym.make("DelayPowerCell-v0", link="blocks-8").action_space  # 1 + 8 users * 3 rates
        MultiDiscrete([25 25])
    """

    def __init__(
        self,
        link: SystemLike = None,
        lam: float | None = None,
        render_mode: str | None = None,
        *,
        max_delay: Limit = None,
        max_loss: Limit = None,
    ) -> None:
        super().__init__(posed(as_cell(link), lam, max_delay, max_loss), None, render_mode)
        self._weights, self._shares = self._sharing.weights.tolist(), self._sharing.arrival_shares

    def step(self, action: Action) -> tuple[np.ndarray, float, bool, bool, Info]:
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
        self._itemise(info, [user.tally for user in users])
        return observation, reward, False, False, info
