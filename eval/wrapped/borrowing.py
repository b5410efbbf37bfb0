"""Playing a user's environment and leaving no trace.

Each layer keeps its identity, so a policy that holds one sees it move. Only its attributes are swapped
for copies, and swapped back afterwards.
"""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType
from typing import Any

from delaypower.envs.scorable import Scorable
from delaypower.eval.wrapped.layers import RECORDERS, inside, is_remote, layers, library_name

NEVER_CHANGED = ("class_attributes", "env_fns", "_saved_kwargs")


@contextmanager
def borrowed(env: Any) -> Iterator[list[str]]:
    """Yields the names of what cannot be copied, and so may not come back as it was."""
    found, exposed = list({id(layer): layer for layer in layers(env)}.values()), list[str]()
    memo: dict[int, Any] = {id(layer): layer for layer in found}
    stand_ins = [_stand_in(layer, memo, exposed) for layer in found]
    with ExitStack() as stack:
        for layer, fields in zip(found, stand_ins, strict=True):
            stack.callback(object.__setattr__, layer, "__dict__", vars(layer))
            object.__setattr__(layer, "__dict__", fields)
        for layer in reversed(found):
            if library_name(layer) in RECORDERS:
                (inner,) = inside(layer)
                vars(layer).update(
                    {
                        name: getattr(inner, name)
                        for name in ("reset", "step", "step_wait")
                        if hasattr(inner, name)
                    }
                )
        yield list(dict.fromkeys(exposed))


def _stand_in(layer: Any, memo: dict[int, Any], exposed: list[str]) -> dict[str, Any]:
    fields = dict(vars(layer))
    if is_remote(layer):
        exposed.append("the wrappers in its worker processes")
    if is_remote(layer) or library_name(layer) in RECORDERS:
        return fields
    if isinstance(layer, Scorable):
        fields |= {"render_mode": None, "_window": None}
    memo |= {id(each): each for each in fields.values() if isinstance(each, ModuleType)}
    for name in fields.keys() - NEVER_CHANGED:
        known = len(memo)
        try:
            fields[name] = copy.deepcopy(fields[name], memo)
        except Exception:  # a wrapper may hold anything
            exposed.append(f"{type(layer).__name__}.{name}")
            for half_made in list(memo)[known:]:
                del memo[half_made]
    return fields
