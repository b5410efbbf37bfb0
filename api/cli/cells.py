"""What the commands print for a cell."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from delaypower.baselines.solving.comparators import comparator_of
from delaypower.cli import output
from delaypower.cli.asked import Asked
from delaypower.envs.model.joint_states import alike_users
from delaypower.envs.model.objective import objective_for
from delaypower.eval.formats import percent
from delaypower.eval.records.run import Run
from delaypower.eval.scoring.scorers import scorer_for
from delaypower.train.saved.subjects import Subject


def print_solution(best: Any, asked: Asked) -> None:
    if asked.json:
        figures = output.figures(best, "lower_bound", "delays", "losses", "multipliers")
        output.print_json(figures | {"saved": asked.out})
        return
    cell = best.policy.link
    objective, more = objective_for(cell, **asked.objective), dict[str, Any]()
    aim = "within its users' bounds" if objective.bounds else f"at lam = {best.lam:.6g}"
    output.print_figures(best, f"The optimal policy for {asked.name}, {aim}:")
    for bound, prices in zip(
        objective.bounds, np.reshape(best.multipliers, (-1, len(cell.users))), strict=False
    ):
        which = f", {bound.figure}" * (len(objective.bounds) > 1)
        more |= {f"Bound{which}": bound.limits, f"Multiplier{which}": tuple(prices)}
    _print_users(cell, {"optimal": best}, alike_users(cell, objective.by_user), more)
    output.say(
        "It serves the user whose packets save the most." + f" Saved it as {asked.out}" * bool(asked.out)
    )


def print_score(subject: Subject, asked: Asked) -> None:
    score = scorer_for(asked.goal(subject.link, subject.lam)).best_effort(subject.policy, seed=asked.seed)
    asked.check_seed(score)
    _report(subject.link, subject.lam, asked.name, score, asked.json)


def print_run(run: Run, about: dict[str, Any], json: bool) -> None:
    _report(run.link, run.lam, "learned", run.score, json, **about)


def _report(cell: Any, lam: float, name: str, score: Any, json: bool, **more: Any) -> None:
    """`score` beside the optimum, or beside the lower bound where there is none."""
    comparator, interval = (
        comparator_of(cell, lam),
        more.pop("gap_ci", None) or getattr(score, "gap_ci", None),
    )
    best, at_most = comparator.solution, comparator.solution is None
    if json:
        marks = {"sampled": interval is not None, "gap_ci": interval, "at_most": at_most}
        optimal = best and output.figures(best, "delays", "losses")
        against = {"optimal": optimal, "lower_bound": best.lower_bound if best else comparator.cost}
        output.print_json(
            output.figures(score, "gap", "delays", "losses", *output.judged(score)) | marks | against | more
        )
        return
    output.say(f"Scores at lam = {lam:.6g}:")
    scores = ({"optimal": best} if best else {}) | {name + " (sampled)" * bool(interval): score}
    output.print_scores(scores, at_most)
    if interval:
        of = (
            "gap"
            if score.bounded_gap is None or interval is getattr(score, "gap_ci", None)
            else "bounded gap"
        )
        output.say(f"The {of}'s 95% interval is {percent(interval[0])} to {percent(interval[1])}.")
    if at_most:
        output.say(
            f"The cell is too large to solve, so the gap is against the lower bound {comparator.cost:.8g}."
        )
    output.print_bounded_gap(score)
    _print_users(cell, scores, alike_users(cell), {})


def _print_users(cell: Any, scores: Mapping[str, Any], groups: list[list[int]], more: dict[str, Any]) -> None:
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
    output.print_table(["Users" if max(map(len, groups)) > 1 else "User", *columns], rows, 0)


def _named(cell: Any, group: list[int]) -> str:
    if all(names := list(map(cell.name_of, group))):
        return ", ".join(names)
    is_a_run = len(group) > 2 and group[-1] - group[0] == len(group) - 1
    return f"{group[0]} to {group[-1]}" if is_a_run else ", ".join(map(str, group))
