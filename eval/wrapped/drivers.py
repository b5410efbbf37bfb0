"""A user's environment, wrappers and all, behind one batched interface that never ends."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, Protocol

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode

from delaypower.common.errors import InputError
from delaypower.envs.model.dynamics import Slots
from delaypower.envs.scorable import Problem, Scorable
from delaypower.eval.wrapped.borrowing import borrowed
from delaypower.eval.wrapped.layers import is_remote, layers, library_name

ONE_LINK = "score the policy on one link at a time, as with evaluate(policy, link)"


class VecEnvLike(Protocol):
    """Stable-Baselines3's `VecEnv`, which need not be installed."""

    def env_method(self, method_name: str) -> Any: ...


EnvLike = gym.Env | gym.vector.VectorEnv | VecEnvLike


class Driver(ABC):
    """`paid` is the sum of the rewards that the outermost layer has given."""

    copies: int
    observation_space: gym.Space
    action_space: gym.Space
    repeats_at_a_start = False  # whether a step that only resets shows the last observation again

    def __init__(self, env: Any) -> None:
        self.env, self.paid = env, 0.0

    @abstractmethod
    def reset(self, seed: int) -> Any:
        """A batch of observations."""

    @abstractmethod
    def step(self, actions: np.ndarray) -> tuple[Any, np.ndarray]:
        """The next observations, and which of them begin an episode."""

    @abstractmethod
    def masks(self) -> np.ndarray:
        """As the outermost wrapper that has any gives them."""

    @abstractmethod
    def _call_copies(self, name: str, *arguments: Any) -> list[Any]: ...

    def _call(self, name: str, *arguments: Any) -> list[Any]:
        """Call one of `Scorable`'s methods on what lies beneath the wrappers."""
        base = self.env.unwrapped
        if isinstance(base, Scorable):
            return [getattr(base, name)(*arguments)]
        try:
            return self._call_copies(name, *arguments)
        except AttributeError:
            raise InputError("env: there is no DelayPower environment beneath its wrappers") from None

    def problems(self) -> list[Problem]:
        """What each part really pays for, whatever was assigned to a wrapper."""
        return [replace(each) for each in self._call("_played_problem")]

    def problem(self) -> Problem:
        first, *others = self.problems()
        if any(other != first for other in others):
            raise InputError(
                f"env: its copies differ in their link or lam, so they have no one score; {ONE_LINK}"
            )
        return first

    def check_still(self, problem: Problem) -> None:
        """While taping: no wrapper has swapped the environment beneath it, or moved its multiplier."""
        if not all(self._call("_is_taping")):
            raise InputError(
                f"env: a wrapper swaps in another environment, so it has no one score; {ONE_LINK}"
            )
        if problem.has_lam and any(each.lam != problem.lam for each in self._call("_played_problem")):
            raise InputError(
                "env: a wrapper changes lam as it is played, so it has no one score; hold lam still"
            )

    def assigned(self, name: str) -> list[Any]:
        """The values of this name that wrappers hold. Assigning to one does not reach the environment."""
        return [vars(layer)[name] for layer in layers(self.env) if name in vars(layer)]

    def assigned_to_wrappers(self, keys: Iterable[str]) -> list[str]:
        """A user's own class may have a use for such a name, as a video recorder has for `recording`."""
        plain = [vars(layer) for layer in layers(self.env) if library_name(layer)]
        return [key for key in keys if key != "recording" and any(key in own for own in plain)]

    def now(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each part's true states and gains."""
        return self._call("_now")

    @contextmanager
    def borrowed(self) -> Iterator[list[str]]:
        """As `borrowed`, and the environments in other processes get their own state back too."""
        with ExitStack() as stack:
            exposed = stack.enter_context(borrowed(self.env))
            if any(map(is_remote, layers(self.env))):
                self._call("_lend", True)
                stack.callback(self._call, "_lend", False)
            yield exposed

    def rewind(self) -> list[np.ndarray]:
        """Stops the tape, and puts every copy at its first gain. Returns each part's recording."""
        return self._call("_rewind")

    def take_slots(self) -> list[Slots]:
        """The slots since the last call, the first of which starts the tape. Side by side, the parts'
        columns are the copies.
        """
        return self._call("_take_slots")


class _Single(Driver):
    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.copies, self.observation_space, self.action_space = 1, env.observation_space, env.action_space

    def reset(self, seed: int) -> Any:
        return _batch_of_one(self.env.reset(seed=seed)[0])

    def step(self, actions: np.ndarray) -> tuple[Any, np.ndarray]:
        observation, reward, terminated, truncated, _ = _five_values(self.env.step(actions[0]))
        self.paid += _as_arrays(reward, np.float64)
        ended = terminated or truncated
        return _batch_of_one(self.env.reset()[0] if ended else observation), np.array([ended])

    def masks(self) -> np.ndarray:
        return np.array(self._call_copies("action_masks"))

    def _call_copies(self, name: str, *arguments: Any) -> list[Any]:
        return [self.env.get_wrapper_attr(name)(*arguments)]


class _Vector(Driver):
    def __init__(self, env: gym.vector.VectorEnv) -> None:
        super().__init__(env)
        self.copies = env.num_envs
        self.observation_space, self.action_space = env.single_observation_space, env.single_action_space
        # Gymnasium's own share one metadata dict between instances, so their attribute is the safer.
        stated = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._mode = getattr(env.unwrapped, "autoreset_mode", stated)
        self.repeats_at_a_start = self._mode == AutoresetMode.NEXT_STEP

    def reset(self, seed: int) -> Any:
        self._ended = np.zeros(self.copies, bool)
        return _as_arrays(self.env.reset(seed=seed)[0])

    def step(self, actions: np.ndarray) -> tuple[Any, np.ndarray]:
        observations, rewards, terminated, truncated, _ = _five_values(self.env.step(actions))
        self.paid += _as_arrays(rewards).sum(axis=0, dtype=float)
        before, self._ended = self._ended, _as_arrays(terminated | truncated)
        if self._mode == AutoresetMode.DISABLED and self._ended.any():
            observations = self.env.reset(options={"reset_mask": self._ended})[0]
        return _as_arrays(observations), before if self._mode == AutoresetMode.NEXT_STEP else self._ended

    def masks(self) -> np.ndarray:
        for layer in layers(self.env):
            if isinstance(layer, gym.vector.VectorEnv) and hasattr(layer, "action_masks"):
                return np.asarray(layer.action_masks())
        return np.array(self._call_copies("action_masks"))

    def _call_copies(self, name: str, *arguments: Any) -> list[Any]:
        return list(self.env.unwrapped.call(name, *arguments))


class _StableBaselines(Driver):
    def __init__(self, env: Any) -> None:
        super().__init__(env)
        self.copies = env.num_envs
        self.observation_space, self.action_space = env.observation_space, env.action_space

    def reset(self, seed: int) -> Any:
        self.env.seed(seed)
        return self.env.reset()

    def step(self, actions: np.ndarray) -> tuple[Any, np.ndarray]:
        if len(values := self.env.step(actions)) != 4:
            raise _other_values(values, "(observations, rewards, dones, infos)")
        observations, rewards, ended, _ = values
        self.paid += rewards.sum(dtype=float)
        return observations, ended

    def masks(self) -> np.ndarray:
        return np.array(self.env.env_method("action_masks"))

    def _call_copies(self, name: str, *arguments: Any) -> list[Any]:
        if not self.env.has_attr(name):  # a worker process would die of the call
            raise AttributeError(name)
        return list(self.env.env_method(name, *arguments))

    def assigned(self, name: str) -> list[Any]:
        found = super().assigned(name)
        if not any(map(is_remote, layers(self.env))):
            return found
        # Reading the link beneath the wrappers would count against an agent's track.
        asked = [name != "link" or name in own for own in self.env.env_method("__dir__")]
        return [*found, *self.env.get_attr(name, np.flatnonzero(asked).tolist())]


def driver_for(env: Any) -> Driver:
    if isinstance(env, gym.Env):
        return _Single(env)
    if isinstance(env, gym.vector.VectorEnv):
        return _Vector(env)
    if hasattr(env, "env_method"):
        return _StableBaselines(env)
    raise InputError(
        f"env: must be a Gymnasium environment or vector environment, or a VecEnv, not {env!r:.60}"
    )


def _five_values(values: Any) -> Any:
    """Safety-Gymnasium's wrappers put a cost after the reward. No score depends on it."""
    if len(values) == 6 and all(getattr(_as_arrays(each), "dtype", None) == np.bool_ for each in values[3:5]):
        return *values[:2], *values[3:]
    if len(values) != 5:
        raise _other_values(values, "(observation, reward, terminated, truncated, info)")
    return values


def _other_values(values: Any, form: str) -> InputError:
    return InputError(f"env: its step returns {len(values)} values; wrap it so that it returns {form}")


def _as_arrays(value: Any, convert: Callable[[Any], Any] = np.asarray) -> Any:
    """A wrapper may emit tensors, and they may be the parts of a dict or tuple."""
    if isinstance(value, dict):
        return {key: _as_arrays(part, convert) for key, part in value.items()}
    if isinstance(value, tuple):
        return tuple(_as_arrays(part, convert) for part in value)
    return convert(value.cpu().numpy() if hasattr(value, "cpu") else value)


def _batch_of_one(observation: Any) -> Any:
    return _as_arrays(observation, lambda part: np.array([part]))
