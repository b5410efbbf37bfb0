"""Torch for a learner: on one thread, and stored without pickle."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch.distributions import Distribution

from delaypower.train.learners.learner import State


@contextmanager
def lean_torch() -> Iterator[None]:
    """One thread: the networks are tiny, and parallel runs would fight over more."""
    threads, validating = torch.get_num_threads(), Distribution._validate_args
    torch.set_num_threads(1)
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        Distribution.set_default_validate_args(validating)


def state_of(network: torch.nn.Module, optimizer: torch.optim.Optimizer) -> State:
    state = {f"weights/{name}": tensor.numpy() for name, tensor in network.state_dict().items()}
    for index, moments in optimizer.state_dict()["state"].items():
        state |= {f"adam/{index}/{name}": tensor.numpy() for name, tensor in moments.items()}
    return state


def restore(network: torch.nn.Module, optimizer: torch.optim.Optimizer, state: State) -> None:
    network.load_state_dict({name: torch.tensor(state[f"weights/{name}"]) for name in network.state_dict()})
    moments: dict[int, dict[str, torch.Tensor]] = {}
    for key, array in state.items():
        if key.startswith("adam/"):
            _, index, name = key.split("/")
            moments.setdefault(int(index), {})[name] = torch.tensor(array)
    optimizer.load_state_dict(optimizer.state_dict() | {"state": moments})
