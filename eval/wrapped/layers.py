"""The wrappers round an environment: listing them, and telling which are known to change nothing."""

import re
import traceback
from collections.abc import Iterator
from typing import Any

import gymnasium as gym

LIBRARIES = ("gymnasium.", "stable_baselines3.", "mo_gymnasium.", "minari.", "delaypower.")
# These write to files or windows, and do nothing else.
RECORDERS = {"Monitor", "VecMonitor", "RecordVideo", "VecVideoRecorder", "HumanRendering", "DataCollector"}
# These leave observations, actions and masks as they are.
PASSIVE_WRAPPERS = RECORDERS | {"TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics"}
PASSIVE_WRAPPERS |= {"NormalizeReward", "RenderCollection", "LinearReward", "VecCheckNan"}
HOLDERS = {"DummyVecEnv", "SubprocVecEnv", "SyncVectorEnv", "AsyncVectorEnv"}
OURS = {"DelayPowerEnv", "MODelayPowerEnv", "DelayPowerVectorEnv", "DelayPowerVecEnv", "ShapedEnv"}
OURS |= {"DelayPowerCellEnv", "DelayPowerCellVectorEnv", "CountedEnv"}
HARMLESS = PASSIVE_WRAPPERS | HOLDERS | OURS
# A subclass of one of these changes only the reward, unless it has one of these methods of its own.
REWARD_WRAPPERS, METHODS = (
    (gym.RewardWrapper, gym.vector.VectorRewardWrapper),
    ("reset", "step", "action_masks"),
)


def inside(layer: Any) -> list[Any]:
    own = vars(layer)
    if type(layer).__name__ in HOLDERS or not own.keys() & {"venv", "env"}:
        return list(own.get("envs") or ())
    return [own["venv" if "venv" in own else "env"]]


def layers(env: Any) -> Iterator[Any]:
    """From the outside in, as far as they live in this process."""
    yield env
    for inner in inside(env):
        yield from layers(inner)


def is_remote(layer: Any) -> bool:
    return "processes" in vars(layer)


def library_name(layer: Any) -> str | None:
    """None for the user's own class, whose name says nothing of what it does."""
    return type(layer).__name__ if type(layer).__module__.startswith(LIBRARIES) else None


def is_passive(layer: Any) -> bool:
    """Whether it is known to leave observations, actions and masks as they are."""
    for kind in REWARD_WRAPPERS:
        if isinstance(layer, kind):
            own = (getattr(type(layer), name, None) is getattr(kind, name, None) for name in METHODS)
            return all(own)
    return library_name(layer) in HARMLESS


def active_wrappers(env: Any, besides: str = "") -> list[str]:
    """The names of the layers that may change what a policy sees or does, but for one library's `besides`."""
    names = []
    for layer in layers(env):
        if library_name(layer) == besides:
            besides = ""
        elif not is_passive(layer):
            names.append(type(layer).__name__)
        if is_remote(layer):
            # Only a description is sure to pickle, and a worker dies on an answer that does not.
            ask = layer.env_method if hasattr(layer, "env_method") else layer.call
            found = (name for text in set(ask("__str__")) for name in re.findall(r"<(\w+)(?=[< ])", text))
            names += [name for name in found if name not in HARMLESS]
    return names


def wrappers_calling() -> Iterator[Any]:
    """Those of which a method is running now. Called from within an environment, they are its wrappers."""
    for frame, _ in traceback.walk_stack(None):
        if frame.f_code.co_name in ("reset", "step", "step_wait"):
            caller = frame.f_locals.get("self")
            if isinstance(caller, gym.Wrapper | gym.vector.VectorWrapper) or hasattr(caller, "venv"):
                yield caller
