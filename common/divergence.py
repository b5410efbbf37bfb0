"""Telling that a network has diverged. The greatest of three NaNs is the first, so it would seem to idle."""

import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from delaypower.common.errors import InputError

HUGE = 1e9  # a few layers of such weights overflow float32


class Diverged(InputError):
    """The model computes with NaN, so what it answers is no choice of its own."""


def diverged(finding: str = "its weights are NaN, or so large that they overflow") -> Diverged:
    return Diverged(
        f"policy: the model has diverged: {finding}. Train it again with a lower learning rate, or with "
        "smaller rewards and observations"
    )


def is_suspect(part: Any) -> bool:
    """Of a torch module, without its children. Its buffers may be masks, which are huge on purpose."""
    torch = sys.modules["torch"]

    def floats(tensors: Iterable[Any]) -> Iterator[Any]:
        made = (each for each in tensors if not torch.nn.parameter.is_lazy(each) and not each.is_meta)
        dense = (each for each in made if each.is_floating_point() and each.layout == torch.strided)
        return (each.detach().float() for each in dense)

    return any(not (each.abs() < HUGE).all() for each in floats(part.parameters(False))) or any(
        each.isnan().any() for each in floats(part.buffers(False))
    )


@contextmanager
def refusing_nan() -> Iterator[None]:
    """Watches every torch operation, which is slow. But a suspect that is held and not used does no harm."""
    import torch
    from torch.utils._python_dispatch import TorchDispatchMode

    class Watch(TorchDispatchMode):
        has_seen_nan = False

        def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            result = func(*args, **(kwargs or {}))
            if torch.is_tensor(result) and result.is_floating_point() and "empty" not in str(func):
                self.has_seen_nan |= not (result < torch.inf).all()
            return result

    watch = Watch()
    try:
        with watch:
            yield
    finally:
        if watch.has_seen_nan:
            raise diverged() from None


def check_weights(network: Any) -> None:
    """Of a torch module that is being trained."""
    if not all(each.isfinite().all() for each in network.parameters()):
        raise diverged("its weights are no longer finite")


def check_jax_weights(network: Any) -> None:
    """Of an SBX policy, which acts by its actor if it has one."""
    state = getattr(network, "actor_state", None) or getattr(network, "qf_state", None)
    jax = sys.modules.get("jax")
    if jax and not all(np.isfinite(each).all() for each in jax.tree.leaves(getattr(state, "params", ()))):
        raise diverged()


def check_running_means(statistics: Iterable[Any]) -> None:
    if any(np.isnan(getattr(each, name, 0)).any() for each in statistics for name in ("mean", "var")):
        raise diverged("the statistics that normalise its observations are NaN")


@contextmanager
def naming_divergence() -> Iterator[None]:
    """Round training, which torch ends with words of its own when it is to draw from NaN probabilities."""
    try:
        yield
    except (ValueError, RuntimeError) as error:
        torch = sys.modules.get("torch")
        if torch and not isinstance(error, InputError) and "nan" in str(error).lower():
            frames = traceback.walk_tb(error.__traceback__)
            held = (each for frame, _ in frames for each in frame.f_locals.values())
            networks = (each for each in held if isinstance(each, torch.nn.Module))
            if any(is_suspect(part) for each in networks for part in each.modules()):
                raise diverged() from error
        raise
