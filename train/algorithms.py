"""The table of our algorithms.

Each is an agent, a function of `(make_env, steps, seed)`, that also takes its module's `Settings`. The
module's `STEPS` is its default budget. Under a bound that is `BOUNDED_STEPS`, if it has one.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NamedTuple

from delaypower.common.errors import InputError
from delaypower.common.extras import require
from delaypower.envs.model.cell import Cell
from delaypower.envs.model.objective import Objective
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System
from delaypower.eval.records.tracks import BLACK_BOX, RULES

MOST_CHOICES = 500_000  # states times actions, in a table that is gone through in every slot


class Algorithm(NamedTuple):
    """`cannot` names the kinds of problem that it refuses, as `check_can_learn` tells them.

    `function`, `settings` and `steps` are names in its module.
    """

    module: str
    track: str = BLACK_BOX
    cannot: tuple[str, ...] = ()
    function: str = "train"
    settings: str = "Settings"
    steps: str = "STEPS"
    needs_torch: bool = True


_BEYOND_RULES = ("blocks", "radios", "other bounds", "real fading")
_BEYOND_HEADS = (*_BEYOND_RULES, "sleep", "head")
ALGORITHMS = {
    "plain-ppo": Algorithm("scripts.plain_ppo"),
    "plain-dqn": Algorithm("scripts.plain_dqn", cannot=("blocks", "bounds")),
    "shared-ppo": Algorithm(
        "scripts.plain_ppo", function="train_shared", settings="SharedSettings", steps="SHARED_STEPS"
    ),
    "ppo": Algorithm("learners.ppo", RULES, _BEYOND_HEADS),
    "maskable-ppo": Algorithm("learners.ppo", RULES, _BEYOND_HEADS, function="train_masked"),
    "dqn": Algorithm("learners.dqn", RULES, _BEYOND_HEADS),
    "pds": Algorithm("learners.pds", RULES, (*_BEYOND_RULES, "many states"), needs_torch=False),
    "deep-pds": Algorithm("learners.deep_pds", RULES, (*_BEYOND_RULES, "sleep")),
    "stock-ppo": Algorithm("agents.stock", cannot=("bounds",), function="train_ppo"),
    "stock-dqn": Algorithm("agents.stock", cannot=("blocks", "bounds"), function="train_dqn"),
}


def algorithm(name: str) -> Algorithm:
    if not isinstance(name, str) or name not in ALGORITHMS:
        raise InputError(f"algo: must be one of {', '.join(ALGORITHMS)}, not {name!r}")
    return ALGORITHMS[name]


def module_of(name: str) -> Any:
    """Imported on first use, since torch takes seconds."""
    if algorithm(name).needs_torch:
        require("train", name)
    return import_module(f"delaypower.train.{algorithm(name).module}")


def check_can_learn(name: str, system: System, objective: Objective, settings: Mapping[str, Any]) -> None:
    cannot, is_cell = algorithm(name).cannot, isinstance(system, Cell)
    advice = "use plain-ppo, shared-ppo or your own agent"
    if "blocks" in cannot and system.blocks > 1:
        raise InputError(f"blocks: {name} serves only one user in a slot; {advice}")
    if "real fading" in cannot and (real := [user for user in system.users if user.channel.is_real]):
        kind = real[0].channel.kind
        raise InputError(f"channel: {name} needs a channel of bands, not {kind}; use plain-ppo or plain-dqn")
    if "radios" in cannot and is_cell and any(user.powers for user in system.users):
        raise InputError(f"powers: {name} cannot learn a cell of radios; {advice}")
    is_other = is_cell or objective.name != "max_delay"
    if objective.bounds and ("bounds" in cannot or ("other bounds" in cannot and is_other)):
        raise InputError(
            f"{objective.name}: {name} cannot learn under this bound on {system.noun}; use plain-ppo, or "
            "give lam"
        )
    if "sleep" in cannot and system.users[0].sleep:
        raise InputError(f"sleep: {name} cannot learn a link that sleeps; use pds, plain-ppo or plain-dqn")
    sharing = sharing_of(system)
    if "many states" in cannot and len(system.users) > 1 and sharing.size * sharing.actions > MOST_CHOICES:
        raise InputError(
            f"algo: {name} goes through all states and actions in every slot, and this cell has over "
            f"{MOST_CHOICES:,}; use deep-pds"
        )
    if "head" in cannot and settings.get("head") == "plain":
        system.one_link("head")
    elif "head" in cannot and system.users[0].powers:
        raise InputError(
            f"powers: {name} cannot choose a power level with its default network; use pds, deep-pds, "
            'plain-ppo or plain-dqn, or set head = "plain"'
        )


@contextmanager
def lean_torch() -> Iterator[None]:
    """One thread: the networks are tiny, and parallel runs would fight over more."""
    import torch
    from torch.distributions import Distribution

    threads, validating = torch.get_num_threads(), Distribution._validate_args
    torch.set_num_threads(1)
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        Distribution.set_default_validate_args(validating)
