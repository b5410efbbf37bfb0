"""`cached`: keeping a function's results, policies included, in the user's cache folder."""

import base64
import hashlib
import platform
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np
import scipy

from delaypower import baselines
from delaypower.baselines.policies.policy_files import policy_from_dict
from delaypower.baselines.policies.stored import StoredPolicy
from delaypower.common import cache as store
from delaypower.common.errors import InputError
from delaypower.envs.model.system import System

WORTH_KEEPING = 0.05  # seconds
FOLDERS = "common", "envs", "baselines", "eval", "train"

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def cached(
    *records: type, if_slow: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """For a function whose result its arguments decide, and that makes no notes.

    `records` are the dataclasses and named tuples in its result. An entry can build no others.
    `if_slow` is for a solver that a search calls many times, mostly on small problems.
    """
    kinds = {kind.__name__: kind for kind in records}

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def keeping(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            path = None
            with suppress(InputError):  # a link with a law of the user's own cannot be written down
                if store.folder():
                    path = store.path_of([_edition(), function.__qualname__, _plain((arguments, keywords))])
            if path and (entry := store.read(path)) is not None:
                with suppress(ValueError, KeyError, TypeError):
                    return _rebuilt(entry, kinds)
            began, result = time.perf_counter(), function(*arguments, **keywords)
            if path and time.perf_counter() - began >= WORTH_KEEPING * if_slow:
                store.write(path, _plain(result))
            return result

        return keeping

    return decorate


@cache
def _edition() -> list[str]:
    """All else that decides a result. The source stands for our version, so that an edit counts too."""
    digest, package = hashlib.sha256(), Path(baselines.__path__[0]).parent
    for path in sorted(path for name in FOLDERS for path in (package / name).rglob("*.py")):
        digest.update(path.read_bytes())
    return [digest.hexdigest(), np.__version__, scipy.__version__, platform.node()]


def _plain(value: Any) -> Any:
    """A number, text or None as it is, and anything else as a list that begins with its kind."""
    if isinstance(value, System):  # only in a key, where a channel's class tells its grid
        return ["link", value.to_dict(), [type(user.channel).__name__ for user in value.users]]
    if hasattr(value, "cache_key"):
        return _plain(value.cache_key)
    if isinstance(value, StoredPolicy):
        return ["policy", value.to_dict()]
    if isinstance(value, np.ndarray):
        return ["array", value.dtype.str, value.shape, base64.b64encode(value.tobytes()).decode()]
    if (
        names := [each.name for each in fields(value)]
        if is_dataclass(value)
        else getattr(value, "_fields", ())
    ):
        return ["record", type(value).__name__, {name: _plain(getattr(value, name)) for name in names}]
    if isinstance(value, dict):
        return ["dict", {name: _plain(each) for name, each in value.items()}]
    if isinstance(value, tuple | list):
        return [type(value).__name__, *map(_plain, value)]
    return value.item() if isinstance(value, np.generic) else value.__qualname__ if callable(value) else value


def _rebuilt(entry: Any, kinds: dict[str, type]) -> Any:
    match entry:
        case ["policy", stored]:
            return policy_from_dict(stored)
        case ["array", kind, shape, text]:
            return np.frombuffer(base64.b64decode(text), kind).reshape(shape).copy()
        case ["record", name, parts]:
            return kinds[name](**_rebuilt(["dict", parts], kinds))
        case ["dict", dict(parts)]:
            return {name: _rebuilt(each, kinds) for name, each in parts.items()}
        case [kind, *parts]:
            return {"tuple": tuple, "list": list}[kind](_rebuilt(each, kinds) for each in parts)
    return entry
