"""Running an agent, and following one that yields policies as it learns."""

import time
from collections.abc import Callable, Generator
from dataclasses import replace
from itertools import count
from typing import Any

from delaypower.train.agents.grading import Grade, Grader
from delaypower.train.agents.loading import AgentFunction
from delaypower.train.agents.regret_meter import online_gap, online_violation

ALWAYS_SCORED = 100
THINNING = 1.25  # after those, the next yield to be scored is this many times as far along

Watcher = Callable[[int, Grade], None]  # the slots played so far, and a yielded policy's grade


def run_agent(agent: AgentFunction, steps: int, grader: Grader, watch: Watcher) -> tuple[int, Grade]:
    """The slots that the agent played, and its final policy's grade."""
    make_env, scoring = grader.factory(), 0.0
    result = agent(make_env, steps, grader.seed)

    def counted(graded: Grade) -> Grade:
        totals = make_env.counter.metered()
        return replace(
            graded,
            track=make_env.counter.track,
            online_gap=online_gap(totals),
            online_violation=online_violation(totals, grader.goal),
        )

    def grade(policy: Any, final: bool) -> Grade:
        nonlocal scoring
        began = time.perf_counter()
        with make_env.counter.paused():
            graded = grader.grade(policy, final=final)
        scoring += time.perf_counter() - began
        return counted(replace(graded, seconds=scoring))

    if not isinstance(result, Generator):
        return make_env.steps, grade(result, final=True)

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
                graded = grade(yielded, final=False)
            except Exception as error:  # a point of the curve is not worth the training done so far
                doubts.append(f"a checkpoint has no score: {type(error).__name__}: {error}")
            else:
                watch(make_env.steps, graded)
                doubts += graded.warnings

    if returned is not None or graded is None or graded.appraisal.is_rough:
        graded = grade(yielded if returned is None else returned, final=True)
    earlier = [f"on the curve, {each}" for each in dict.fromkeys(doubts) if each not in graded.warnings]
    return make_env.steps, counted(replace(graded, warnings=graded.warnings + earlier))
