"""`classical_scheduler`."""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any

from delaypower.baselines.bracketing import bracket
from delaypower.baselines.bracketing.by_foresight import fallback_of
from delaypower.baselines.bracketing.least_spend import tuning_of
from delaypower.baselines.classical.cell_schedulers import FOR_CELLS
from delaypower.baselines.classical.link_schedulers import FOR_LINKS, FOR_POWER_LEVELS, FOR_SLEEP
from delaypower.baselines.classical.within_bounds import tuned_within
from delaypower.baselines.policies.caching import cached
from delaypower.baselines.policies.policy_files import AnyPolicy
from delaypower.baselines.real_fading.schedulers import tuned_near
from delaypower.common.errors import InputError
from delaypower.common.notices import note
from delaypower.envs.model.link import Link
from delaypower.envs.model.objective import Limit, Objective, objective_for
from delaypower.envs.model.system import System, SystemLike, as_system


def _on_real_fading(name: str, system: System, lam: float) -> Any:
    return tuned_near(name, system, lam, bracket.EFFORT)(system, lam)


FOR_REAL_FADING, FADING_INDICES = (
    {name: partial(_on_real_fading, name) for name in names}
    for names in (("memoryless", "predictive"), ("index", "congestion-index"))
)
CLASSICAL = tuple(FOR_LINKS | FOR_POWER_LEVELS | FOR_SLEEP | FOR_REAL_FADING | FOR_CELLS)


def classical_kinds(system: System) -> Mapping[str, Callable[..., Any]]:
    """By name, what makes each one at its best for a `lam`. The first is the quickest to tune."""
    if system.why_bracketed:
        return FOR_REAL_FADING | ({} if isinstance(system, Link) else FOR_CELLS | FADING_INDICES)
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
    "proportional-fair"; with real fading, also "memoryless" and "predictive".

    With `max_delay`, `max_loss` or both in place of `lam`, it is tuned for the least spend that keeps them.
    If it cannot keep them, a note says so, and you get the tuning that comes nearest.

    Example:
        >>> round(dp.evaluate(dp.classical_scheduler("drift-plus-penalty", "paper")).gap, 4)
        0.0334
    """
    system = as_system(link)
    if name not in classical_kinds(system):
        noun = system.noun + " with powers" * bool(system.users[0].powers)
        noun += " without sleep" * (name in FOR_SLEEP)
        if system.why_bracketed:
            noun = f"{system.noun} that is only bracketed"
        elif name in FOR_REAL_FADING:
            noun += " that is solved" if isinstance(system, Link) else " without real fading"
        raise InputError(
            f"name: must be one of {', '.join(classical_kinds(system))} for {noun}, not {name!r}"
        )
    objective = objective_for(system, lam, max_delay=max_delay, max_loss=max_loss)
    policy, caveat = _tuned(name, system, objective, bracket.EFFORT)
    if caveat:
        note(caveat)
    return policy


@lru_cache(maxsize=64)
@cached()
def _tuned(name: str, system: System, objective: Objective, effort: float) -> tuple[Any, str | None]:
    """The policy, and what to note about it."""
    make = classical_kinds(system)[name]
    on_real_fading = system.why_bracketed and name in FOR_REAL_FADING | FADING_INDICES
    if not objective.bounds:
        may_fall_back = name == "congestion-index" and not on_real_fading
        return make(system, objective.lam), fallback_of(system, objective.lam) if may_fall_back else None
    if on_real_fading or name == "congestion-index":
        tuning = tuning_of(name, objective.charged(system), objective, effort)
        policy, keeps = tuning.policy, tuning.keeps
    else:
        policy, keeps = tuned_within(name, make, system, objective)
    failure = f"{name} cannot keep {objective}: no tuning was found that is sure to, so this is the nearest"
    return policy, None if keeps else failure
