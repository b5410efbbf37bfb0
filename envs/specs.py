"""An environment's spec in plain values, so that `spec.to_json` and Minari can store it."""

import os
from contextlib import suppress
from dataclasses import replace
from typing import Any

from delaypower.common.errors import InputError


class StorableSpec:
    _spec: Any = None

    @property
    def spec(self) -> Any:
        return self._spec

    @spec.setter
    def spec(self, spec: Any) -> None:
        self._spec = spec and replace(spec, kwargs={key: _plain(value) for key, value in spec.kwargs.items()})


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if hasattr(value, "to_dict"):
        with suppress(InputError):  # a law of the user's own class has no plain form
            return value.to_dict()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value
