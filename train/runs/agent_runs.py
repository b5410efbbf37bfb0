"""The run of an agent: one of our scripts, or the user's own function.

An agent shows nothing of its state but its policies, so its run cannot go on from the middle. A script's
is resumed by playing it again from its seed.
"""

from collections.abc import Callable, Generator
from itertools import count
from typing import Any

from delaypower.common.divergence import naming_divergence
from delaypower.common.generators import global_generators_kept
from delaypower.common.notices import warn
from delaypower.eval.records.run import Interrupted, Run, Watcher
from delaypower.train.agents.grading import Grade, Grader, LacksItsEnv
from delaypower.train.agents.loading import AgentFunction
from delaypower.train.runs.recorder import Recorder

ALWAYS_SCORED = 100
THINNING = 1.25  # after those, the next yield to be scored is this many times as far along


def train_agent(
    run: Run, agent: AgentFunction, watch: Watcher | None = None, doubt: Callable[[str], None] = warn
) -> Run:
    """`doubt` is told why a score may be wrong."""
    stored, run.curve = run.curve, []
    recorder, grader = Recorder(run), Grader(run.goal, run.seed)
    make_env = grader.factory()

    def grade(policy: Any, final: bool) -> Grade:
        with recorder.scoring(), make_env.counter.paused():
            return grader.grade(policy, final=final, wrappers=make_env.counter.wrappers)

    def record(graded: Grade, finished: bool = False) -> None:
        run.model, run.needs_env, run.finished = graded.model, graded.needs_env, finished
        run.track, steps, totals = make_env.counter.track, make_env.steps, make_env.counter.metered()
        # A run that is played again must not overwrite the longer curve that it had stored.
        is_further = sum(each.steps < steps for each in run.curve) >= len(stored)
        recorder.add(steps, graded.appraisal, None if run.bounds else run.lam, totals, finished or is_further)
        if watch:
            watch(run, run.steps if finished else min(steps, run.steps - 1), run.steps)

    try:
        with global_generators_kept(run.seed), naming_divergence():
            final, doubts = _follow(agent(make_env, run.steps, run.seed), grade, record)
    except KeyboardInterrupt:
        if not (curve := max(run.curve, stored, key=len)):
            raise
        run.curve = curve
        raise Interrupted(run) from None
    record(final, finished=True)
    earlier = [f"on the curve, {each}" for each in dict.fromkeys(doubts) if each not in final.warnings]
    for each in final.warnings + earlier:
        doubt(each)
    return run


def _follow(
    result: Any, grade: Callable[[Any, bool], Grade], record: Callable[[Grade], None]
) -> tuple[Grade, list[str]]:
    """Record the policies that an agent yields. Returns the last one's grade, and doubts about the rest."""
    if not isinstance(result, Generator):
        return grade(result, True), []
    doubts: list[str] = []
    yielded, graded, due = None, None, 1.0
    for number in count(1):
        try:
            yielded, graded = next(result), None
        except StopIteration as end:
            returned = end.value
            break
        if number >= due:
            due = number + 1 if number < ALWAYS_SCORED else number * THINNING
            try:
                graded = grade(yielded, False)
            except LacksItsEnv:  # the final policy would be refused too
                raise
            except Exception as error:  # a point of the curve is not worth the training done so far
                doubts.append(f"a checkpoint has no score: {type(error).__name__}: {error}")
            else:
                record(graded)
                doubts += graded.warnings
    if returned is not None or graded is None or graded.appraisal.is_rough:
        graded = grade(yielded if returned is None else returned, True)
    return graded, doubts
