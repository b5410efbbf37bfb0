"""Running an agent, ours or the user's: scoring the policies that it yields, and storing them as checkpoints.

The scores only go into the curve, and the result is the last policy. An agent shows nothing of its state but
its policies, so a stopped run is resumed by playing it again from its seed.
"""

import time
from collections.abc import Callable, Generator
from dataclasses import replace
from inspect import isfunction
from itertools import count
from typing import Any

import numpy as np

from delaypower.common.divergence import naming_divergence
from delaypower.common.generators import global_generators_kept
from delaypower.common.notices import warn
from delaypower.eval.probing.origins import record_origin
from delaypower.eval.records.curve import checkpoint_of
from delaypower.eval.records.run import Interrupted, Run, Watcher
from delaypower.train.adapted import Adapted
from delaypower.train.agents.grading import Grade, Grader, LacksItsEnv
from delaypower.train.agents.loading import AgentFunction
from delaypower.train.agents.regret_meter import online_gap, online_violation
from delaypower.train.learners.rounds import Learned
from delaypower.train.runs import folders

ALWAYS_SCORED = 100
THINNING = 1.25  # after those, the next yield to be scored is this many times as far along
SLOTS_A_POINT, ALL_POINTS = 2_000, 15  # our learners' curves get a point for so many slots, up to all


def train_agent(
    run: Run, agent: AgentFunction, watch: Watcher | None = None, doubt: Callable[[str], None] = warn
) -> Run:
    """`doubt` is told of a checkpoint that has no score, and of warnings that the policy raised."""
    recorder = _Recorder(run, watch)
    try:
        with global_generators_kept(run.seed), naming_divergence():
            doubts = _follow(agent(recorder.make_env, run.steps, run.seed), recorder)
    except KeyboardInterrupt:
        if not (curve := max(run.curve, recorder.stored, key=len)):
            raise
        run.curve = curve
        raise Interrupted(run) from None
    for each in doubts:
        doubt(each)
    return run


class _Recorder:
    """Adds checkpoints to a run and to its folder. `stored` is the curve that a resumed run had."""

    def __init__(self, run: Run, watch: Watcher | None) -> None:
        self._run, self._watch, self._grader = run, watch, Grader(run.goal, run.seed, run.steps)
        self.make_env, self._began = self._grader.factory(), time.perf_counter()
        self.stored, run.curve, self._saved = run.curve, [], 0

    def wants_a_point(self) -> bool:
        """A short run's are evenly spaced in the logarithm of its slots. An agent's are its own choice."""
        run, points = self._run, max(self._run.steps // SLOTS_A_POINT, 1)
        if run.agent or not run.curve or points >= ALL_POINTS:
            return True
        due = run.steps / 3 ** (np.arange(1, points + 1) * min(1, 5 / points))
        return bool(((run.curve[-1].steps < due) & (due <= self.make_env.counter.total)).any())

    def grade(self, given: Any, final: bool) -> Grade:
        counter, began = self.make_env.counter, time.perf_counter()
        with counter.paused():
            policy = given.policy if isinstance(given, Learned) else given
            graded = self._grader.grade(policy, final=final, wrappers=counter.wrappers)
        self._run.scoring_seconds += time.perf_counter() - began
        return graded

    def add(self, given: Any, graded: Grade, finished: bool = False) -> None:
        """It replaces a checkpoint at the same number of slots."""
        run, counter = self._run, self.make_env.counter
        if not isinstance(given, Learned):
            verdict = (
                getattr(graded.model, "safety_test", None) if isinstance(graded.model, Adapted) else None
            )
            given = Learned(None, graded.model, None if run.bounds else run.lam, safety_test=verdict)
        run.model, run.needs_env, run.finished, run.track = (
            given.model,
            graded.needs_env,
            finished,
            counter.track,
        )
        steps, seconds = 0 if given.is_untrained else counter.total, time.perf_counter() - self._began
        point = checkpoint_of(graded.appraisal, run.goal, steps, seconds, given.multiplier)
        point = replace(point, safety_test=given.safety_test)
        if steps:
            totals = counter.metered()
            point = replace(
                point, online_gap=online_gap(totals), online_violation=online_violation(totals, run.goal)
            )
        run.curve = [*(each for each in run.curve if each.steps < steps), point]
        if point.policy is None or not isfunction(run.model):  # a function may serve other problems too
            record_origin(run.model, run.origin)
        # A run that is played again must not overwrite the longer curve that it had stored.
        if run.folder and (finished or not self.stored or steps > self.stored[-1].steps):
            folders.save_model(run, run.folder)
            folders.save_run(run, run.folder, min(self._saved, len(run.curve) - 1))
            self._saved = len(run.curve)
        if self._watch:
            self._watch(run, run.steps if finished else min(steps, run.steps - 1), run.steps)


def _follow(result: Any, recorder: _Recorder) -> list[str]:
    """Record what an agent yields and returns. Returns the doubts about those policies."""
    doubts: list[str] = []
    last, graded, due = result, None, 1.0
    for number in count(1) if isinstance(result, Generator) else ():
        try:
            last, graded = next(result), None
        except StopIteration as end:
            if end.value is not None or number == 1:
                last, graded = end.value, None
            break
        if number >= due and recorder.wants_a_point():
            due = number + 1 if number < ALWAYS_SCORED else number * THINNING
            try:
                graded = recorder.grade(last, final=False)
            except LacksItsEnv:  # the final policy would be refused too
                raise
            except Exception as error:  # a point of the curve is not worth the training done so far
                doubts.append(f"a checkpoint has no score: {type(error).__name__}: {error}")
            else:
                recorder.add(last, graded)
                doubts += graded.warnings
    if graded is None or graded.appraisal.is_rough:
        graded = recorder.grade(last, final=True)
    recorder.add(last, graded, finished=True)
    earlier = (each for each in dict.fromkeys(doubts) if each not in graded.warnings)
    return [*graded.warnings, *(f"on the curve, {each}" for each in earlier)]
