"""A digest of all that an agent can reach: its code, and the values and modules that this reads.

A pickle will not do, since it holds paths, line numbers, addresses and the order of sets, which differ
from one process to the next. Libraries count by name alone.
"""

import dis
import hashlib
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from delaypower.train.agents.packing import global_generators
from delaypower.train.agents.user_modules import is_installed, is_library

PLAIN = (type(None), bool, int, float, complex, str)
HEAP_TYPE = 1 << 9  # the flag of a class that was made at run time
CODE_FIELDS = (
    *("co_code", "co_consts", "co_names", "co_varnames", "co_freevars", "co_exceptiontable"),
    *("co_argcount", "co_posonlyargcount", "co_kwonlyargcount", "co_flags"),
)
# Python's own entries in modules and classes: places, caches, and text that may hold addresses.
BOOKKEEPING = {
    *("__builtins__", "__spec__", "__loader__", "__file__", "__cached__", "__path__", "__warningregistry__"),
    *("__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "__doc__", "__annotations__"),
    *("__annotate__", "__annotate_func__", "__annotations_cache__", "__classdictcell__"),  # since Python 3.14
    "_abc_impl",
    # What pydantic derives from a model's fields and validators.
    *("__pydantic_core_schema__", "__pydantic_validator__", "__pydantic_serializer__"),
    *("__pydantic_parent_namespace__", "__pydantic_setattr_handlers__"),
}


def fingerprint(value: Any) -> str:
    known = {id(generator): (name, generator) for name, generator in global_generators().items()}
    return _Walk(known).digest(value).hex()[:16]


class _Walk:
    def __init__(self, seen: dict[int, tuple[Any, Any]]) -> None:
        self._seen = seen  # holds the objects too, or a new one could take a dead one's id

    def digest(self, value: Any) -> bytes:
        kind = type(value)
        if kind in PLAIN or kind is bytes:
            content = value if kind is bytes else ascii(value).encode()
        elif kind in (set, frozenset):
            content = b"".join(sorted(_Walk(dict(self._seen)).digest(each) for each in value))
        elif id(value) in self._seen:
            content = f"again {self._seen[id(value)][0]}".encode()
        else:
            if kind not in (tuple, CodeType):  # whether equal constants are shared is the compiler's choice
                self._seen[id(value)] = len(self._seen), value
            content = b"".join([self.digest(part) for part in _parts(value)])
        return hashlib.sha256(kind.__name__.encode() + b":" + content).digest()


def _parts(value: Any) -> Any:
    kind = type(value)
    if kind in (tuple, list):
        return value
    if kind is dict:
        return value.items()
    if kind is CodeType:
        return _code_parts(value)
    if kind is CellType:
        with suppress(ValueError):  # it is empty
            return [value.cell_contents]
        return []
    if kind is FunctionType:
        return _function_parts(value)
    if isinstance(value, ModuleType):
        return [value.__name__, *([] if is_installed(value.__name__) else _members(value))]
    if isinstance(value, type):
        if is_installed(value.__module__) and _is_found_by_name(value):
            return [value.__module__, value.__qualname__]
        return [value.__qualname__, value.__bases__, *_members(value)]
    if (torch := sys.modules.get("torch")) and isinstance(value, torch.Tensor):  # its pickle holds an address
        numbers = value.detach().cpu().to_dense().contiguous().flatten().view(torch.uint8).numpy()
        return [str(value.dtype), tuple(value.shape), value.requires_grad, numbers.tobytes()]
    return _object_parts(value)


def _code_parts(code: CodeType) -> list[Any]:
    """Since Python 3.13, the body of a class stores its own line number, which a comment above it moves."""
    parts = [getattr(code, name) for name in CODE_FIELDS]
    if "__firstlineno__" not in code.co_names:
        return parts
    body = [each for each in dis.get_instructions(code) if each.opname != "EXTENDED_ARG"]
    steps = [
        (each.opname, each.argval if each.opcode in dis.hasconst else each.arg)
        for each, following in pairwise(body)
        if (following.opname, following.argval) != ("STORE_NAME", "__firstlineno__")
    ]
    return [steps, *parts[2:]]  # in place of the bytecode and its constants


def _is_found_by_name(kind: type) -> bool:
    """`make_dataclass` and `exec` give the user's class a library's module."""
    return not kind.__flags__ & HEAP_TYPE or hasattr(sys.modules.get(kind.__module__), kind.__name__)


def _members(holder: Any) -> list[tuple[str, Any]]:
    return [(name, each) for name, each in sorted(vars(holder).items()) if name not in BOOKKEEPING]


def _function_parts(function: FunctionType) -> list[Any]:
    space, code = function.__globals__, function.__code__
    bound = [function.__closure__, function.__defaults__, function.__kwdefaults__]
    if is_installed(space.get("__name__", "")):
        # A library's decorator keeps the user's function in its closure.
        is_made = "<locals>" in code.co_qualname and not is_installed(function.__module__ or "")
        is_made |= "<locals>" in function.__qualname__
        return [space["__name__"], code.co_qualname, *(bound if is_made else [])]
    read = {each.argval for each in _instructions(code) if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    values = [(name, space[name]) for name in sorted(read & space.keys())]
    return [code, *bound, vars(function), values, _imported_sources(code, space.get("__package__"), set())]


def _object_parts(value: Any) -> list[Any]:
    """As pickle would take it apart."""
    reducer = cloudpickle.CloudPickler.dispatch_table.get(type(value))
    try:
        recipe = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:  # a lock or an open file, say
        return [type(value), getattr(value, "__dict__", None)]
    if isinstance(recipe, str):
        return [recipe, getattr(value, "__wrapped__", None)]
    return [list(part) if index in (3, 4) and part else part for index, part in enumerate(recipe)]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from (each for each in dis.get_instructions(code) if each.opname != "EXTENDED_ARG")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _imported_sources(code: CodeType, package: str | None, visited: set[str]) -> list[bytes]:
    """The user's files behind imports that run only when the agent does. A package counts as a whole."""
    instructions, sources = list(_instructions(code)), []
    for level, each in zip(instructions, instructions[2:], strict=False):
        if each.opname != "IMPORT_NAME":
            continue
        top = ((package or "") if level.argval else each.argval).partition(".")[0]
        if top not in visited:
            visited.add(top)
            for path in _files_of(top):
                sources.append(source := path.read_bytes())
                with suppress(SyntaxError, ValueError):  # the run will report it
                    sources += _imported_sources(compile(source, path, "exec"), top, visited)
    return sources


def _files_of(name: str) -> list[Path]:
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return []
    if spec is None or is_library(spec):
        return []
    if spec.submodule_search_locations is None:
        return [Path(str(spec.origin))]
    found = (path for folder in spec.submodule_search_locations for path in Path(folder).rglob("[!.]*.py"))
    return sorted(found)
