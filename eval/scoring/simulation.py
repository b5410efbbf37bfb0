"""Scores by playing an environment: for any policy behind any wrappers, and as a check on `evaluate`."""

import math
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from delaypower.baselines.policies.policy_files import AnyPolicy
from delaypower.baselines.real_fading.samples import lookahead_of, warm_up_of
from delaypower.baselines.results import Score
from delaypower.baselines.solving.comparators import Comparator, RecordingComparator, comparator_of
from delaypower.common.checks import whole
from delaypower.common.errors import InputError
from delaypower.common.notices import note
from delaypower.common.progress import reporting
from delaypower.envs.families import family_of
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
from delaypower.eval.scoring.intervals import Interval, Regrets, Totals, figures_of, has_settled, sums_of
from delaypower.eval.wrapped.drivers import ONE_LINK, Driver, EnvLike, driver_for

STEPS = 200_000
FEWEST_STEPS = 10_000  # in shorter runs, the intervals do not hold
GROUPS = 32  # the least number of nearly independent samples behind an interval
FEWEST_PASSES = 2
WARM_UP = 0.1
MOST_DOUBLINGS = 5
HELD_SLOTS = 65_536
# On real fading, a default run goes on until its gap is good to the larger of the first two.
GAP_POINTS, GAP_SHARE, MOST_STEPS, MOST_OF_A_COPY = 0.005, 0.05, 20_000_000, 400_000
MOST_FADING_COPIES, MOST_FADING_USERS = 256, 2_048  # the second is summed over the copies

# Set while a point of a curve is scored, which is played for its steps, settled or not.
IS_ROUGH = ContextVar("is_rough", default=False)


@dataclass(frozen=True, repr=False)
class Estimate(Score):
    """What `simulate` returns: a score with 95% confidence intervals.

    `lagrangian` and `gap` are estimated from each slot's `regret`, which has far less noise than the reward.
    The other figures are plain averages. The intervals allow for losses that are too rare to have been seen.

    Attributes:
        gap_ci, power_ci, delay_ci, loss_ci, lagrangian_ci: Each figure's interval, as `(low, high)`.
        least_gap_ci, bounded_gap_ci: The same; the second only under a bound.
        steps: The slots that were averaged.
        violation: Under `max_loss`, it counts the losses that the run may have missed. So a limit that is
            too small for so many `steps` to confirm counts as broken.
        at_most: True where `solve` refuses. The true gap then lies between `least_gap` and `gap`.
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
        steps: The slots to average over, summed over all copies; 200,000 by default, and at least 10,000.
            Each copy first warms up for `steps / 320` more. If the queue has not settled by the end, all
            of that was warm-up, and a run of twice the length follows. On real fading that is bracketed, the
            default run goes on until `gap` is good to 0.005, or to a twentieth of itself if that is more.
        replay: Recorded linear gains, to use in place of the link's channel. They are played in whole passes,
            each from a reset and with its own arrivals. The gap is to hindsight, as for `evaluate`. The same
            goes for an `env` that replays.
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
        return play(policy, driver, problem, goal, steps, scattered, sampled)

    goal = settle(policy, link, lam, max_delay, max_loss, replay is not None)
    link, lam = goal.system, goal.lam
    if not isinstance(policy, AnyPolicy):
        check_view(policy, link)
    problem = Problem(link, lam, replay is not None)
    family = family_of(link)
    copies = min((steps or STEPS) // 1_500, family.most_copies)
    if link.why_bracketed and replay is None:
        most = min(MOST_FADING_COPIES, MOST_FADING_USERS // len(link.users))
        copies = min((steps or STEPS) // (4 * lookahead_of(link)), most)
    vector = family.vector(max(copies, GROUPS), link, lam, replay, None, lag=lag)
    try:
        return play(policy, driver_for(vector), problem, goal, steps, seed, sampled)
    except OneAtATime:
        single = family.single(link, lam) if replay is None else family.single(link, lam, replay, lag=lag)
        return play(policy, driver_for(single), problem, goal, steps, seed, sampled)


def play(
    policy: Any, driver: Driver, problem: Problem, goal: Goal, steps: int | None, seed: int, sampled: bool
) -> Estimate:
    if isinstance(policy, AnyPolicy):
        policy.check_fits(problem.link)
    with undisturbed(driver, seed):
        comparator = _hindsight(driver, goal) if problem.replays else comparator_of(goal.system, goal.lam)
        observations = driver.reset(seed)
        player = Player(policy, driver, observations, np.random.default_rng([seed, 1]), sampled)
        game = _Game(player, driver, problem, comparator)
        game.begin(observations)
        if isinstance(comparator, RecordingComparator):
            sums = game.passes(comparator.slots, steps, seed)
            runs = sums.shape[1]
        else:
            sums, runs = game.long_run(steps or STEPS), driver.copies
        if comparator.relaxation and steps is None:
            sums = game.until_precise(sums, lambda sums: figures_of(sums, runs, policy, goal, comparator))
    if goal.bound is None:
        _note_own_reward(driver, goal, Totals.of(game.played))
    randomness = float(np.mean(player.unlikely)) if player.unlikely else None
    return Estimate(**figures_of(sums, runs, policy, goal, comparator), randomness=randomness)


def _hindsight(driver: Driver, goal: Goal) -> RecordingComparator:
    gains, *others = driver.rewind()
    if not all(np.array_equal(gains, each) for each in others):
        raise InputError("env: its copies replay different recordings; score the policy on one at a time")
    return RecordingComparator(goal.system.one_link(), goal.lam, gains)


class _Game:
    """A policy at play. Its methods return sums as `[figure, group]`, and `played` has those of all slots."""

    def __init__(self, player: Player, driver: Driver, problem: Problem, comparator: Comparator) -> None:
        self._player, self._driver, self._problem, self._comparator = player, driver, problem, comparator
        self._held = max(HELD_SLOTS // (driver.copies * len(problem.link.users)), 1)
        self.played: Any = 0
        self._regrets, self._least_warm_up = None, 0
        if comparator.relaxation:
            lookahead, self._regrets = comparator.relaxation.lookahead, Regrets(comparator.relaxation)
            self._held = max(self._held, 4 * lookahead)
            self._least_warm_up = warm_up_of(problem.link) + lookahead

    def begin(self, observations: Any) -> None:
        """After a reset."""
        self._observations, self._starts = observations, np.ones(self._driver.copies, bool)
        self._parts = len(self._driver.take_slots())
        if any(each.link != self._problem.link for each in self._driver.problems()):
            raise InputError(f"env: a wrapper swaps in another link at reset; {ONE_LINK}")

    def long_run(self, steps: int) -> np.ndarray:
        """With few copies, each one's run is cut into stretches, so that there are always enough groups.

        A group is one stretch of the run's first half and one of its second.
        """
        copies, is_rough = self._driver.copies, IS_ROUGH.get()
        if steps < FEWEST_STEPS and not is_rough:
            note(f"steps: {FEWEST_STEPS:,} slots are played, since the intervals do not hold for fewer")
            steps = FEWEST_STEPS
        stretches = -(-GROUPS // copies)
        self._stretch(max(math.ceil(WARM_UP * steps / GROUPS), self._least_warm_up))
        for doublings in range(MOST_DOUBLINGS + 1):
            self._player.unlikely.clear()
            slots = max(-(-steps // copies), 2 * stretches) << doublings
            lengths = np.diff(np.linspace(0, slots, 2 * stretches + 1).round().astype(int)).reshape(2, -1)
            first, second = (np.hstack(list(map(self._stretch, half))) for half in lengths)
            if is_rough or has_settled(first, second):
                return first + second
        raise InputError(
            f"steps: the queue has not settled after {Totals.of(self.played).slots.sum():,.0f} slots, so "
            "there are no long-run figures yet; give more steps or, for a policy without memory, use evaluate"
        )

    def until_precise(self, sums: np.ndarray, figures: Callable[[np.ndarray], dict[str, Any]]) -> np.ndarray:
        """Each group gets a further stretch. Slow fading may need millions of slots."""
        groups, most = sums.shape[1], min(MOST_STEPS, MOST_OF_A_COPY * self._driver.copies)
        with reporting() as report:
            while True:
                gap, interval, steps = itemgetter("gap", "gap_ci", "steps")(figures(sums))
                excess = np.abs(np.subtract(interval, gap)).max() / max(GAP_POINTS, GAP_SHARE * gap)
                if excess <= 1 or steps >= most:
                    break
                report(None, f"Simulating: after {steps:,} slots, the gap is about {gap:.1%}")
                more = min(steps * np.clip(1.2 * excess**2 - 1, 0.25, 3), most - steps)
                stretches = [math.ceil(more / groups)] * (groups // self._driver.copies)
                sums = sums + np.hstack(list(map(self._stretch, stretches)))
        if excess > 1:
            note(f"steps: after {steps:,} slots the gap's interval is still wide; give more to narrow it")
        return sums

    def passes(self, slots: int, steps: int | None, seed: int) -> np.ndarray:
        """Whole passes over a recording of so many slots. Each is a group."""
        driver, rounds = self._driver, []
        wanted = max((steps or min(STEPS, GROUPS * slots)) / slots, FEWEST_PASSES)
        for done in range(math.ceil(wanted / driver.copies)):
            if done:
                driver.rewind()
                self.begin(driver.reset(seed + done * driver.copies))
            # A step may play no slot, as when it resets, or several, as when a wrapper repeats its action.
            left, sums = [slots] * self._parts, []
            while any(left):
                taken = self._take(min(max(left), self._held))
                taken = [
                    Slots(*(column[:, :most] for column in part))
                    for part, most in zip(taken, left, strict=True)
                ]
                left = [most - part.state.shape[1] for part, most in zip(taken, left, strict=True)]
                sums.append(self._sums(taken))
            rounds.append(np.sum(sums, axis=0))
        return np.hstack(rounds)

    def _stretch(self, steps: int) -> np.ndarray:
        parts = np.diff([*range(0, steps, self._held), steps])
        return np.sum([self._sums(self._take(each)) for each in parts], axis=0)

    def _take(self, steps: int) -> list[Slots]:
        driver = self._driver
        for step in range(1, steps + 1):
            self._observations, self._starts = driver.step(self._player.act(self._observations, self._starts))
            if step == steps or self._starts.any():
                driver.check_still(self._problem)
        return driver.take_slots()

    def _sums(self, taken: list[Slots]) -> np.ndarray:
        sums = np.hstack([sums_of(each, self._problem.link, self._comparator) for each in taken])
        self.played += sums
        if self._regrets:
            self._regrets.fill_in(sums, taken)
        return sums


def _note_own_reward(driver: Driver, goal: Goal, played: Totals) -> None:
    """Compares what the wrappers paid over the whole run with what was scored."""
    sharing, (queued, _, dropped, _) = sharing_of(goal.system), np.sum(played.flows, axis=1)
    lams = goal.lam * sharing.weights
    cost = sum(map(Dynamics.cost, sharing.users, np.zeros(len(lams)), queued, dropped, lams))
    is_own = np.ndim(driver.paid) or math.isclose(-driver.paid, played.power.sum() + cost, rel_tol=1e-6)
    if not is_own:
        note(
            "env: its wrappers change the reward. The score is for the reward inside them, -(power + "
            f"{goal.lam:g} * queue + drop penalties), and not for yours. To score your objective, "
            "state it in lam and the link's keys"
        )
