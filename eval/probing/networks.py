"""The torch modules that a policy holds, which are asked in evaluation mode and left as they were."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import partial
from itertools import islice
from types import FunctionType, MethodType, ModuleType
from typing import Any

from delaypower.common.divergence import is_suspect, refusing_nan
from delaypower.common.errors import InputError

DEPTH, BREADTH = 4, 100


class Networks:
    """Within a `with` block the modules work on a copy of their state, which lasts from block to block."""

    def __init__(self, *holders: Any) -> None:
        self._parts: list[Any] = []
        self._tensors: list[Any] = []
        if torch := sys.modules.get("torch"):
            found = list(_modules_in(holders, torch))
            self._parts = list(dict.fromkeys(part for each in found for part in each.modules()))
            held = (
                each
                for part in self._parts
                for each in (*part.parameters(False), *part.buffers(False), *vars(part).values())
                if torch.is_tensor(each) and not torch.nn.parameter.is_lazy(each)
            )
            self._tensors = list({id(each): each for each in held}.values())
            if any(_is_stuck_in_training(each, torch) for each in self._parts):
                raise InputError(
                    "policy: its network was traced or exported in training mode, so its dropout or batch "
                    "statistics stay on; call net.eval() before tracing or exporting it"
                )
        self._may_have_diverged, self._exits = any(map(is_suspect, self._parts)), ExitStack()
        self._data = list(map(_spare, self._tensors))
        self._states = [(dict(vars(part)), dict(part._buffers.items()), False) for part in self._parts]

    def __enter__(self) -> None:
        self._exchange()
        self._exits.callback(self._exchange)
        if self._may_have_diverged:
            self._exits.enter_context(refusing_nan())

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    def _exchange(self) -> None:
        for index, tensor in enumerate(self._tensors):
            tensor.data, self._data[index] = self._data[index], tensor.data
        for index, part in enumerate(self._parts):
            attributes, buffers, training = self._states[index]
            mode = getattr(part, "training", None)  # a frozen module has none
            self._states[index] = vars(part), dict(part._buffers.items()), bool(mode)
            object.__setattr__(part, "__dict__", attributes)
            for name, buffer in buffers.items():
                part._buffers[name] = buffer
            if getattr(part, "training", training) != training:
                part.training = training  # TorchScript keeps it outside the attributes


def _spare(tensor: Any) -> Any:
    with sys.modules["torch"].inference_mode(tensor.is_inference()):  # the two kinds cannot be exchanged
        return tensor.detach().clone()


def _modules_in(holders: Any, torch: Any, depth: int = DEPTH) -> Iterator[Any]:
    for each in islice(holders, BREADTH):
        if isinstance(each, torch.ScriptMethod):
            yield torch.jit._recursive.wrap_cpp_module(each.owner)
        elif isinstance(each, torch.nn.Module):
            yield each
        elif depth:
            yield from _modules_in(_held_by(each), torch, depth - 1)


def _held_by(holder: Any) -> Any:
    if isinstance(holder, FunctionType):
        held = [holder.__globals__.get(name) for name in holder.__code__.co_names]
        for cell in holder.__closure__ or ():
            with suppress(ValueError):  # not assigned yet
                held.append(cell.cell_contents)
        return [*held, *(holder.__defaults__ or ()), *(holder.__kwdefaults__ or {}).values()]
    if isinstance(holder, MethodType):
        return holder.__self__, holder.__func__
    if isinstance(holder, partial):
        return holder.func, *holder.args, *holder.keywords.values()
    if isinstance(holder, dict | list | tuple):
        return holder.values() if isinstance(holder, dict) else holder
    is_opaque = isinstance(holder, type | ModuleType) or type(holder).__module__.startswith(__package__)
    return () if is_opaque else getattr(holder, "__dict__", {}).values()


def _is_stuck_in_training(part: Any, torch: Any) -> bool:
    """A recorded graph has the mode as a constant of each operation, which `eval()` cannot reach."""
    calls = []
    if isinstance(part, torch.fx.GraphModule):
        for node in part.graph.nodes:
            names = [each.name for each in getattr(getattr(node.target, "_schema", None), "arguments", ())]
            calls.append(dict(zip(names, node.args, strict=False)) | dict(node.kwargs))
    elif isinstance(part, torch.jit.ScriptModule):
        with suppress(RuntimeError, AttributeError):  # a container has no graph
            for node in part.graph.nodes():
                if " train" in (schema := node.schema()):
                    names = [each.name for each in torch._C.parse_schema(schema).arguments]
                    calls.append(dict(zip(names, (each.toIValue() for each in node.inputs()), strict=False)))
    return any(
        call.get("train", call.get("training")) is True and call.get("p", call.get("dropout")) != 0
        for call in calls
    )
