"""Pickling an agent together with the user's modules, so that a worker needs no copy of their files."""

import io
import random
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np

from delaypower.common.errors import InputError
from delaypower.common.notices import note
from delaypower.train.agents.user_modules import loose_modules


def global_generators() -> dict[str, Any]:
    """What `from random import choice` is bound to. Each run seeds them, so their state is not an agent's."""
    return {"random": random.seed.__self__, "numpy": np.random.rand.__self__}  # type: ignore[attr-defined]


def pack(agent: Any, home: ModuleType | None) -> bytes:
    """`home` is the module that defines the agent, unless that is a library's."""
    homes = [] if home is None else [home]
    try:
        return _dump(agent, [*homes, *loose_modules().values()])
    except Exception as error:  # pickling can raise anything
        cause = f"{type(error).__name__}: {error}"
    for modules in (homes, []):
        with suppress(Exception):
            packed = _dump(agent, modules)
            break
    else:
        raise InputError(f"agent: it cannot be sent to a worker: {cause}")
    note(f"the agent's modules cannot be sent to the workers, which import them from their files ({cause})")
    return packed


def _dump(agent: Any, modules: Sequence[ModuleType]) -> bytes:
    with ExitStack() as stack, io.BytesIO() as file:
        for module in modules:
            if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        _Pickler(file, modules).dump(agent)
        return file.getvalue()


class _Call:
    """Unpickles as the result of a call."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self._recipe = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe


class _Pickler(cloudpickle.CloudPickler):
    """cloudpickle alone fails on modules that import each other, and parts a module from its functions'
    globals, so that `settings.RATE = 1` would not reach the functions of `settings`.
    """

    def __init__(self, file: io.BytesIO, modules: Sequence[ModuleType]) -> None:
        super().__init__(file)
        self._generators = {id(generator): name for name, generator in global_generators().items()}
        self._shells = {}
        for module in modules:
            names = {name: vars(module).get(name) for name in ("__name__", "__package__", "__file__")}
            self._shells[id(module)] = shell = _Call(_empty_module, names)
            self.globals_ref[id(vars(module))] = _Call(vars, shell)

    def reducer_override(self, value: Any) -> Any:
        if id(value) in self._generators:
            return _global_generator, (self._generators[id(value)],)
        if id(value) in self._shells:
            left_out = ("__builtins__", "__spec__", "__loader__")
            content = {name: each for name, each in vars(value).items() if name not in left_out}
            return _same, (self._shells[id(value)],), content
        return super().reducer_override(value)


def _empty_module(names: dict[str, Any]) -> ModuleType:
    module = ModuleType(names["__name__"])
    vars(module).update(names)
    return module


def _global_generator(name: str) -> Any:
    return global_generators()[name]


def _same(module: ModuleType) -> ModuleType:
    return module
