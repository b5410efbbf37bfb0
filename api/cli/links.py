"""What the commands print for one link."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

import delaypower as dp
from delaypower.baselines.classical.by_name import classical_kinds
from delaypower.baselines.policies.threshold_tables import threshold_table
from delaypower.baselines.results import spend_of
from delaypower.baselines.solving.comparators import optimum_of
from delaypower.cli.output import Report, add_optimum, add_scores, figures
from delaypower.cli.thresholds import add_policy, state_text
from delaypower.common.errors import InputError
from delaypower.common.notices import note
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.objective import Objective
from delaypower.eval.formats import percent
from delaypower.eval.goals import Goal
from delaypower.eval.records.curve import named_errors
from delaypower.eval.records.run import Run
from delaypower.eval.scoring.scorers import scorer_for
from delaypower.train.saved.subjects import Subject

SHAPE = {
    "agreement": "Slots in which it takes the optimal action",
    "threshold_error": "Mean error of its thresholds",
    "monotone_in_gain": "Rate rises with the gain",
    "monotone_in_queue": "Rate rises with the queue",
    "randomness": "Randomness left",
    "sampled_gap": "Gap if it draws from its probabilities",
}
PERCENTILES = {"50": 0.5, "99": 0.99, "99.999": 0.99999}
MOST_ERROR_ROWS = 12


def add_solution(report: Report, best: Any, name: str, objective: Objective) -> None:
    policy, (thresholds, tosses) = best.policy, threshold_table(best.policy)
    price = f"lam = {best.lam:.6g}" + f" and drop_penalty = {best.drop_penalty:.6g}" * objective.frees_drops
    add_optimum(report, best, f"The optimal policy for {name}, at {price}:")
    _add_percentiles(report, {"optimal": policy}, policy.link)
    report.add(states=policy.states, band_edges=dynamics_of(policy.link).fading.shown.edges)
    report.add(thresholds=thresholds, randomised=list(map(asdict, tosses)))
    if policy.link.powers or policy.link.sleep:  # thresholds do not tell all
        report.add(policy=policy.to_dict())
    if not report.json:
        add_policy(report, policy, thresholds, tosses)
    saving = f"A policy with ever rarer and longer outages could save up to {best.excess:.3g} of this power."
    report.add(saving * bool(best.excess), excess=best.excess)
    on_a_grid = f"It is solved on a grid of gains. One half as fine moves its cost by {percent(best.error)}."
    report.add(on_a_grid * bool(best.error), error=best.error)
    if len(objective.bounds) > 1:
        for bound, price in zip(objective.bounds, best.multipliers, strict=True):
            if not price:
                report.add(f"The bound on the {bound.figure} is slack: the other one already keeps it.")
    elif objective.name == "max_delay" and best.lam == 0:
        report.add("The bound is slack: the cheapest policy already meets it.")


def add_score(report: Report, subject: Subject, name: str, goal: Goal, seed: int) -> Any:
    link, given = subject.link.one_link(), subject.keywords
    optimum = optimum_of(link, subject.lam)
    found: Any = scorer_for(goal).appraise(subject.policy)
    penalty = "" if given["max_loss"] is None else f" and drop_penalty = {link.drop_penalty:.6g}"
    report.add(f"Exact scores at lam = {subject.lam:.6g}{penalty}:", normalization=subject.statistics)
    add_scores(report, optimum, {name: found.score})
    budgeted = "power plus drop penalties" if link.overflow == "drop" else "power"
    for figure, limit, value in (
        ("delay", given["max_delay"], found.score.delay),
        (budgeted, given["max_power"], spend_of(found.score, link)),
        ("loss", given["max_loss"], found.score.loss),
    ):
        if limit:
            excess = round(value / limit - 1, 9)
            report.add(
                f"Its {figure} is {percent(abs(excess))} {'above' if excess > 0 else 'below'} the bound."
            )
    _add_percentiles(report, {"optimal": optimum.policy, name: found.policy}, link)
    shape = {key: getattr(found.shape, key, found.sampled and found.sampled.gap) for key in SHAPE}
    if subject.recorded:
        shape |= {key: getattr(subject.recorded, key) for key in ("randomness", "sampled_gap")}
    report.add(**shape, threshold_errors=named_errors(found.shape.threshold_errors, link))
    report.table(
        ["Shape", ""], [(SHAPE[key], _share(each)) for key, each in shape.items() if each is not None]
    )
    _add_errors(report, found.shape.threshold_errors, link)
    return found.score


def add_run(report: Report, run: Run, interval: Any) -> None:
    name, score = next(iter(classical_kinds(run.link))), run.score
    simplest = dp.evaluate(
        dp.classical_scheduler(name, run.link, **run.objective.keywords), run.link, lam=run.lam
    )
    kind = "Scores" if interval else "Exact scores"
    report.add(f"{kind} at lam = {run.lam:.6g}, after {run.curve[-1].steps:,} slots of {run.algo}:")
    optimum = dp.solve(run.link, **run.objective.keywords)
    add_scores(report, optimum, {"learned": score, name: simplest}, interval)
    report.add(**{name.replace("-", "_"): figures(simplest, "gap")})
    if run.objective.name == "max_delay":
        excess = run.excess_power
        report.add(
            f"Its delay is {score.delay / run.max_delay - 1:+.2%} from the bound of {run.max_delay:g}, "
            f"and its power is {percent(excess)} above the least possible at that delay.",
            excess_power=excess,
        )


def _add_percentiles(report: Report, policies: dict[str, Any], link: Link) -> None:
    """Of the delay. The facts are the last policy's."""
    rows = []
    for name, policy in policies.items():
        try:
            slots = list(map(dp.latency(policy, link).quantile, PERCENTILES.values()))
            report.add(percentiles=dict(zip(PERCENTILES, slots, strict=True)))
            rows.append([name, *("never" if each == math.inf else str(each) for each in slots)])
        except InputError as error:  # the other figures still hold
            note(f"The percentiles are left out ({error}).")
            report.add(percentiles=None)
    report.table(["Slots to deliver", *(f"{name}%" for name in PERCENTILES)], rows)


def _share(value: Any) -> str:
    return ("yes" if value else "no") if isinstance(value, bool | np.bool_) else percent(round(value, 9))


def _add_errors(report: Report, errors: np.ndarray, link: Link) -> None:
    states, places = dynamics_of(link).states, np.argwhere((np.abs(errors) > 1e-9).any(axis=2)).tolist()
    places.sort(key=lambda place: states.queue[place[0]])
    rows = [
        [state_text(states, state) + f", band {band}" * (errors.shape[1] > 1)]
        + ["" if np.isnan(error) else f"{error:+.1%}" for error in errors[state, band]]
        for state, band in places[:MOST_ERROR_ROWS]
    ]
    if rows:
        report.add(
            "Each threshold's error" + " (the first rows; --json has more)" * (len(places) > len(rows)) + ":"
        )
        report.table(["Queue", *(f"Sends {rate + 1}" for rate in range(errors.shape[2]))], rows, 0)
