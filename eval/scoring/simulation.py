"""Scores by playing an environment: for any policy behind any wrappers, and as a check on `evaluate`."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from delaypower.baselines.averages import Flows
from delaypower.baselines.policies.policy_files import AnyPolicy
from delaypower.baselines.results import Score
from delaypower.baselines.solving.comparators import Comparator, comparator_of
from delaypower.common.checks import whole
from delaypower.common.errors import InputError
from delaypower.common.notices import warn
from delaypower.envs.families import family_of
from delaypower.envs.model.draws import replay_on
from delaypower.envs.model.dynamics import Dynamics, Slots
from delaypower.envs.model.objective import Limit
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import SystemLike
from delaypower.envs.scorable import Problem
from delaypower.eval.goals import Goal
from delaypower.eval.probing import models
from delaypower.eval.probing.acting import OneAtATime, Player, undisturbed
from delaypower.eval.probing.settling import settle, settle_in
from delaypower.eval.probing.validation import check_fits_env, check_view
from delaypower.eval.wrapped.drivers import ONE_LINK, Driver, EnvLike, driver_for
from delaypower.eval.wrapped.layers import only_scales_rewards

STEPS = 200_000
FEWEST_STEPS = 10_000  # in shorter runs, the start from an empty queue shows
GROUPS = 32  # the least number of nearly independent samples behind an interval
WARM_UP = 0.1
UNSEEN = 3  # the rule of three: so often can an event be expected, and yet be missed by one run in 20
ROUNDING = 1e-9
HELD_SLOTS = 65_536
OWN_REWARD = "env: its wrappers change the reward"
TOO_SHORT = "steps: the run is too short"
UNSETTLED = "the queue had not settled"
DRIFT = 5.0  # standard errors between the halves of a run

Interval = tuple[float, float]


@dataclass(frozen=True, repr=False)
class Estimate(Score):
    """What `simulate` returns: a score with 95% confidence intervals.

    `lagrangian` and `gap` are estimated from each slot's `regret`, which has far less noise than the reward.
    The other figures are plain averages.

    Attributes:
        gap_ci, power_ci, delay_ci, loss_ci, lagrangian_ci: Each figure's interval, as `(low, high)`.
        least_gap_ci, bounded_gap_ci: The same; the second only under a bound.
        steps: The slots that were averaged.
        at_most: True on a cell that `solve` refuses. The true gap then lies between `least_gap` and `gap`.
        randomness: With `sampled=True`, the share of slots in which the action drawn was not the likeliest.
            Behind wrappers, two actions count as different even if the environment clips both to one rate.
    """

    power_ci: Interval
    delay_ci: Interval
    loss_ci: Interval
    lagrangian_ci: Interval
    gap_ci: Interval
    steps: int
    at_most: bool = False
    randomness: float | None = None
    bounded_gap_ci: Interval | None = None
    least_gap_ci: Interval | None = None


def simulate(
    policy: models.PolicyLike,
    link: SystemLike = None,
    *,
    lam: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    replay: ArrayLike | None = None,
    env: EnvLike | None = None,
    sampled: bool = False,
    max_delay: Limit = None,
    max_loss: Limit = None,
    lag: int | None = None,
) -> Estimate:
    """Estimate a policy's long-run score by playing it. Any policy will do, even one with memory or wrappers.

    Args:
        steps: The slots to average over, summed over all copies; 200,000 by default. Each copy first warms up
            for `steps / 320` more.
        replay: Recorded linear gains, to use in place of the link's channel. Every copy plays them from the
            start, by default once, with its own arrivals and no warm-up. The gap is to the model's optimum.
        env: Your own Gymnasium environment, vector environment or VecEnv, in place of 32 plain copies.
            The link, `lam` and reward are those of the environment inside the wrappers. A function gets a
            batch of its observations, and a recurrent model keeps its hidden state. When an episode ends, the
            wrappers reset but the queue carries on. Afterwards `env` is restored to how you passed it,
            running statistics included; a warning names any part that cannot be.
        sampled: Draw actions from the policy's probabilities, as for `evaluate`.
        max_delay, max_loss: A bound, as for `evaluate`. The reward of `env` is then ignored. By default, they
            are those of `env`.
        lag: The age of the reports in `replay`, as for `evaluate`.

    Example:
        >>> estimate = dp.simulate(lambda seen: np.digitize(seen[:, 1], [3, 6]), "paper", steps=50_000)
        >>> round(estimate.gap, 2)
        0.12
    """
    policy, seed = models.owner(policy), whole("seed", seed)
    steps = None if steps is None else whole("steps", steps, least=1)
    if env is not None:
        if lag is not None:
            raise InputError("lag: with env, it is the environment's own; give it to gym.make instead")
        driver = driver_for(env)
        problem = driver.problem()
        goal = settle_in(driver, link, lam, max_delay, max_loss, replay)
        check_fits_env(policy, driver)
        # Gymnasium seeds its copies with seed, seed + 1, …, so neighbouring seeds would share them.
        scattered = int(np.random.SeedSequence(seed).generate_state(1)[0] >> 1)
        return play(policy, driver, problem, goal, steps or STEPS, scattered, sampled)

    goal = settle(policy, link, lam, max_delay, max_loss, replay is not None)
    link, lam = goal.system, goal.lam
    if not isinstance(policy, AnyPolicy):
        check_view(policy, link)
    recording = replay_on(link, replay, lag)
    problem = Problem(link, lam, replay is not None)
    steps = steps or (STEPS if recording is None else GROUPS * len(recording.gains))
    family = family_of(link)
    vector = family.vector(
        max(min(steps // 1_500, family.most_copies), GROUPS), link, lam, replay, None, lag=lag
    )
    try:
        return play(policy, driver_for(vector), problem, goal, steps, seed, sampled)
    except OneAtATime:
        single = family.single(link, lam) if replay is None else family.single(link, lam, replay, lag=lag)
        return play(policy, driver_for(single), problem, goal, steps, seed, sampled)


def play(
    policy: Any, driver: Driver, problem: Problem, goal: Goal, steps: int, seed: int, sampled: bool
) -> Estimate:
    """With few copies, each one's run is cut into stretches, so that there are always enough groups."""
    if isinstance(policy, AnyPolicy):
        policy.check_fits(problem.link)
    comparator, users = comparator_of(goal.system, goal.lam), len(sharing_of(problem.link).users)
    figures = 3 + 4 * users
    slots, stretches = -(-steps // driver.copies), -(-GROUPS // driver.copies)
    stretches = min(stretches, slots)
    warm_up = 0 if problem.replays else int(WARM_UP * -(-steps // GROUPS))
    # A group is one stretch of the run's first half and one of its second.
    ends = [-warm_up, *np.linspace(0, slots, 2 * stretches + 1).round().astype(int)]
    sums = np.zeros((len(ends) - 1, figures, driver.copies))
    held = max(HELD_SLOTS // (driver.copies * users), 1)
    counts = np.zeros(3)
    with undisturbed(driver, seed):
        observations, starts = driver.reset(seed), np.ones(driver.copies, bool)
        player = Player(policy, driver, observations, np.random.default_rng([seed, 1]), sampled)
        driver.take_slots()
        if any(each.link != problem.link for each in driver.problems()):
            raise InputError(f"env: a wrapper swaps in another link at reset; {ONE_LINK}")
        for part, (first, last) in enumerate(pairwise(ends)):
            for slot in range(first + 1, last + 1):
                observations, starts = driver.step(player.act(observations, starts))
                is_due = slot == last or slot % held == 0
                if is_due or starts.any():
                    driver.check_still(problem)
                if is_due:
                    taken = driver.take_slots()
                    sums[part] += np.hstack([_sums(each, problem, comparator) for each in taken])
                    counts += (part > 0) * sum(_counts(each, problem) for each in taken)
    if goal.bound is None:
        _check_reward(driver, goal, sums.sum(axis=(0, 2)))
    halves = sums[1:].reshape(2, stretches, figures, -1).swapaxes(1, 2).reshape(2, figures, -1)
    if not problem.replays:
        if steps < FEWEST_STEPS:
            warn(f"{TOO_SHORT} for its intervals to hold; give {FEWEST_STEPS:,} or more")
        _check_settled(halves[:, 0], halves[:, 3 : 3 + users].sum(axis=1))
    randomness = float(np.mean(player.unlikely[warm_up:])) if player.unlikely else None
    found = replace(
        _estimate(halves.sum(axis=0), comparator),
        randomness=randomness,
        bler=float(counts[1] / max(counts[0], 1)),
        blocks_used=float(counts[0] / halves[:, 0].sum()),
        asleep=float(counts[2] / halves[:, 0].sum()),
    )
    return found if goal.bound is None else replace(found, **_judged(halves.sum(axis=0), goal, comparator))


def _sums(slots: Slots, problem: Problem, comparator: Comparator) -> np.ndarray:
    """`[figure, copy]`: slots, power, the cost above the comparator's; each user's queue, entered,
    dropped, arrived.
    """
    sharing, dropped = sharing_of(problem.link), slots.expired + slots.refused
    queues = np.array(
        [user.states.queue[state] for user, state in zip(sharing.users, slots.state, strict=True)]
    )
    power = np.sum(list(map(Dynamics.power, sharing.users, slots.state, slots.action, slots.gain)), axis=0)
    if problem.replays:  # the optimum's values hold for the link's own gains only
        excess = sharing.users[0].cost(power, queues[0], dropped[0], comparator.lam) - comparator.cost
    else:
        rows = (each.reshape(len(queues), -1) for each in (slots.state, slots.gain, slots.action))
        excess = comparator.regret(*rows).reshape(queues[0].shape)
    entered = slots.delivered + slots.expired
    return np.sum(
        [np.ones(excess.shape), power, excess, *queues, *entered, *dropped, *entered + slots.refused], axis=1
    )


def _counts(slots: Slots, problem: Problem) -> np.ndarray:
    """The blocks sent, those that failed, and the slots that began asleep or waking."""
    users = sharing_of(problem.link).users
    sent = sum(
        np.count_nonzero(user.actions.sent(own)) for user, own in zip(users, slots.action, strict=True)
    )
    asleep = np.count_nonzero(users[0].states.mode.take(slots.state[0]))  # only a lone link can sleep
    return np.array([sent, sent - np.count_nonzero(slots.delivered), asleep])


def _check_reward(driver: Driver, goal: Goal, totals: np.ndarray) -> None:
    """Compares what the wrappers paid over the whole run with what was scored."""
    sharing, (queued, _, dropped, _) = sharing_of(goal.system), totals[3:].reshape(4, -1)
    lams = goal.lam * sharing.weights
    cost = totals[1] + sum(map(Dynamics.cost, sharing.users, np.zeros(len(lams)), queued, dropped, lams))
    is_own = np.ndim(driver.paid) or math.isclose(-driver.paid, cost, rel_tol=1e-6)
    if not is_own and not only_scales_rewards(driver.env):
        warn(
            f"{OWN_REWARD}. The score is for the reward inside the wrappers, -(power + "
            f"{goal.lam:g} * queue + drop penalties), and not for yours. To score your objective, "
            "state it in lam and the link's keys"
        )


def _check_settled(slots: np.ndarray, queued: np.ndarray) -> None:
    """Both are `[half, group]`."""
    if slots.all() and slots.shape[1] >= GROUPS:
        rise = np.diff(queued / slots, axis=0)
        if abs(rise.mean()) > DRIFT * rise.std(ddof=1) / math.sqrt(rise.size) + 1e-3 * np.mean(
            queued / slots
        ):
            warn(f"{UNSETTLED}, so these are not yet the long-run figures; give more steps")


def _estimate(sums: np.ndarray, comparator: Comparator) -> Estimate:
    (slots, power, excess), by_user, cost = sums[:3], sums[3:].reshape(4, -1, sums.shape[1]), comparator.cost
    queued, entered, dropped, arrived = by_user.sum(axis=1)
    # At a peak power the regret jumps by a lost packet, so a policy that errs at all may err that much.
    stakes = [user.drop_penalty for user in sharing_of(comparator.system).users if user.actions.has_floors]
    stake = max(stakes, default=0.0) * (excess.sum() > ROUNDING * cost * slots.sum())
    ratios: list[Any] = [(power, slots), (queued, entered), (dropped, arrived)]
    ratios += [(excess + cost * slots, slots, stake)]
    means, intervals = zip(*(_ratio(*each) for each in ratios), strict=True)
    (gap, gap_ci), (least_gap, least_gap_ci) = (
        _gap(excess, slots, stake, cost, end) for end in comparator.ends
    )
    delays, losses = (tuple(mean for mean, _ in map(_ratio, *pair)) for pair in (by_user[:2], by_user[2:]))
    fields: Any = (*means, comparator.lam, gap, *intervals, gap_ci, int(slots.sum()))
    more: Any = {"least_gap": least_gap, "least_gap_ci": least_gap_ci, "delays": delays, "losses": losses}
    return Estimate(*fields, **more | {"at_most": comparator.solution is None})


def _gap(
    excess: np.ndarray, slots: np.ndarray, stake: float, cost: float, end: float
) -> tuple[float, Interval]:
    """The gap to the cost `end` and its interval, from the summed `excess` over `cost`."""
    gap, (low, high) = _ratio(excess / end, slots, stake / end)
    shift = cost / end - 1
    return gap + shift, (low + shift, high + shift)


def _judged(sums: np.ndarray, goal: Goal, comparator: Comparator) -> dict[str, Any]:
    """The fields of an `Estimate` under a bound."""
    assert goal.bound is not None
    means = sums / sums[0].mean()
    (slots, spend, excess), flows = means[:3], Flows(*means[3:].reshape(4, -1, means.shape[1]).swapaxes(1, 2))
    if not goal.objective.frees_drops:
        # The regret gives the Lagrangian with far less noise than the power has.
        spend = excess + comparator.cost * slots - goal.lam * flows.queue @ goal.system.weights
    gap, interval = _ratio(goal.bound.gaps(spend, flows) + 1 - slots, slots)
    return {"violation": goal.bound.violation(flows), "bounded_gap": gap, "bounded_gap_ci": interval}


def _ratio(above: np.ndarray, below: np.ndarray, stake: float = 0.0) -> tuple[float, Interval]:
    """A ratio of means over the groups, with its interval by the delta method.

    Rare, costly slots skew the groups, so the interval reaches further on that side, by Johnson's
    correction. It also leaves room for rare events that were never seen, and cost `stake` each.
    """
    if not below.any():
        ratio = math.inf if above.any() else 0.0
        return ratio, (ratio, ratio)
    ratio, groups = float(above.mean() / below.mean()), len(above)
    if groups == 1:
        return ratio, (-math.inf, math.inf)
    errors, quantile = above - ratio * below, stdtrit(groups - 1, 0.975)
    margin = quantile * errors.std(ddof=1) * math.sqrt(groups)
    skew = (2 * quantile**2 + 1) / 6 * (errors**3).sum() / ((errors**2).sum() or 1)
    reach = np.array([min(skew, 0) - margin, max(skew, UNSEEN * stake) + margin]) / below.sum()
    low, high = (ratio + reach).tolist()
    return ratio, (max(low, 0.0) if above.min() >= 0 else low, high)
