"""The steps of a run's record."""

import math

from delaypower.baselines.cell_solver.joint_chain import why_too_large
from delaypower.envs.model.joint_states import groups_of
from delaypower.envs.model.system import system_from_dict
from delaypower.eval.migrations import Document

SCRIPTS_OF_4 = ("plain-ppo", "plain-dqn", "shared-ppo")


def _to_2(run: Document) -> Document:
    return run if run["algo"] == "pds" else run | {"settings": run["settings"] | {"head": "plain"}}


def _to_3(run: Document) -> Document:
    """Every algorithm was told the rules, and the solver did not count alike users together."""
    run |= {"agent": False, "needs_env": False, "max_loss": None, "track": "rules", "chances": []}
    policies = [row["steps"] for row in run["curve"]]
    return run | {"policies": policies, "ends": _lower_bound_alone(run, in_groups=False)}


def _to_5(run: Document) -> Document:
    """Under a bound, the multiplier stored for an agent was the optimum's."""
    is_bounded = run["max_delay"] is not None or run["max_loss"] is not None
    unseen = {"multiplier": None} if is_bounded and (run["agent"] or run["algo"] in SCRIPTS_OF_4) else {}
    curve = [row | unseen | {"least_gap": row["gap"]} for row in run["curve"]]
    return run | {"curve": curve, "ends": run.get("ends") or _lower_bound_alone(run, in_groups=True)}


def _to_6(run: Document) -> Document:
    return {key: value for key, value in run.items() if key != "surveyed"}


def _lower_bound_alone(run: Document, in_groups: bool) -> list[float] | None:
    """On a cell too large to solve, gaps were measured against Whittle's bound, with no upper end."""
    if "users" not in run["link"] or not run["curve"]:
        return None
    cell, last = system_from_dict(run["link"]), run["curve"][-1]
    is_unsolved = why_too_large(cell, groups_of(cell) if in_groups else ())
    return [last["lagrangian"] / (1 + last["gap"]), math.inf] if is_unsolved else None


STEPS = {2: _to_2, 3: _to_3, 5: _to_5, 6: _to_6}
