"""`classical_scheduler`."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

from delaypower.baselines.classical.cell_schedulers import FOR_CELLS
from delaypower.baselines.classical.link_adaptation import FOR_POWER_LEVELS
from delaypower.baselines.classical.link_schedulers import FOR_LINKS, FOR_SLEEP
from delaypower.baselines.policies.policy_files import AnyPolicy
from delaypower.common.checks import DEFAULT_LAM, number
from delaypower.common.errors import InputError
from delaypower.envs.model.link import Link
from delaypower.envs.model.system import System, SystemLike, as_system

CLASSICAL = tuple(FOR_LINKS | FOR_POWER_LEVELS | FOR_SLEEP | FOR_CELLS)


def classical_kinds(system: System) -> Mapping[str, Callable[[Any, float], Any]]:
    """By name, what makes each one at its best for a `lam`. The first is the quickest to tune."""
    if isinstance(system, Link):
        return (FOR_POWER_LEVELS if system.powers else FOR_LINKS) | (FOR_SLEEP if system.sleep else {})
    return FOR_CELLS


def classical_scheduler(name: str, link: SystemLike = None, *, lam: float = DEFAULT_LAM) -> AnyPolicy:
    """A scheduler from the literature, with its parameters tuned for this link and `lam`.

    For a link: "send-at-once", "channel-blind", "single-threshold" or "drift-plus-penalty". For one with
    `powers`: "illa", "olla" or "drift-plus-penalty". For one with `sleep`, also "n-policy"; the others never
    sleep. For a cell: "congestion-index", "index", "drift-plus-penalty", "longest-queue-first",
    "best-channel-first", "round-robin" or "proportional-fair".

    Example:
        >>> round(dp.evaluate(dp.classical_scheduler("drift-plus-penalty", "paper")).gap, 4)
        0.0334
    """
    system = as_system(link)
    if name not in classical_kinds(system):
        noun = system.noun + " with powers" * bool(system.users[0].powers)
        noun += " without sleep" * (name in FOR_SLEEP)
        raise InputError(
            f"name: must be one of {', '.join(classical_kinds(system))} for {noun}, not {name!r}"
        )
    return _tuned(name, system, number("lam", lam))


@lru_cache(maxsize=64)
def _tuned(name: str, system: System, lam: float) -> Any:
    return classical_kinds(system)[name](system, lam)
