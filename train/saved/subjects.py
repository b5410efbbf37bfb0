"""What is to be scored: a policy by its name or file, with the link and multiplier that apply to it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from delaypower.baselines.classical.by_name import CLASSICAL, classical_scheduler
from delaypower.baselines.solving.comparators import optimum_of
from delaypower.baselines.solving.solve import solve
from delaypower.common.errors import InputError
from delaypower.common.notices import note
from delaypower.envs.model.objective import objective_for
from delaypower.envs.model.system import System, SystemLike, as_system
from delaypower.eval.records.curve import Checkpoint
from delaypower.train.saved.loading import Saved, open_saved


@dataclass(frozen=True)
class Subject:
    """`recorded` is a run's last checkpoint on this link, which knows what its thresholds do not show."""

    policy: Any
    link: System
    lam: float
    statistics: Path | None = None
    recorded: Checkpoint | None = None


def open_subject(name: str, link: SystemLike, given: dict[str, Any], normalization: Path | None) -> Subject:
    """`given` holds `solve`'s objectives. Where there is none, or no link, the policy's own apply."""
    is_named = name in ("optimal", *CLASSICAL)
    if not is_named and not Path(name).exists():
        raise InputError(f"policy: {name!r} is no file or folder, nor one of optimal, {', '.join(CLASSICAL)}")
    saved = Saved(None) if is_named else open_saved(Path(name), normalization)
    chosen = as_system(link or saved.link)
    objective = objective_for(chosen, **given)
    optimum, lam = None, saved.lam if given["lam"] is None and saved.lam is not None else objective.lam
    if objective.bounds or name == "optimal":
        optimum = solve(chosen, **given) if objective.bounds else optimum_of(chosen, lam)
        lam, chosen = optimum.lam, optimum.policy.link if objective.frees_drops else chosen
    if is_named:
        policy = (
            optimum.policy if optimum and name == "optimal" else classical_scheduler(name, chosen, lam=lam)
        )
        return Subject(policy, chosen, lam)
    if saved.link is None and link is None:
        note(f"{name} does not record its link; it is scored on the paper's, at lam = {lam:g}")
    elif saved.link not in (None, chosen):
        note(f"{name} was made for another link")
    if saved.lam not in (None, lam):
        note(f"{name} was made for lam = {saved.lam:g}, and is scored at {lam:g}")
    recorded = saved.run.curve[-1] if saved.run and saved.link == chosen else None
    if recorded and saved.lam != lam:
        recorded = replace(recorded, sampled_gap=None)
    return Subject(saved.policy, chosen, lam, saved.statistics, recorded)
