"""Scores by playing an environment: for any policy behind any wrappers, and as a check on `evaluate`."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.special import stdtrit

from delaypower.baselines.policies.piecewise import Policy
from delaypower.baselines.probing import models
from delaypower.baselines.probing.acting import OneAtATime, Player, check_fits_env, undisturbed
from delaypower.baselines.probing.vetting import check_view, problem_for
from delaypower.baselines.scoring.yardstick import optimum_of, yardstick_of
from delaypower.baselines.solver.results import Score
from delaypower.common.checks import number, whole
from delaypower.common.errors import InputError
from delaypower.common.notices import warn
from delaypower.envs.env import DelayPowerEnv
from delaypower.envs.model.draws import as_gains
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import LinkLike, as_link
from delaypower.envs.scorable import Problem, Slots
from delaypower.envs.vector import DelayPowerVectorEnv
from delaypower.envs.wrapped.drivers import Driver, driver_for

STEPS = 200_000
GROUPS = 32  # the least number of nearly independent samples behind an interval
SUMS = 7
WARM_UP = 0.1
HELD_SLOTS = 65_536
DRIFT = 5.0  # standard errors between the halves of a run

Interval = tuple[float, float]


@dataclass(frozen=True)
class Estimate(Score):
    """A sampled score with 95% confidence intervals.

    The Lagrangian and the gap come from the slots' regret, and the rest are plain averages.
    """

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
    lam: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    replay: Any = None,
    env: Any = None,
    sampled: bool = False,
) -> Estimate:
    """Estimate the long-run score of any policy, with memory or randomness too, by playing it.

    Args:
        steps: The slots counted over all copies, 200,000 by default. Each copy first plays
            steps / 320 that are not counted.
        replay: Linear gains that every copy plays from the start, with its own arrivals; by default
            once through, all counted. The gap is then a plain average against the model's optimum.
        env: Your own Gymnasium environment, vector environment or VecEnv, in place of 32 plain copies.
            The link and `lam` are its own. A function gets a batch of what it emits, and a model
            keeps its hidden state. When an episode ends, the wrappers reset but the link carries on.
        sampled: Draw from the policy's probabilities, as for `evaluate`.
    """
    policy, seed = models.owner(policy), whole("seed", seed)
    steps = None if steps is None else whole("steps", steps, least=1)
    if env is not None:
        driver = driver_for(env)
        problem = _own_problem(driver, link, lam, replay)
        check_fits_env(policy, driver)
        # Gymnasium seeds its copies with seed, seed + 1, …, so neighbouring seeds would share them.
        scattered = int(np.random.SeedSequence(seed).generate_state(1)[0] >> 1)
        return play(policy, driver, problem, steps or STEPS, scattered, sampled)

    link, lam = problem_for(policy, link, lam)
    if hasattr(policy, "predict") and not isinstance(policy, Policy):
        check_view(policy, link)
    replay = None if replay is None else as_gains("replay", replay)
    problem = Problem(link, lam, replay is not None)
    steps = steps or (STEPS if replay is None else GROUPS * len(replay))
    copies = DelayPowerVectorEnv(GROUPS, link, lam, replay, max_episode_steps=None)
    try:
        return play(policy, driver_for(copies), problem, steps, seed, sampled)
    except OneAtATime:
        return play(policy, driver_for(DelayPowerEnv(link, lam, replay)), problem, steps, seed, sampled)


def _own_problem(driver: Driver, link: LinkLike, lam: float | None, replay: Any) -> Problem:
    own = driver.problem()
    if not own.has_lam and lam is None:
        raise InputError("lam: an environment with a reward vector has none; give it")
    price = own.lam if lam is None else number("lam", lam)
    differing = {
        "link": link is not None and as_link(link) != own.link,
        "lam": own.has_lam and price != own.lam,
        "replay": replay is not None,
    }
    for name in filter(differing.get, differing):
        raise InputError(f"{name}: with env, it is the environment's own; give it to gym.make instead")
    return Problem(own.link, price, own.replays)


def play(policy: Any, driver: Driver, problem: Problem, steps: int, seed: int, sampled: bool) -> Estimate:
    """With few copies, each one's run is cut into stretches, so that there are always enough groups."""
    if isinstance(policy, Policy):
        policy.check_fits(problem.link)
    optimum = optimum_of(problem.link, problem.lam).lagrangian
    player = Player(policy, driver, np.random.default_rng([seed, 1]), sampled)
    slots, stretches = -(-steps // driver.copies), -(-GROUPS // driver.copies)
    stretches = min(stretches, slots)
    warm_up = 0 if problem.replays else int(WARM_UP * -(-steps // GROUPS))
    # A group is one stretch of the run's first half and one of its second.
    ends = [-warm_up, *np.linspace(0, slots, 2 * stretches + 1).round().astype(int)]
    sums, held = np.zeros((len(ends) - 1, SUMS, driver.copies)), max(HELD_SLOTS // driver.copies, 1)
    with undisturbed(driver.env, seed):
        observations, starts = driver.reset(seed), np.ones(driver.copies, bool)
        with driver.taping():
            for part, (first, last) in enumerate(pairwise(ends)):
                for slot in range(first + 1, last + 1):
                    observations, starts = driver.step(player.act(observations, starts))
                    if slot == last or slot % held == 0:
                        sums[part] += np.hstack(
                            [_sums(each, problem, optimum) for each in driver.take_slots()]
                        )
    halves = sums[1:].reshape(2, stretches, SUMS, -1).swapaxes(1, 2).reshape(2, SUMS, -1)
    if not problem.replays:
        _check_settled(halves)
    return _estimate(halves.sum(axis=0), problem.lam, optimum)


def _sums(slots: Slots, problem: Problem, optimum: float) -> np.ndarray:
    """For each copy: slots, queue, power, entered, dropped, arrived, and the cost above the optimum's."""
    dynamics = dynamics_of(problem.link)
    power, queue = dynamics.power(slots.sent, slots.gain), dynamics.states.queue[slots.state]
    entered, dropped = slots.delivered + slots.expired, slots.expired + slots.refused
    if problem.replays:  # the optimum's values hold for the link's own gains only
        excess = dynamics.cost(power, queue, dropped, problem.lam) - optimum
    else:
        regret = yardstick_of(problem.link, problem.lam).regret
        excess = regret(slots.state.ravel(), slots.gain.ravel(), slots.sent.ravel()).reshape(power.shape)
    return np.sum(
        [np.ones(power.shape), queue, power, entered, dropped, entered + slots.refused, excess], axis=1
    )


def _check_settled(halves: np.ndarray) -> None:
    slots, queued = halves[:, 0], halves[:, 1]
    if slots.all() and slots.shape[1] >= GROUPS:
        rise = np.diff(queued / slots, axis=0)
        if abs(rise.mean()) > DRIFT * rise.std(ddof=1) / math.sqrt(rise.size) + 1e-3 * np.mean(
            queued / slots
        ):
            warn("the queue had not settled, so these are not yet the long-run figures; give more steps")


def _estimate(sums: np.ndarray, lam: float, optimum: float) -> Estimate:
    slots, queued, power, entered, dropped, arrived, excess = sums
    pairs = [(power, slots), (queued, entered), (dropped, arrived), (excess + optimum * slots, slots)]
    means, intervals = zip(*(_ratio(*pair) for pair in [*pairs, (excess / optimum, slots)]), strict=True)
    return Estimate(*means[:4], lam, means[4], *intervals, int(slots.sum()))  # type: ignore[call-arg]


def _ratio(above: np.ndarray, below: np.ndarray) -> tuple[float, Interval]:
    """A ratio of means over the groups, with its interval by the delta method."""
    if not below.any():
        ratio = math.inf if above.any() else 0.0
        return ratio, (ratio, ratio)
    ratio, groups = float(above.mean() / below.mean()), len(above)
    spread = (above - ratio * below).std(ddof=1) if groups > 1 else math.inf
    margin = float(stdtrit(max(groups - 1, 1), 0.975) * spread / math.sqrt(groups) / below.mean())
    return ratio, (ratio - margin, ratio + margin)
