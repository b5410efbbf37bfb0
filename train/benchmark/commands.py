"""The command that a report records, in a form that can be run again."""

import os
import shlex
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from delaypower.envs.model.system import as_system


def shell_command(arguments: list[str]) -> str:
    """Without the cluster's address, which decides no result and does not outlive the cluster."""
    kept = [
        word
        for before, word in zip(["", *arguments], arguments, strict=False)
        if "--scheduler" not in (before, word.partition("=")[0])
    ]
    return shlex.join(["delaypower", *kept])


def python_call(given: dict[str, Any]) -> str:
    """Links are written out in full. A function cannot be, so a comment asks for it."""
    functions = []

    def text(value: Any) -> str:
        if callable(value):
            functions.append(getattr(value, "__name__", type(value).__name__))
            return "..."
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, str | os.PathLike):
            return repr(str(os.fspath(value)))
        if isinstance(value, Mapping):
            return "{" + ", ".join(f"{str(key)!r}: {text(each)}" for key, each in value.items()) + "}"
        if isinstance(value, Iterable) and not isinstance(value, range):
            return f"[{', '.join(map(text, value))}]"
        if isinstance(value, Real) and not isinstance(value, int):
            return repr(float(value)).replace("inf", "float('inf')")
        return repr(value)

    if isinstance(given["scenarios"], Mapping):
        links = {
            name: link if isinstance(link, str | os.PathLike) else as_system(link).to_dict()
            for name, link in given["scenarios"].items()
        }
        given = given | {"scenarios": links}
    arguments = ", ".join(f"{name}={text(value)}" for name, value in given.items() if value is not None)
    comment = f"\n# In place of each ..., put your function: {', '.join(functions)}" * bool(functions)
    return f"delaypower.bench({arguments}){comment}"
