"""The run of an agent: one of our scripts, or the user's own function.

An agent shows nothing of its state but its policies, so its run cannot go on from the middle. A script's
is resumed by playing it again from its seed.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import cloudpickle

from delaypower.common import files
from delaypower.common.divergence import naming_divergence
from delaypower.common.generators import global_generators_kept
from delaypower.common.notices import warn
from delaypower.eval.probing import models
from delaypower.eval.records.curve import checkpoint_of
from delaypower.eval.records.run import Interrupted, Run, Watcher
from delaypower.train.agents.grading import Grade, Grader
from delaypower.train.agents.loading import AgentFunction
from delaypower.train.agents.progress import run_agent
from delaypower.train.runs import folders


def train_agent(
    run: Run, agent: AgentFunction, watch: Watcher | None = None, doubt: Callable[[str], None] = warn
) -> Run:
    """`doubt` is told why a score may be wrong."""
    stored, run.curve, began = run.curve, [], time.perf_counter()
    goal, multiplier = run.goal, None if run.bounds else run.lam

    def record(steps: int, grade: Grade, finished: bool = False) -> None:
        checkpoint = checkpoint_of(grade.appraisal, goal, steps, time.perf_counter() - began, multiplier)
        checkpoint = replace(checkpoint, online_gap=grade.online_gap, online_violation=grade.online_violation)
        run.curve = [*(each for each in run.curve if each.steps < steps), checkpoint]
        run.model, run.needs_env, run.finished = grade.model, grade.needs_env, finished
        run.track, run.scoring_seconds = grade.track, grade.seconds
        if run.folder and (finished or len(run.curve) > len(stored)):
            save_model(run, run.folder)
            folders.save_run(run, run.folder)
        if watch:
            watch(run, run.steps if finished else min(steps, run.steps - 1), run.steps)

    try:
        with global_generators_kept(run.seed), naming_divergence():
            steps, grade = run_agent(agent, run.steps, Grader(goal, run.seed), record)
    except KeyboardInterrupt:
        if not (curve := max(run.curve, stored, key=len)):
            raise
        run.curve = curve
        raise Interrupted(run) from None
    record(steps, grade, finished=True)
    for each in grade.warnings:
        doubt(each)
    return run


def save_model(run: Run, folder: Path) -> None:
    """Stable-Baselines3's as its zip. Any other is pickled at the end, if no table stands for it."""
    try:
        if models.is_algorithm(run.model):
            with files.replacing(folder / folders.MODEL) as scratch:
                run.model.save(scratch)
            if (statistics := models.normaliser_of(run.model)) is not None:
                with files.replacing(folder / folders.STATISTICS) as scratch:
                    statistics.save(scratch)
        elif run.finished and run.curve[-1].policy is None:
            with files.replacing(folder / folders.PICKLED) as scratch:
                scratch.write_bytes(cloudpickle.dumps(run.model))
    except OSError:
        raise
    except Exception as error:  # pickling can raise anything, and the scores still hold
        warn(f"the model could not be stored ({type(error).__name__}: {error})")
