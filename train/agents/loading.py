"""Opening the user's agent, and packing it for a worker."""

import ast
import importlib
import importlib.util
import inspect
import os
import pickle
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import create_model

from delaypower.common.checks import Spec
from delaypower.common.errors import InputError
from delaypower.train.agents.fingerprint import fingerprint
from delaypower.train.agents.packing import pack
from delaypower.train.agents.user_modules import FreshLoader, importing_from, is_installed

AGENT_STEPS = 100_000
PARAMETERS = 'give an agent its own with functools.partial, or as in "mine.py:train(rate=0.1)"'
CALL = re.compile(r"(.+?):\s*(\w+)(\(.*\))?\s*", re.DOTALL)  # where, the function, its parameters

AgentFunction = Callable[[Any, int, int], Any]


@dataclass(frozen=True)
class Agent:
    """A function packed for another machine, and a digest of all it reads that tells edits apart."""

    packed: bytes
    source: str


def pack_agent(agent: str | AgentFunction) -> Agent:
    with opened(agent) as (function, folder, text):
        home = inspect.getmodule(function.func if isinstance(function, partial) else function)
        if home is not None and (is_installed(home.__name__) or home.__name__ == "__main__"):
            home = None
        packed = pickle.dumps((folder and str(folder), pack(function, home)))
        try:
            return Agent(packed, fingerprint((function, text)))
        except RecursionError:
            raise InputError(f"agent: {agent!r:.60} reads a value that is nested too deeply") from None


@contextmanager
def opened(agent: str | AgentFunction) -> Iterator[tuple[AgentFunction, Path | None, bytes]]:
    """The function and, if it was given by name, the folder of its imports and its file's text."""
    if not isinstance(agent, str):
        yield _checked(agent, agent), None, b""
        return
    if not (call := CALL.fullmatch(split_label(agent)[1])):
        raise InputError(f"agent: must be module:function or file.py:function, not {agent!r}")
    where, name, parameters = call.groups()
    path = Path(where).expanduser().resolve() if where.endswith(".py") else None
    if path and not path.is_file():
        raise InputError(f"agent: cannot load {agent}: there is no file {where}")
    folder = path.parent if path else Path.cwd()
    with importing_from(folder):
        try:
            with redirect_stdout(sys.stderr):
                module = _run_file(path) if path else importlib.import_module(where)
            function = getattr(module, name)
        except (Exception, SystemExit) as error:  # the module is the user's code
            raise InputError(f"agent: cannot load {agent}: {type(error).__name__}: {error}") from None
        file = Path(getattr(module, "__file__", None) or "")
        function = _with_parameters(function, parameters) if parameters else function
        yield _checked(function, agent), folder, file.read_bytes() if file.is_file() else b""


def split_label(agent: str) -> tuple[str, str]:
    """What to call it, and what to load. "fast=mine.py:train" is called "fast".

    A label and a path may both hold "=". So the label ends where a file's name begins, or at the last one.
    """
    head = call[1] if (call := CALL.fullmatch(agent)) else ""
    starts = [0, *(sign.end() for sign in re.finditer("=", head))]
    start = next((each for each in starts if _is_file(head[each:].strip())), starts[-1])
    target = agent[start:].strip()
    return (agent[: start - 1].strip() or target, target) if start else (agent, agent)


def _is_file(name: str) -> bool:
    """Unlike `Path`, this raises nothing on text that cannot be a path."""
    return os.path.isfile(os.path.expanduser(name))  # noqa: PTH111, PTH113


def _with_parameters(function: Any, text: str) -> Any:
    """A script like ours takes them as the fields of its `Settings`."""
    try:
        call: Any = ast.parse(f"f{text}", mode="eval").body
        given = {each.arg: ast.literal_eval(each.value) for each in call.keywords}
        if call.args or None in given or not isinstance(call.func, ast.Name):
            raise ValueError
    except (SyntaxError, ValueError, TypeError, AttributeError):
        raise InputError(f'agent: write parameters as (rate=0.1, kind="soft"), not {text:.60}') from None
    names = [each.arg for each in call.keywords]
    if repeated := [name for name in given if names.count(name) > 1]:
        raise InputError(
            f"agent: the parameter {repeated[0]} is given twice; list the agent once for each value"
        )
    kind: Any = getattr(function, "__globals__", {}).get("Settings")
    if not hasattr(kind, "model_fields") or "settings" not in inspect.signature(function).parameters:
        return partial(function, **given)
    strict: Any = create_model("Settings", __base__=(Spec, kind))
    return partial(function, settings=kind(**dict(strict(**given))))


@contextmanager
def unpacked(packed: bytes) -> Iterator[AgentFunction]:
    """What the agent imports as it runs comes from its own folder, and no later agent finds it."""
    folder, function = pickle.loads(packed)
    with importing_from(None if folder is None else Path(folder)):
        yield pickle.loads(function)


def _run_file(path: Path) -> ModuleType:
    is_free = path.stem not in sys.modules and "." not in path.stem
    name = path.stem if is_free else f"agent_{path.stem.replace('.', '_')}"
    spec = importlib.util.spec_from_file_location(name, path, loader=(loader := FreshLoader(name, str(path))))
    assert spec is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    loader.exec_module(module)
    return module


def _checked(function: Any, given: Any) -> AgentFunction:
    if isinstance(function, partial):
        try:
            inspect.signature(function.func).bind_partial(**function.keywords)
        except TypeError as error:
            known = ", ".join(list(inspect.signature(function.func).parameters)[3:]) or "none"
            raise InputError(f"agent: it {error}; its parameters are: {known}") from None
    try:
        inspect.signature(function).bind(None, 0, 0)
    except (TypeError, ValueError):
        raise InputError(f"agent: {given!r:.60} must be a function of (make_env, steps, seed)") from None
    return function
