"""Learners, their settings and run folders.

The two names exported here serve your own Stable-Baselines3 training, and need the `train` extra.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from delaypower.train.callback import ExactScoreCallback
    from delaypower.train.vec_env import DelayPowerVecEnv

__all__ = ["DelayPowerVecEnv", "ExactScoreCallback"]

_MODULES = {"DelayPowerVecEnv": "vec_env", "ExactScoreCallback": "callback"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'delaypower.train' has no attribute {name!r}")
    from delaypower.common.extras import require

    require("train", name)
    return getattr(import_module(f"delaypower.train.{_MODULES[name]}"), name)
