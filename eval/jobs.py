"""One run of a benchmark, and what it gives back."""

import pickle
import random
import time
import traceback
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from delaypower.baselines.classical import CLASSICAL, classical_scheduler
from delaypower.baselines.probing import as_policy
from delaypower.baselines.scoring import evaluate, optimum_of
from delaypower.envs.link import Link
from delaypower.eval.agents import STOCK, EnvFactory
from delaypower.train.runs import library_versions
from delaypower.train.training import plan, train

OPTIMUM = "optimum"
REFERENCES = (OPTIMUM, *CLASSICAL)
STOCK_CHECKPOINTS = 10


@dataclass(frozen=True)
class Job:
    """`recipe` holds all that decides the result besides the problem and the seed."""

    scenario: str
    link: dict[str, Any]
    lam: float
    algo: str
    seed: int | None
    recipe: dict[str, Any]
    agent: bytes | None = field(default=None, repr=False)

    @property
    def key(self) -> tuple[str, float, str, int | None]:
        return self.scenario, self.lam, self.algo, self.seed


@dataclass(frozen=True)
class Outcome:
    """A run's exact figures, or the `error` that ended it. `seconds` includes scoring the checkpoints."""

    error: str | None = None
    gap: float | None = None
    power: float | None = None
    delay: float | None = None
    loss: float | None = None
    steps: int | None = None
    seconds: float | None = None
    curve: list[tuple[int, float]] = field(default_factory=list, repr=False)
    policy: dict[str, Any] | None = field(default=None, repr=False)
    versions: dict[str, str] = field(default_factory=dict, repr=False)
    traceback: str | None = field(default=None, repr=False)


def run_job(job: Job) -> Outcome:
    try:
        link, began = Link.from_dict(job.link), time.perf_counter()
        scheduler, steps, curve = _produce(job, link)
        seconds = time.perf_counter() - began
        policy = as_policy(scheduler, link, lam=job.lam)
        score = evaluate(policy, link, lam=job.lam)
        curve = curve or ([(steps, score.gap)] if job.seed is not None else [])
        figures = (score.gap, score.power, score.delay, score.loss)
        return Outcome(None, *figures, steps, seconds, curve, policy.to_dict(), library_versions())
    except BaseException as error:  # an agent may even call sys.exit
        return Outcome(f"{type(error).__name__}: {error}", traceback=traceback.format_exc())


def _produce(job: Job, link: Link) -> tuple[Any, int, list[tuple[int, float]]]:
    """The policy, the slots that it took, and its gap along the way."""
    if job.algo == OPTIMUM:
        return optimum_of(link, job.lam).policy, 0, []
    if job.seed is None:
        return classical_scheduler(job.algo, link, lam=job.lam), 0, []
    make_env, steps = EnvFactory(link, job.lam, job.seed), job.recipe["steps"]
    if job.agent is not None:
        random.seed(job.seed)
        np.random.seed(job.seed)  # noqa: NPY002
        policy = pickle.loads(job.agent)(make_env, steps, job.seed)
        return policy, make_env.steps, []
    if job.algo in STOCK:
        import stable_baselines3 as sb3

        from delaypower.train.callback import ExactScoreCallback

        scoring = ExactScoreCallback(link, lam=job.lam, every=max(steps // STOCK_CHECKPOINTS, 1))
        algorithm: Any = sb3.PPO if job.algo == "stock-ppo" else sb3.DQN
        algorithm("MlpPolicy", make_env(), seed=job.seed, device="cpu").learn(steps, scoring)
        curve = scoring.curve
    else:
        curve = train(plan(job.algo, link, job.lam, None, steps, job.seed, job.recipe["settings"])).curve
    return curve[-1].policy, curve[-1].steps, [(each.steps, each.gap) for each in curve]
