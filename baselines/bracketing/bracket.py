"""`bracket`: an optimum, trapped between a good scheduler and one that sees the future."""

from functools import lru_cache
from typing import Any

from delaypower.baselines.bracketing.by_foresight import by_foresight
from delaypower.baselines.bracketing.by_hindsight import by_hindsight
from delaypower.baselines.bracketing.least_spend import least_spend
from delaypower.baselines.policies.caching import cached
from delaypower.baselines.results import Bracket
from delaypower.common.checks import number, whole
from delaypower.common.errors import InputError
from delaypower.common.notices import note
from delaypower.common.progress import showing_solvers
from delaypower.envs.model.link import Link
from delaypower.envs.model.objective import Limit, Objective, objective_for
from delaypower.envs.model.system import SystemLike, as_system

EFFORT, MOST_EFFORT = 1.0, 100.0


def bracket(
    cell: SystemLike,
    *,
    lam: float | None = None,
    max_delay: Limit = None,
    max_loss: Limit = None,
    seed: int = 0,
    effort: float = 1,
    progress: bool = False,
) -> Bracket:
    """Trap the optimum between two costs: that of any cell, or of a link that `solve` refuses.

    The upper end is the cost of a good scheduler. The lower end is that of one that sees the future: on real
    fading, all the gains; on any other cell, everything, with a penalty for its good luck.

    Args:
        cell: A `Cell` or `Link`, a dict, a scenario name or a TOML path.
        lam: The price of one packet waiting one slot, 0.05 by default.
        max_delay, max_loss: In place of `lam`, one bound or both, as for `solve`. The ends then trap the
            least spend, and the policy keeps every limit. If none is found that does, the error gives the
            nearest limits that were kept.
        seed: For the simulations behind both ends. The policy does not depend on it.
        effort: Scales the sampling, up to 100. Less is quicker and wider, and as safe.
        progress: Report progress even when stderr is not a terminal.

    Example:
        >>> found = dp.bracket("cell-2", effort=0.1)
        >>> found.lower <= dp.solve("cell-2").lagrangian and found.width < 0.05
        True
    """
    system = as_system(cell)
    if isinstance(system, Link) and not system.why_bracketed:
        raise InputError("cell: this is a link whose optimum solve gives exactly")
    objective, seed = objective_for(system, lam, max_delay, max_loss=max_loss), whole("seed", seed)
    if not 0 < number("effort", effort) <= MOST_EFFORT:
        raise InputError(f"effort: must be above 0 and at most {MOST_EFFORT:g}, not {effort!r}")
    with showing_solvers(progress):
        found = _find(objective.charged(system), objective, seed, EFFORT * float(effort), EFFORT)
    if found.fallback:
        note(found.fallback)
    return found


@lru_cache(maxsize=16)
@cached(Bracket)
def _find(system: Any, objective: Objective, seed: int, effort: float, fitting: float) -> Bracket:
    """`fitting` is the effort behind the schedulers on real fading."""
    if objective.bounds:
        return least_spend(system, objective, seed, effort, fitting)
    if system.why_bracketed:
        return by_hindsight(system, objective.lam, seed, effort, fitting)
    return by_foresight(system, objective.lam, seed, effort)
