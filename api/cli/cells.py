"""What the commands print for a cell."""

from collections.abc import Mapping
from typing import Any

from delaypower.cli import output
from delaypower.eval.formats import percent


def report(cell: Any, lam: float, name: str, score: Any, json: bool, **more: Any) -> None:
    """`score` beside the optimum, or beside the lower bound where there is none."""
    from delaypower.baselines.optimum.yardstick import yardstick_of

    yardstick, interval = yardstick_of(cell, lam), more.pop("gap_ci", None) or getattr(score, "gap_ci", None)
    best, at_most = yardstick.solution, yardstick.solution is None
    if json:
        marks = {"sampled": interval is not None, "gap_ci": interval, "at_most": at_most}
        optimal = best and output.figures(best, "delays", "losses")
        against = {"optimal": optimal, "lower_bound": best.lower_bound if best else yardstick.cost}
        output.print_json(output.figures(score, "gap", "delays", "losses") | marks | against | more)
        return
    output.say(f"Scores at lam = {lam:.6g}:")
    scores = ({"optimal": best} if best else {}) | {name + " (sampled)" * bool(interval): score}
    output.print_scores(scores, at_most)
    if interval:
        output.say(f"The gap's 95% interval is {percent(interval[0])} to {percent(interval[1])}.")
    if at_most:
        output.say(
            f"The cell is too large to solve, so the gap is against the lower bound {yardstick.cost:.8g}."
        )
    print_users(scores)


def print_users(scores: Mapping[str, Any]) -> None:
    headings = [
        f"{figure}, {name}" if len(scores) > 1 else figure for figure in ("Delay", "Loss") for name in scores
    ]
    columns = [getattr(score, figure) for figure in ("delays", "losses") for score in scores.values()]
    rows = [
        [str(user), *(f"{value:.5g}" for value in values)]
        for user, values in enumerate(zip(*columns, strict=True))
    ]
    output.print_table(["User", *headings], rows, 0)
