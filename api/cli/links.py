"""What the commands print for one link."""

from dataclasses import asdict
from typing import Any

import numpy as np

import delaypower as dp
from delaypower.baselines.classical.by_name import classical_kinds
from delaypower.baselines.policies.piecewise import Policy
from delaypower.baselines.policies.threshold_tables import threshold_table
from delaypower.baselines.results import spending
from delaypower.baselines.solving.comparators import optimum_of
from delaypower.cli import output, recordings
from delaypower.cli.asked import Asked
from delaypower.cli.percentiles import percentiles, print_percentiles
from delaypower.cli.thresholds import MOST_ROWS, action_text, print_thresholds
from delaypower.common.progress import showing_solvers
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.objective import objective_for
from delaypower.eval.formats import percent
from delaypower.eval.records.curve import named_errors
from delaypower.eval.records.run import Run
from delaypower.eval.scoring.scorers import scorer_for
from delaypower.train.saved.subjects import Subject

SHAPE = ("agreement", "threshold_error", "monotone_in_gain", "monotone_in_queue", "randomness")
MOST_ERROR_ROWS = 12


def print_solution(best: Any, asked: Asked) -> None:
    gains, out = asked.gains, asked.out
    thresholds, tosses = threshold_table(best.policy)
    fading = dynamics_of(best.policy.link).fading
    states, delays = dynamics_of(best.policy.link).states, percentiles(best.policy, best.policy.link)
    if asked.json:
        shape: dict[str, Any] = {
            "percentiles": delays,
            "states": best.policy.states,
            "band_edges": fading.edges,
            "thresholds": thresholds,
            "randomised": list(map(asdict, tosses)),
        }
        if best.policy.link.powers:
            shape["policy"] = best.policy.to_dict()
        if gains is not None:
            shape["recording"] = recordings.figures(best.recording, len(gains))
        output.print_json(output.figures(best, "lower_bound", "drop_penalty") | shape | {"saved": out})
        return

    objective = objective_for(best.policy.link, **asked.objective)
    price = f"lam = {best.lam:.6g}" + f" and drop_penalty = {best.drop_penalty:.6g}" * objective.frees_drops
    among = "" if asked.bins is None else f" on {asked.bins} bins"
    output.print_figures(best, f"The optimal policy{among} for {asked.name}, at {price}:")
    print_percentiles({"optimal": delays})
    print_thresholds(best.policy, thresholds)
    for toss in tosses[:MOST_ROWS]:
        about = "" if states.are_queues else f" ({states.details(toss.row)})"
        chances = " or ".join(
            f"{action_text(best.policy.link, action)} (probability {prob:.4g})"
            for action, prob in enumerate(toss.probs)
            if prob
        )
        output.say(
            f"At queue {toss.queue}{about} and gains from {toss.low:.4g} to {toss.high:.4g} it sends "
            f"{chances}."
        )
    if gains is not None:
        recordings.print_replay(best, best.recording)
    if len(objective.bounds) > 1:
        for bound, price in zip(objective.bounds, best.multipliers, strict=True):
            if not price:
                output.say(f"The bound on the {bound.figure} is slack: the other one already keeps it.")
    elif objective.name == "max_delay" and best.lam == 0:
        output.say("The bound is slack: the cheapest policy already meets it.")
    if out is not None:
        output.say(f"Saved the policy as {out}")


def print_score(subject: Subject, asked: Asked) -> None:
    chosen, lam, recorded, gains = subject.link.one_link(), subject.lam, subject.recorded, asked.gains
    with showing_solvers():
        optimum = optimum_of(chosen, lam)
    found = scorer_for(asked.goal(chosen, lam)).appraise(subject.policy)
    probed, score, measured = found.policy, found.score, found.shape
    assert isinstance(probed, Policy) and measured is not None
    asked.check_seed(score)
    shape = {name: getattr(measured, name) for name in SHAPE}
    shape["sampled_gap"] = found.sampled and found.sampled.gap
    if recorded:
        shape["randomness"] = recorded.randomness
        shape["sampled_gap"] = recorded.sampled_gap
    replay = (
        None if gains is None else dp.evaluate(subject.policy, chosen, lam=lam, replay=gains, lag=asked.lag)
    )
    if asked.json:
        report = (
            output.figures(score, "gap", *output.judged(score))
            | shape
            | {"threshold_errors": named_errors(measured.threshold_errors, chosen)}
        )
        report["percentiles"] = percentiles(probed, chosen)
        report["normalization"] = subject.statistics
        report["optimal"] = output.figures(optimum)
        if replay and gains is not None:
            report["recording"] = recordings.figures(replay, len(gains))
        output.print_json(report)
        return

    penalty = "" if asked.objective["max_loss"] is None else f" and drop_penalty = {chosen.drop_penalty:.6g}"
    output.say(f"Exact scores at lam = {lam:.6g}{penalty}:")
    output.print_scores({"optimal": optimum, asked.name: score})
    print_percentiles(
        {"optimal": percentiles(optimum.policy, chosen), asked.name: percentiles(probed, chosen)}
    )
    spent = spending(chosen, probed.averages(chosen))
    budgeted = "power plus drop penalties" if chosen.overflow == "drop" else "power"
    for name, bound, value in (
        ("delay", asked.objective["max_delay"], score.delay),
        (budgeted, asked.objective["max_power"], spent),
        ("loss", asked.objective["max_loss"], score.loss),
    ):
        if bound:
            excess = round(value / bound - 1, 9)
            output.say(
                f"Its {name} is {percent(abs(excess))} {'above' if excess > 0 else 'below'} the bound."
            )
    output.print_bounded_gap(score)
    _print_shape(shape, measured.threshold_errors, chosen)
    if replay:
        recordings.print_replay(score, replay)


def _print_shape(shape: dict[str, Any], errors: Any, link: Link) -> None:
    rows = [
        ("Slots in which it takes the optimal action", percent(shape["agreement"])),
        ("Mean error of its thresholds", percent(round(shape["threshold_error"], 9))),
        ("Rate rises with the gain", "yes" if shape["monotone_in_gain"] else "no"),
        ("Rate rises with the queue", "yes" if shape["monotone_in_queue"] else "no"),
        ("Randomness left", percent(round(shape["randomness"], 9))),
    ]
    if shape["sampled_gap"] is not None:
        rows.append(("Gap if it draws from its probabilities", percent(shape["sampled_gap"])))
    output.print_table(["Shape", ""], rows)
    places = np.argwhere((np.abs(errors) > 1e-9).any(axis=2)).tolist()
    if not places:
        return
    states = dynamics_of(link).states
    places.sort(key=lambda place: states.queue[place[0]])
    rows_of_errors = [
        [
            ", ".join(
                filter(
                    None,
                    [str(states.queue[state]), states.details(state), f"band {band}" * (errors.shape[1] > 1)],
                )
            )
        ]
        + ["" if np.isnan(error) else f"{error:+.1%}" for error in errors[state, band]]
        for state, band in places[:MOST_ERROR_ROWS]
    ]
    output.say(
        "Each threshold's error"
        + (" (the first rows; --json has more):" if len(places) > MOST_ERROR_ROWS else ":")
    )
    output.print_table(
        ["Queue", *(f"Sends {rate + 1}" for rate in range(errors.shape[2]))], rows_of_errors, 0
    )


def print_run(run: Run, about: dict[str, Any], json: bool) -> None:
    simplest = next(iter(classical_kinds(run.link)))
    optimum = dp.solve(run.link, **run.objective.keywords)
    scores = {
        "optimal": optimum,
        "learned": run.score,
        simplest: dp.evaluate(dp.classical_scheduler(simplest, run.link, lam=run.lam), run.link, lam=run.lam),
    }
    bounded = run.bounds | ({"excess_power": run.excess_power} if run.objective.name == "max_delay" else {})
    if json:
        others = {
            "optimal": output.figures(optimum),
            simplest.replace("-", "_"): output.figures(scores[simplest], "gap"),
        }
        output.print_json(
            output.figures(run.score, "gap", *output.judged(run.score)) | bounded | about | others
        )
        return
    interval = about["gap_ci"]
    kind = "Scores" if interval else "Exact scores"
    output.say(f"{kind} at lam = {run.lam:.6g}, after {run.curve[-1].steps:,} slots of {run.algo}:")
    output.print_scores(scores)
    if interval:
        figure = "gap" if run.score.bounded_gap is None else "bounded gap"
        output.say(
            f"The learned {figure} is sampled: its 95% interval is {' to '.join(map(percent, interval))}."
        )
    if "excess_power" in bounded:
        output.say(
            f"Its delay is {run.score.delay / run.max_delay - 1:+.2%} from the bound of {run.max_delay:g}, "
            f"and its power is {percent(bounded['excess_power'])} above the least possible at that delay."
        )
    output.print_bounded_gap(run.score)
