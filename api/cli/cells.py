"""What the commands print for a cell, or for a link that is only bracketed."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from delaypower.baselines.results import Bracket
from delaypower.baselines.solving.comparators import comparator_of
from delaypower.cli.output import Report, add_optimum, add_scores
from delaypower.envs.model.cell import Cell
from delaypower.envs.model.joint_states import alike_users
from delaypower.envs.model.objective import Objective
from delaypower.eval.formats import percent
from delaypower.eval.goals import Goal
from delaypower.eval.records.run import Run
from delaypower.eval.scoring.scorers import scorer_for
from delaypower.train.saved.subjects import Subject


def add_solution(report: Report, best: Any, name: str, objective: Objective) -> None:
    if isinstance(best, Bracket):
        _add_bracket(report, best, name, objective)
        return
    cell = best.policy.link
    aim = "within its users' bounds" if objective.bounds else f"at lam = {best.lam:.6g}"
    add_optimum(report, best, f"The optimal policy for {name}, {aim}:")
    _add_users(
        report, cell, {"optimal": best}, alike_users(cell, objective.by_user), _bounds(best, objective)
    )
    report.add("It serves the user whose packets save the most.")


def _bounds(best: Any, objective: Objective) -> dict[str, Any]:
    """Columns of each user's limits and multipliers."""
    columns: dict[str, Any] = {}
    for number, bound in enumerate(objective.bounds):
        which = f", {bound.figure}" * (len(objective.bounds) > 1)
        prices = np.reshape(best.multipliers, (len(objective.bounds), -1))[number]
        columns |= {f"Bound{which}": bound.limits, f"Multiplier{which}": tuple(prices)}
    return columns


def _add_bracket(report: Report, found: Bracket, name: str, objective: Objective) -> None:
    keys = "lam", "lower", "upper", "width", "fallback", "gap", "multipliers", "scheduler"
    aim, noun = (
        (f"Within {objective}", "spend") if objective.bounds else (f"At lam = {found.lam:.6g}", "cost")
    )
    report.add(
        f"{name} cannot be solved exactly. {aim}, its optimal {noun} lies between:",
        **{key: getattr(found, key) for key in keys},
    )
    report.table(
        ["Lower", "Upper", "Width"], [[f"{found.lower:.5g}", f"{found.upper:.5g}", percent(found.width)]], 0
    )
    report.add(
        f"No policy gets below the lower end, with 99.9% confidence. The upper end is the simulated {noun} "
        f"of the policy {found.scheduler}{', which keeps every limit' * bool(objective.bounds)}."
    )
    if found.gap is not None:
        report.add(f"On the very gains that it played, that policy's gap is {percent(found.gap)}.")
    if objective.bounds:
        system = found.policy.link
        _add_users(report, system, {}, alike_users(system, objective.by_user), _bounds(found, objective))


def add_score(report: Report, subject: Subject, name: str, goal: Goal, seed: int) -> Any:
    score = scorer_for(goal).best_effort(subject.policy, seed=seed)
    _add_scores(report, subject.link, name, score, getattr(score, "gap_ci", None))
    return score


def add_run(report: Report, run: Run, interval: Any) -> None:
    _add_scores(report, run.link, "learned", run.score, interval)


def _add_scores(report: Report, cell: Any, name: str, score: Any, interval: Any) -> None:
    """Beside the optimum, or within the bracket where there is none."""
    comparator = comparator_of(cell, score.lam)
    best = comparator.solution
    report.add(f"Scores at lam = {score.lam:.6g}:", lower_bound=best.lower_bound if best else comparator.cost)
    report.add(at_most=best is None, blocks_used=score.blocks_used)
    add_scores(report, best, {name: score}, interval)
    if best is None:
        # The ends that this score was measured against, which a stored run need not find again.
        lower, upper = (score.lagrangian / (1 + gap) for gap in (score.gap, score.least_gap))
        text = f"The gap is a range, since the optimum is only bracketed: {lower:.5g} to {upper:.5g}."
        report.add(text, lower=lower, upper=upper)
    if isinstance(cell, Cell):
        _add_users(report, cell, ({"optimal": best} if best else {}) | {name: score}, alike_users(cell), {})


def _add_users(
    report: Report, cell: Any, scores: Mapping[str, Any], groups: list[list[int]], more: dict[str, Any]
) -> None:
    """Alike users share a row, which has their mean."""
    columns = {
        f"{heading}, {name}" if len(scores) > 1 else heading: getattr(score, figure)
        for heading, figure in (("Delay", "delays"), ("Loss", "losses"))
        for name, score in scores.items()
    } | more
    rows = [
        [_named(cell, group), *(f"{np.take(each, group).mean():.5g}" for each in columns.values())]
        for group in groups
    ]
    report.table(["Users" if max(map(len, groups)) > 1 else "User", *columns], rows, 0)


def _named(cell: Any, group: list[int]) -> str:
    names: list[Any] = [isinstance(cell, Cell) and cell.name_of(user) for user in group]
    if all(names):
        return ", ".join(names)
    is_a_run = len(group) > 2 and group[-1] - group[0] == len(group) - 1
    return f"{group[0]} to {group[-1]}" if is_a_run else ", ".join(map(str, group))
