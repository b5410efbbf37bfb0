"""Algorithms from outside: the user's own, and Stable-Baselines3's with their stock settings."""

import hashlib
import importlib
import inspect
import sys
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np

from delaypower.envs.errors import InputError
from delaypower.envs.link import Link

AGENT_STEPS = 100_000
STOCK = ("stock-ppo", "stock-dqn")

AgentFunction = Callable[[Any, int, int], Any]


@dataclass(frozen=True)
class Agent:
    """A function packed for another machine, and a digest of its source that tells edits apart."""

    packed: bytes
    source: str


def pack_agent(agent: str | AgentFunction) -> Agent:
    function = _import(agent) if isinstance(agent, str) else agent
    try:
        inspect.signature(function).bind(None, 0, 0)
    except (TypeError, ValueError):
        raise InputError(f"agent: {agent!r:.60} must be a function of (make_env, steps, seed)") from None
    module = inspect.getmodule(function)
    try:
        source = inspect.getsource(module if isinstance(agent, str) and module else function)
    except (OSError, TypeError):
        source = getattr(function, "__qualname__", type(function).__name__)
    # Values bound into the function are settings too.
    bound = [getattr(function, name, None) for name in ("args", "keywords", "__defaults__", "__kwdefaults__")]
    bound += [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]
    source += "".join(text for text in map(repr, bound) if " at 0x" not in text)
    return Agent(_pickle(function, module), hashlib.sha256(source.encode()).hexdigest()[:16])


def _import(spec: str) -> Any:
    where, _, name = spec.rpartition(":")
    if not where or not name:
        raise InputError(f"agent: must be module:function or file.py:function, not {spec!r}")
    folder, module = (
        (Path(where).resolve().parent, Path(where).stem) if where.endswith(".py") else (Path.cwd(), where)
    )
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))
    try:
        importlib.invalidate_caches()
        with redirect_stdout(sys.stderr):
            return getattr(importlib.import_module(module), name)
    except Exception as error:  # the module is the user's code
        raise InputError(f"agent: cannot load {spec}: {type(error).__name__}: {error}") from None


def _pickle(function: Any, module: Any) -> bytes:
    """By value if its module is not an installed one, so that a cluster needs no copy of the file."""
    if module is not None and "site-packages" not in (getattr(module, "__file__", None) or ""):
        cloudpickle.register_pickle_by_value(module)
        try:
            with suppress(Exception):
                return bytes(cloudpickle.dumps(function))
        finally:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(function))
    except Exception as error:  # pickling can raise anything
        raise InputError(f"agent: it cannot be sent to a worker: {error}") from None


class EnvFactory:
    """`make_env()` is a seeded DelayPower-v0 and `make_env(n)` a vector of n. `steps` counts their slots."""

    def __init__(self, link: Link, lam: float, seed: int) -> None:
        self._keywords, self._seeds = {"link": link, "lam": lam}, np.random.SeedSequence(seed)
        self.steps = 0

    def __call__(self, num_envs: int | None = None) -> Any:
        env: Any
        if num_envs is None:
            env = _Counted(gym.make("DelayPower-v0", **self._keywords), self)  # type: ignore[arg-type]
        else:
            env = _CountedVector(gym.make_vec("DelayPower-v0", num_envs, **self._keywords), self)  # type: ignore[arg-type]
        env_seed, action_seed = self._seeds.spawn(1)[0].generate_state(2).tolist()
        env.reset(seed=env_seed)
        env.action_space.seed(action_seed)
        return env


class _Counted(gym.Wrapper):
    def __init__(self, env: gym.Env, factory: EnvFactory) -> None:
        super().__init__(env)
        self._factory = factory

    def step(self, action: Any) -> Any:
        self._factory.steps += 1
        return self.env.step(action)


class _CountedVector(gym.vector.VectorWrapper):
    def __init__(self, env: gym.vector.VectorEnv, factory: EnvFactory) -> None:
        super().__init__(env)
        self._factory = factory

    def step(self, actions: Any) -> Any:
        outcome = self.env.step(actions)
        self._factory.steps += int(outcome[-1]["_sent"].sum())
        return outcome
