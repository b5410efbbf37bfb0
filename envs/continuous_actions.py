"""A continuous action space for the single environments."""

from typing import Any

import gymnasium as gym
import numpy as np

from delaypower.common.errors import InputError
from delaypower.envs.interface import Action
from delaypower.envs.model.cell import Cell
from delaypower.envs.model.dynamics import Dynamics
from delaypower.envs.single import SingleEnv


class ContinuousActions(gym.ActionWrapper[np.ndarray, np.ndarray, Any], gym.utils.RecordConstructorArgs):
    """Gives one of our environments a flat `Box(-1, 1)` of actions, for SAC, TD3 and the safe-RL libraries.

    A link takes a number for the rate, then one for the power level if it has `powers`, and then one for
    sleep if it has `sleep`. Each number's range is cut into equal parts, one for each choice, so the last
    asks for sleep from 0 up. A number outside the box counts as the nearest end.

    A cell takes, for each user, a priority and then that user's numbers. It serves the `blocks` users of
    highest priority among those whose rate, after clipping, is above 0.

    >>> from delaypower.wrappers import ContinuousActions
    >>> env = ContinuousActions(gym.make("DelayPower-v0"))
    >>> _ = env.reset(seed=0, options={"queue": 5})
    >>> env.step([0.9])[4]["sent"]
    2
    """

    def __init__(self, env: gym.Env[np.ndarray, Any]) -> None:
        if not isinstance(getattr(env, "unwrapped", None), SingleEnv):
            raise InputError(
                "env: ContinuousActions wraps one of our single environments; vectorise it afterwards"
            )
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        base: Any = env.unwrapped
        self._sharing, self._is_cell = base._sharing, isinstance(base._played_problem().link, Cell)
        widths = [self._is_cell + len(_choices(user)) for user in self._sharing.users]
        self._starts = np.cumsum(widths) - widths
        self.action_space = gym.spaces.Box(-1, 1, (sum(widths),), np.float32)

    def action(self, action: np.ndarray) -> Action:
        numbers, sharing = self._checked(action), self._sharing
        parts = np.split(numbers, self._starts[1:])
        requests = [
            _request(user, own[self._is_cell :]) for user, own in zip(sharing.users, parts, strict=True)
        ]
        if not self._is_cell:
            return requests[0]
        base: Any = self.env.unwrapped
        base._users[0].check_started("step")
        sent = np.array([user.clipped(request) for user, request in zip(base._users, requests, strict=True)])
        priorities = np.where(sent > 0, numbers[self._starts], -np.inf)
        return sharing.serving(sent[:, None], np.argsort(-priorities, kind="stable")[:, None])[0]

    def _checked(self, action: Any) -> np.ndarray:
        numbers, shape = np.ravel(action), self.action_space.shape
        if numbers.shape != shape or numbers.dtype.kind not in "biuf" or np.isnan(numbers).any():
            raise InputError(f"action: must be numbers from -1 to 1, of shape {shape}, not {action!r:.60}")
        return numbers.astype(float).clip(-1, 1)


def _choices(user: Dynamics) -> list[int]:
    """Among how many each of its numbers chooses."""
    link = user.link
    return [link.max_rate + 1, *([len(link.powers)] if link.powers else []), *[2] * bool(link.sleep)]


def _request(user: Dynamics, numbers: np.ndarray) -> int:
    rate, *level = (
        min(int((each + 1) / 2 * count), count - 1)
        for each, count in zip(numbers, _choices(user), strict=True)
    )
    if user.link.sleep and level.pop():
        return user.actions.count - 1
    return rate and rate + sum(level) * user.max_rate
