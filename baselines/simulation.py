"""Scores by sampling the environment: a check on `evaluate`, and the only way to score on a recording."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from delaypower.baselines.policies import Policy
from delaypower.baselines.probing import as_scheduler
from delaypower.baselines.results import Score
from delaypower.baselines.scoring import optimum_of
from delaypower.envs.checks import DEFAULT_LAM, number, whole
from delaypower.envs.draws import as_gains
from delaypower.envs.link import Link, LinkLike, as_link
from delaypower.envs.vector import DelayPowerVectorEnv

COPIES = 32
T_QUANTILE = 2.0395  # Student's t at 97.5%, with COPIES - 1 degrees of freedom
WARM_UP = 0.1

Interval = tuple[float, float]


@dataclass(frozen=True)
class Estimate(Score):
    """A sampled score with 95% confidence intervals. Its gap can be negative by chance."""

    power_ci: Interval
    delay_ci: Interval
    loss_ci: Interval
    lagrangian_ci: Interval
    gap_ci: Interval
    steps: int


def simulate(
    policy: Any,
    link: LinkLike = None,
    *,
    lam: float = DEFAULT_LAM,
    steps: int | None = None,
    seed: int = 0,
    replay: Any = None,
) -> Estimate:
    """Play `policy` on 32 independent copies of the environment, whose spread gives the intervals.

    Args:
        steps: The slots counted over all copies, 200,000 by default. Each copy first plays a tenth
            as many that are not counted.
        replay: Linear gains that every copy plays from the start, with its own arrivals; by default
            once through, all counted. The gap is then against the model's optimum, not the recording's.
    """
    link, lam, seed = as_link(link), number("lam", lam), whole("seed", seed)
    replay = None if replay is None else as_gains("replay", replay)
    if steps is None:
        steps = 200_000 if replay is None else COPIES * len(replay)
    slots = -(-whole("steps", steps, least=1) // COPIES)
    optimum = optimum_of(link, lam).lagrangian
    schedule = _scheduler(policy, link, np.random.default_rng([seed, 1]))
    env = DelayPowerVectorEnv(COPIES, link, lam, replay, max_episode_steps=None)
    observations, _ = env.reset(seed=seed)
    sums = np.zeros((5, COPIES))
    for slot in range(-int(WARM_UP * slots) if replay is None else 0, slots):
        queue = observations[:, 0].copy()
        observations, reward, _, _, info = env.step(schedule(observations))
        if slot >= 0:
            sums += (info["power"], queue, info["sent"], info["dropped"], -reward)
    power, queued, sent, dropped, cost = sums / slots
    ones = np.ones(COPIES)
    pairs = [
        (power, ones),
        (queued, sent),
        (dropped, sent + dropped),
        (cost, ones),
        (cost / optimum - 1, ones),
    ]
    means, intervals = zip(*(_ratio(*pair) for pair in pairs), strict=True)
    return Estimate(*means[:4], lam, means[4], *intervals, slots * COPIES)  # type: ignore[call-arg]


def _scheduler(policy: Any, link: Link, rng: np.random.Generator) -> Callable[[np.ndarray], Any]:
    if not isinstance(policy, Policy):
        return as_scheduler(policy, link)
    policy.check_fits(link)
    return lambda observations: policy.act(observations[:, 0].astype(np.intp), observations[:, 1], rng)


def _ratio(above: np.ndarray, below: np.ndarray) -> tuple[float, Interval]:
    """A ratio of means over the copies, with its interval by the delta method."""
    if not below.any():
        ratio = math.inf if above.any() else 0.0
        return ratio, (ratio, ratio)
    ratio = float(above.mean() / below.mean())
    margin = float(T_QUANTILE * (above - ratio * below).std(ddof=1) / math.sqrt(COPIES) / below.mean())
    return ratio, (ratio - margin, ratio + margin)
