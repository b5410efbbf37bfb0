"""The steps of a benchmark's run."""

import math

from delaypower.baselines.cell_solver.whittle_relaxation import whittle_relaxation
from delaypower.envs.model.system import system_from_dict
from delaypower.eval.migrations import Document

LEARNERS_OF_5 = ("ppo", "maskable-ppo", "dqn", "pds", "deep-pds")
FIGURES_OF_5 = ("steps", "seconds", "gap", "power", "online_gap", "online_violation")
CURVES_OF_5 = ("spend", "delay", "loss", "violation", "bounded_gap")
# The keys that versions 2 to 5 added, with what it means to lack them.
ADDED = dict.fromkeys(("gap_ci", "max_delay", "max_loss", "violation", "bounded_gap", "track", "online_gap"))
ADDED |= dict.fromkeys(("scoring_seconds", "model", "spend", "optimal_spend", "online_violation", "ends"))
ADDED |= {"warnings": [], "at_most": False, "drawing": [], "needs_env": False}


def _to_5(run: Document) -> Document:
    """A curve had only gaps. On a cell too large to solve they were to Whittle's bound, with no upper end."""
    run = ADDED | run
    if run["at_most"]:
        run["ends"] = [whittle_relaxation(system_from_dict(run["link"]), run["lam"]).bound, math.inf]
    only_last = {name: [None for _ in run["curve"][1:]] + [run[name]] for name in CURVES_OF_5}
    return run | {"curve_figures": only_last}


def _to_6(run: Document) -> Document:
    """The figures become checkpoints, a policy takes its run's bounds, and every run has a track."""
    drawn = {steps: {"sampled_gap": gap, "randomness": share} for steps, gap, share in run["drawing"]}
    undrawn = dict.fromkeys(("sampled_gap", "randomness"))
    points = [{"steps": steps, "gap": gap} | drawn.get(steps, undrawn) for steps, gap in run["curve"]]
    curve = points and {name: [each[name] for each in points] for name in points[0]} | run["curve_figures"]
    low, high = run["gap_ci"] or (None, None)
    final = {name: run[name] for name in FIGURES_OF_5 + CURVES_OF_5} | {"gap_low": low, "gap_high": high}
    bounds = {name: run[name] for name in ("max_delay", "max_loss") if run[name] is not None}
    usual = "model" if run["seed"] is None else "rules" if run["algo"] in LEARNERS_OF_5 else "black-box"
    return run | {
        "curve": curve or {},
        "final": final | drawn.get(run["steps"], undrawn),
        "policy": run["policy"] and run["policy"] | {"bounds": bounds},
        "track": run["track"] or usual,
    }


STEPS = {5: _to_5, 6: _to_6}
