"""`classical_scheduler`."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

from delaypower.baselines.bracketing import bracket
from delaypower.baselines.classical.cell_schedulers import FOR_CELLS
from delaypower.baselines.classical.link_schedulers import FOR_LINKS, FOR_POWER_LEVELS, FOR_SLEEP
from delaypower.baselines.classical.within_bounds import tuned_within
from delaypower.baselines.policies.policy_files import AnyPolicy
from delaypower.baselines.real_fading.memoryless import fit_memoryless
from delaypower.baselines.real_fading.predictor import fit_predictive
from delaypower.common.errors import InputError
from delaypower.common.notices import note
from delaypower.envs.model.link import Link
from delaypower.envs.model.objective import Limit, Objective, objective_for
from delaypower.envs.model.system import System, SystemLike, as_system

FOR_REAL_FADING: dict[str, Callable[..., Any]] = {
    "memoryless": lambda link, lam: fit_memoryless(link, lam, bracket.EFFORT),
    "predictive": fit_predictive,
}
CLASSICAL = tuple(FOR_LINKS | FOR_POWER_LEVELS | FOR_SLEEP | FOR_REAL_FADING | FOR_CELLS)


def classical_kinds(system: System) -> Mapping[str, Callable[..., Any]]:
    """By name, what makes each one at its best for a `lam`. The first is the quickest to tune."""
    if isinstance(system, Link) and system.why_bracketed:
        return FOR_REAL_FADING
    if isinstance(system, Link):
        return (FOR_POWER_LEVELS if system.powers else FOR_LINKS) | (FOR_SLEEP if system.sleep else {})
    return FOR_CELLS


def classical_scheduler(
    name: str,
    link: SystemLike = None,
    *,
    lam: float | None = None,
    max_delay: Limit = None,
    max_loss: Limit = None,
) -> AnyPolicy:
    """A scheduler from the literature, with its parameters tuned for this link and `lam`, 0.05 by default.

    For a link: "send-at-once", "channel-blind", "single-threshold" or "drift-plus-penalty". For one with
    `powers`: "illa", "olla" or "drift-plus-penalty". For one with `sleep`, also "n-policy"; the others never
    sleep. For a link that `solve` refuses: "memoryless" or "predictive". For a cell: "congestion-index",
    "index", "drift-plus-penalty", "longest-queue-first", "best-channel-first", "round-robin" or
    "proportional-fair".

    With `max_delay`, `max_loss` or both in place of `lam`, it is tuned for the least spend that keeps them.
    If it cannot keep them, a note says so, and you get the tuning that comes nearest.

    Example:
        >>> round(dp.evaluate(dp.classical_scheduler("drift-plus-penalty", "paper")).gap, 4)
        0.0334
    """
    system = as_system(link)
    if name not in classical_kinds(system):
        noun = system.noun + " with powers" * bool(system.users[0].powers)
        noun += " without sleep" * (name in FOR_SLEEP) + " that is solved" * (name in FOR_REAL_FADING)
        noun = "a link that is only bracketed" if classical_kinds(system) is FOR_REAL_FADING else noun
        raise InputError(
            f"name: must be one of {', '.join(classical_kinds(system))} for {noun}, not {name!r}"
        )
    objective = objective_for(system, lam, max_delay=max_delay, max_loss=max_loss)
    policy, keeps = _tuned(name, system, objective)
    if not keeps:
        note(f"{name} cannot keep {objective}: no tuning was found that is sure to, so this is the nearest")
    return policy


@lru_cache(maxsize=64)
def _tuned(name: str, system: System, objective: Objective) -> tuple[Any, bool]:
    make = classical_kinds(system)[name]
    if objective.bounds and name in FOR_REAL_FADING:
        raise InputError(
            f"{objective.name}: a bound is not offered on a link that is only bracketed; give lam"
        )
    if objective.bounds:
        return tuned_within(name, make, system, objective)
    return make(system, objective.lam), True
