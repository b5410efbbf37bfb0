"""Delay-power scheduling over a fading channel: a Gymnasium environment and its exact optimum.

Importing the package registers `DelayPower-v0` and `MODelayPower-v0`. Everything else loads on
first use, so the import stays light.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium

from delaypower.envs.errors import InputError, SolverError

if TYPE_CHECKING:
    from delaypower.baselines.appraisal import structure
    from delaypower.baselines.classical import classical_scheduler
    from delaypower.baselines.derandomization import cells_for, derandomize
    from delaypower.baselines.frontiers import frontier
    from delaypower.baselines.lp import solve_lp
    from delaypower.baselines.policies import RandomizedPolicy, ThresholdPolicy
    from delaypower.baselines.scoring import evaluate
    from delaypower.baselines.simulation import simulate
    from delaypower.baselines.solver import solve
    from delaypower.baselines.yardstick import regret
    from delaypower.envs.doppler import markov_rayleigh
    from delaypower.envs.fitting import fit_channel
    from delaypower.envs.link import Link
    from delaypower.envs.traces import read_trace
    from delaypower.envs.traffic import bernoulli_arrivals, fit_arrivals, poisson_arrivals
    from delaypower.eval.benchmark import bench, load_benchmark
    from delaypower.learning import learn, resume
    from delaypower.train.loading import load_policy
    from delaypower.train.runs import load_run

__version__ = "0.1.0"

__all__ = [
    "InputError",
    "Link",
    "RandomizedPolicy",
    "SolverError",
    "ThresholdPolicy",
    "bench",
    "bernoulli_arrivals",
    "cells_for",
    "classical_scheduler",
    "derandomize",
    "evaluate",
    "fit_arrivals",
    "fit_channel",
    "frontier",
    "learn",
    "load_benchmark",
    "load_policy",
    "load_run",
    "markov_rayleigh",
    "poisson_arrivals",
    "read_trace",
    "regret",
    "resume",
    "simulate",
    "solve",
    "solve_lp",
    "structure",
]

_MODULES = {
    "baselines.classical": ("classical_scheduler",),
    "baselines.derandomization": ("cells_for", "derandomize"),
    "baselines.frontiers": ("frontier",),
    "baselines.lp": ("solve_lp",),
    "baselines.policies": ("RandomizedPolicy", "ThresholdPolicy"),
    "baselines.scoring": ("evaluate",),
    "baselines.simulation": ("simulate",),
    "baselines.solver": ("solve",),
    "baselines.appraisal": ("structure",),
    "baselines.yardstick": ("regret",),
    "envs.doppler": ("markov_rayleigh",),
    "envs.fitting": ("fit_channel",),
    "envs.link": ("Link",),
    "envs.traces": ("read_trace",),
    "envs.traffic": ("bernoulli_arrivals", "fit_arrivals", "poisson_arrivals"),
    "eval.benchmark": ("bench", "load_benchmark"),
    "learning": ("learn", "resume"),
    "train.loading": ("load_policy",),
    "train.runs": ("load_run",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"delaypower.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'delaypower' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


# The environments check their own actions and call order, so two wrappers are spared on every step.
for _id, _entry_point, _vector_entry_point in (
    ("DelayPower-v0", "delaypower.envs.env:DelayPowerEnv", "delaypower.envs.vector:DelayPowerVectorEnv"),
    ("MODelayPower-v0", "delaypower.envs.env:MODelayPowerEnv", None),
):
    gymnasium.register(
        _id,
        _entry_point,
        vector_entry_point=_vector_entry_point,
        max_episode_steps=1_000,
        order_enforce=False,
        disable_env_checker=True,
    )
