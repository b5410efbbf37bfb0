"""What a command is to score: a policy by its name or file, with the problem that applies to it."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from delaypower.baselines.classical.by_name import CLASSICAL
from delaypower.baselines.solving.solve import solve
from delaypower.common.errors import InputError
from delaypower.common.notices import note
from delaypower.envs.model.objective import bound_text, objective_for
from delaypower.envs.model.system import System, SystemLike
from delaypower.eval.goals import Goal
from delaypower.eval.probing.origins import origin_of
from delaypower.eval.probing.settling import settle, settle_link
from delaypower.eval.records.curve import Checkpoint
from delaypower.eval.scoring.scorers import scorer_for
from delaypower.train.saved.loading import Saved, open_saved


@dataclass(frozen=True)
class Subject:
    """`recorded` is a run's last checkpoint on this link, which knows what its thresholds do not show.

    `keywords` are those of the objective that applies.
    """

    policy: Any
    goal: Goal
    keywords: dict[str, Any]
    statistics: Path | None = None
    recorded: Checkpoint | None = None

    @property
    def link(self) -> System:
        return self.goal.system

    @property
    def lam(self) -> float:
        return self.goal.lam


def open_subject(
    name: str, link: SystemLike, given: dict[str, Any], normalization: Path | None, trust: bool
) -> Subject:
    """`given` holds `solve`'s objectives. A budget of power stands for the `lam` that just meets it."""
    is_named = name in ("optimal", *CLASSICAL)
    if not is_named and not Path(name).exists():
        raise InputError(f"policy: {name!r} is no file or folder, nor one of optimal, {', '.join(CLASSICAL)}")
    saved = Saved(None) if is_named else open_saved(Path(name), normalization, trust)
    system, best = settle_link(saved.policy, link), None
    if any(each is not None for each in given.values()):
        objective_for(system, **given)
    if given.get("max_power") is not None:
        best = solve(system, **given)
    goal = settle(
        saved.policy, system, best.lam if best else given["lam"], given["max_delay"], given["max_loss"]
    )
    keywords = given | (goal.objective.keywords if goal.bound else {})
    if name == "optimal":
        return Subject((best or goal.solution).policy, goal, keywords)
    if is_named:
        return Subject(scorer_for(goal).classical(name), goal, keywords)
    origin, charged = origin_of(saved.policy), goal.objective.charged
    is_own_link = origin.link is not None and charged(origin.link) == charged(system)
    is_own_lam = origin.lam is None or math.isclose(origin.lam, goal.lam)  # a bound's is found anew
    if keywords != given:
        note(f"{name} was made for {bound_text(**origin.bounds)}, so it is scored under that")
    elif not is_own_lam:
        note(f"{name} was made for lam = {origin.lam:g}, and is scored at {goal.lam:g}")
    if origin.link is None and link is None:
        note(f"{name} does not record its link; it is scored on the paper's, at lam = {goal.lam:g}")
    elif origin.link is not None and not is_own_link:
        note(f"{name} was made for another link")
    recorded = saved.run.curve[-1] if saved.run and is_own_link else None
    if recorded and not is_own_lam:
        recorded = replace(recorded, sampled_gap=None)
    return Subject(saved.policy, goal, keywords, saved.statistics, recorded)
