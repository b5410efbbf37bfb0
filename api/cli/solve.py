"""delaypower solve"""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from delaypower.cli import options, output

MOST_ROWS = 40


def solve(
    link: options.LinkOption = None,
    lam: options.Lam = None,
    max_delay: options.MaxDelay = None,
    max_power: options.MaxPower = None,
    bins: Annotated[
        int | None, Option(help="Solve the paper's linear program on this many gain bins.")
    ] = None,
    out: Annotated[Path | None, Option("--out", "--save", help="Save the policy as this JSON file.")] = None,
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Find the optimal policy and print its thresholds."""
    import delaypower as dp
    from delaypower.baselines.policies.threshold_tables import threshold_table
    from delaypower.envs.model.dynamics import dynamics_of

    if out is not None:
        options.keep_existing(out, force)
    objective: Any = {"lam": lam, "max_delay": max_delay, "max_power": max_power}
    best = dp.solve(link, **objective) if bins is None else dp.solve_lp(link, bins=bins, **objective)
    if out is not None:
        best.policy.save(out)
    thresholds, tosses = threshold_table(best.policy)
    fading = dynamics_of(best.policy.link).fading
    if json:
        shape = {
            "band_edges": fading.edges,
            "thresholds": thresholds,
            "randomised": list(map(asdict, tosses)),
        }
        output.print_json(output.figures(best, "lower_bound") | shape | {"saved": out})
        return

    among = "" if bins is None else f" on {bins} bins"
    output.say(f"The optimal policy{among} for {link or 'paper'}, at lam = {best.lam:.6g}:")
    names = [name for name in (*output.FIGURES, "lower_bound") if name != "loss" or best.loss]
    headings = [name.replace("_", " ").capitalize() for name in names]
    output.print_table(headings, [[f"{getattr(best, name):.10g}" for name in names]], text_columns=0)
    bounds = [fading.low, *fading.edges, fading.high]
    for band, table in enumerate(thresholds):
        where = f", for gains from {bounds[band]:.4g} to {bounds[band + 1]:.4g}" if fading.bands > 1 else ""
        output.say(f"The gain above which it sends at least so many packets{where}:")
        rows = [[str(queue), *map(_threshold, row)] for queue, row in enumerate(table[: MOST_ROWS + 1])]
        output.print_table(["Queue", *(f"Sends {rate + 1}" for rate in range(table.shape[1]))], rows[1:], 0)
    if thresholds.shape[1] > MOST_ROWS + 1:
        output.say(f"Queues above {MOST_ROWS} are left out here; --json has them all.")
    for toss in tosses[:MOST_ROWS]:
        chances = " or ".join(
            f"{rate} (probability {prob:.4g})" for rate, prob in enumerate(toss.probs) if prob
        )
        output.say(
            f"At queue {toss.queue} and gains from {toss.low:.4g} to {toss.high:.4g} it sends {chances}."
        )
    if max_delay is not None and best.lam == 0:
        output.say("The bound is slack: the cheapest policy already meets it.")
    if out is not None:
        output.say(f"Saved the policy as {out}")


def _threshold(gain: float) -> str:
    return "always" if gain == 0 else "never" if gain == math.inf else f"{gain:#.6g}"
