"""What the learners that know the rules share: they learn in rounds, and meet a delay bound by dual ascent.

The observed queue's excess over the bound is a noisy gradient of the dual function. The multiplier follows it
on a slower time scale than the policy, with Robbins-Monro steps. A refused packet counts as `bound` slots of
waiting, because the bound is on the queue over the accepted rate.

A safety test ends such a run. Its dial scales the learned values, as a change of the multiplier would.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import cache, partial
from itertools import count
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field

from delaypower.common.checks import Number, Spec, Whole
from delaypower.envs.batch import Batch
from delaypower.envs.model.sharing import sharing_of
from delaypower.train.learners.knowledge import SURVEY_COPIES, Knowledge, Scales, survey
from delaypower.train.safety_test import DIAL_RANGE, TEST_SHARE, Verdict, safety_test

CHECKPOINTS = 8  # spaced evenly, and as many again spaced by ratio
MANY_STATES = 5_000  # a cell with more is slow to score, and gets half as many
LEAST_ROUNDS = 25  # replayed or watched slots can make a round two and a half times as long
DUAL_GAIN, DUAL_DECADES = 4.0, 6
GREEDY_SHARE = 2  # one greedy copy for this many that learn
TEST_STEPS, LEAST_TEST_COPIES, MOST_TEST_COPIES = 2_000, 10, 1_000


class Learned(NamedTuple):
    """What a learner yields. The untrained policy stands for step 0, though a survey may set its scales."""

    policy: Any
    model: Any
    multiplier: float | None
    is_untrained: bool = False
    safety_test: str | None = None


Learning = Generator[Learned, None, Learned]


Copies = Annotated[Whole, Field(ge=2, le=65_536)]
Slots = Annotated[Whole, Field(ge=1, le=65_536)]
Share = Annotated[Number, Field(ge=0, le=1)]
Rate = Annotated[Number, Field(gt=0, le=1)]
Layers = Annotated[tuple[Annotated[Whole, Field(ge=1, le=4_096)], ...], Field(max_length=16)]


class NetworkSettings(Spec):
    """The keys of every learner with a network. Each gives its own defaults."""

    copies: Copies  # links stepped side by side; fewer if the budget is small
    episode_slots: Slots  # one round of training
    restart_share: Share  # of the copies, that begin a round from a random state
    layers: Layers  # hidden widths
    learning_rate: Rate  # falls in a line to 0

    def within(self, steps: int) -> Self:
        """These settings, with rounds small enough to end close to that budget."""
        most = max(steps // (LEAST_ROUNDS * self.episode_slots), 2)
        return self.model_copy(update={"copies": min(self.copies, most)})


@dataclass
class Traffic:
    """Sums over observed slots, from which the delay is estimated."""

    queued: float = 0.0
    entered: float = 0.0

    def add(self, batch: Batch) -> None:
        """Count the slot just played. In the long run as many packets leave the queue as enter it."""
        for user in batch.users:
            self.queued += float(user.dynamics.states.queue[user.played.state].sum())
            self.entered += float((user.played.delivered + user.played.expired).sum())


class GreedyRollouts:
    """Under a bound, extra copies that play greedily. Those that learn explore and restart, so their queues
    say little about the final policy's.
    """

    def __init__(self, known: Knowledge, settings: NetworkSettings) -> None:
        self._batch = known.make_batch(settings.copies // GREEDY_SHARE) if known.bound else None
        self._slots = settings.episode_slots
        self.steps = self._batch.copies * self._slots if self._batch else 0

    def traffic(self, rng: np.random.Generator, greedy: Callable[[Batch], np.ndarray]) -> Traffic:
        traffic, batch = Traffic(), self._batch
        if batch:
            batch.carry_on(rng)
            for _ in range(self._slots):
                batch.step(greedy(batch))
                traffic.add(batch)
        return traffic


class Learner(ABC):
    """Nothing here or in any learner reads the optimum."""

    round_steps: int
    model: Any = None
    needs_scales, test_share = True, TEST_SHARE
    least_multiplier_step = 0.0
    multiplier_warm_up = 0.05  # of the run; an untrained policy's delay says nothing about the multiplier

    @abstractmethod
    def __init__(self, known: Knowledge, settings: Any) -> None: ...

    @abstractmethod
    def advance(self, rng: np.random.Generator, lam: float, progress: float) -> Traffic:
        """Learn for one round, `progress` (0 to 1) through the run.

        Under a bound, returns the traffic of the greedy policy.
        """

    @abstractmethod
    def scheduler(self, scale: float = 1.0) -> Any:
        """The current policy, in a form that `evaluate` takes. Its link may be the blanked one.

        `scale` multiplies what a packet is worth. A learner with a `model` changes that in place.
        """


def in_rounds(kind: type[Learner], make_env: Any, steps: int, seed: int, settings: Any) -> Learning:
    known = _knowledge(make_env, seed, kind.needs_scales)
    test_slots = int(kind.test_share * steps) if known.bound else 0
    steps -= test_slots
    learner, lam, surveyed = kind(known, settings), known.lam, make_env.steps
    due = _checkpoints(min(surveyed + learner.round_steps, steps), steps, known)
    yield Learned(learner.scheduler(), learner.model, lam, is_untrained=True)
    progress = 0.0
    for done in count(1):
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1, done - 1)))
        traffic, played = learner.advance(rng, lam, progress), make_env.steps
        if played >= steps:
            break
        if played >= due[0]:
            due = due[due > played]
            yield Learned(learner.scheduler(), learner.model, lam)
        progress = (played - surveyed) / (steps - surveyed)
        if known.bound and progress >= learner.multiplier_warm_up:
            lam = _ascended(lam, known, traffic, max(DUAL_GAIN / done, learner.least_multiplier_step))
    if not known.bound:
        return Learned(learner.scheduler(), learner.model, lam)
    (dial,), verdict = _tested(learner, make_env, max(steps + test_slots - played, test_slots // 2))
    policy, lam = learner.scheduler(_scale_at(dial)), lam * math.exp(DIAL_RANGE * dial)
    return Learned(policy, learner.model, lam, safety_test=verdict)


def _scale_at(dial: float) -> float:
    """A packet's worth grows about as the square root of the multiplier."""
    return math.exp(DIAL_RANGE * dial / 2)


def _tested(learner: Learner, make_env: Any, slots: int) -> Verdict:
    scheduler = learner.scheduler if learner.model else cache(learner.scheduler)

    def act(observations: np.ndarray, dials: np.ndarray, _: Any) -> np.ndarray:
        actions = np.zeros(len(dials), int)
        for dial in np.unique(dials):
            rows, policy = dials[:, 0] == dial, scheduler(_scale_at(dial))
            actions[rows] = policy.predict(observations[rows], deterministic=True)[0]
        return actions

    envs = make_env(min(max(slots // TEST_STEPS, LEAST_TEST_COPIES), MOST_TEST_COPIES))
    return safety_test(envs, act, envs.cost_limits, slots)


def _knowledge(make_env: Any, seed: int, needs_scales: bool) -> Knowledge:
    rules, bound, scales = make_env.rules, make_env.max_delay or 0.0, Scales(1.0, (), 1.0)
    if needs_scales or bound:
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(2,)))
        scales = survey(make_env.batch(SURVEY_COPIES, 0.0), rules, rng)
    lam = scales.price / (2 * bound**2) if bound else make_env.lam  # a guess from a packet's rough energy
    own_seed = int(np.random.SeedSequence(seed, spawn_key=(0,)).generate_state(1)[0])
    return Knowledge(rules, scales, partial(make_env.batch, lam=lam), lam, bound, own_seed)


def _checkpoints(first: int, last: int, known: Knowledge) -> np.ndarray:
    is_slow = len(known.rules.users) > 1 and sharing_of(known.rules).size > MANY_STATES
    points = CHECKPOINTS // (1 + is_slow)
    return np.unique(np.round([*np.geomspace(first, last, points), *np.linspace(first, last, points), last]))


def _ascended(lam: float, known: Knowledge, seen: Traffic, step: float) -> float:
    """A step on log lam, which stays within some decades of its first guess."""
    lateness = min(seen.queued / (known.bound * seen.entered) - 1, 3.0) if seen.entered else 1.0
    moved = lam * math.exp(min(step, 0.5) * lateness)
    return min(max(moved, known.lam / 10**DUAL_DECADES), known.lam * 10**DUAL_DECADES)
