"""What is to be scored: a policy by its name or file, with the link and multiplier that apply to it."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from delaypower.baselines.classical.by_name import CLASSICAL, classical_scheduler
from delaypower.baselines.solving.comparators import optimum_of
from delaypower.baselines.solving.solve import solve
from delaypower.common.errors import InputError
from delaypower.common.notices import note
from delaypower.envs.model.objective import bound_text, objective_for
from delaypower.envs.model.system import System, SystemLike, as_system
from delaypower.eval.records.curve import Checkpoint
from delaypower.train.saved.loading import Saved, open_saved


@dataclass(frozen=True)
class Subject:
    """`recorded` is a run's last checkpoint on this link, which knows what its thresholds do not show.

    `keywords` are those of the objective that applies.
    """

    policy: Any
    link: System
    lam: float
    keywords: dict[str, Any]
    statistics: Path | None = None
    recorded: Checkpoint | None = None


def open_subject(name: str, link: SystemLike, given: dict[str, Any], normalization: Path | None) -> Subject:
    """`given` holds `solve`'s objectives. Where there is none, or no link, the policy's own apply."""
    is_named = name in ("optimal", *CLASSICAL)
    if not is_named and not Path(name).exists():
        raise InputError(f"policy: {name!r} is no file or folder, nor one of optimal, {', '.join(CLASSICAL)}")
    saved = Saved(None) if is_named else open_saved(Path(name), normalization)
    chosen = as_system(link or saved.link)
    if saved.bounds and all(each is None for each in given.values()):
        own, bounds = objective_for(as_system(saved.link), **saved.bounds), bound_text(**saved.bounds)
        if own.charged(chosen) == own.charged(as_system(saved.link)):
            note(f"{name} was trained under {bounds}, so it is scored under that")
            given = given | saved.bounds
        else:
            note(f"{name} was trained under {bounds}, which on another link applies only if you give it")
    objective = objective_for(chosen, **given)
    optimum, lam = None, saved.lam if given["lam"] is None and saved.lam is not None else objective.lam
    if objective.bounds or name == "optimal":
        optimum = solve(chosen, **given) if objective.bounds else optimum_of(chosen, lam)
        lam, chosen = optimum.lam, optimum.policy.link if objective.frees_drops else chosen
    if is_named:
        policy = (
            optimum.policy if optimum and name == "optimal" else classical_scheduler(name, chosen, lam=lam)
        )
        return Subject(policy, chosen, lam, given)
    if saved.link is None and link is None:
        note(f"{name} does not record its link; it is scored on the paper's, at lam = {lam:g}")
    elif saved.link not in (None, chosen):
        note(f"{name} was made for another link")
    is_own_lam = saved.lam is None or math.isclose(saved.lam, lam)  # a bound's is found anew
    if not is_own_lam:
        note(f"{name} was made for lam = {saved.lam:g}, and is scored at {lam:g}")
    recorded = saved.run.curve[-1] if saved.run and saved.link == chosen else None
    if recorded and not is_own_lam:
        recorded = replace(recorded, sampled_gap=None)
    return Subject(saved.policy, chosen, lam, given, saved.statistics, recorded)
