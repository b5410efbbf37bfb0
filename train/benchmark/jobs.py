"""Carrying out one run of a benchmark."""

import tempfile
import time
import traceback
from pathlib import Path

from delaypower.baselines.solving.comparators import optimum_of, remember
from delaypower.envs.model.system import system_from_dict
from delaypower.eval.goals import Goal
from delaypower.eval.records.brackets import ends_for
from delaypower.eval.records.curve import Checkpoint, checkpoint_of, drawing_of, figures_along
from delaypower.eval.records.jobs import OPTIMUM, Job, Outcome
from delaypower.eval.records.run import Run, library_versions
from delaypower.eval.records.store import MODELS
from delaypower.eval.records.tracks import MODEL
from delaypower.eval.scoring.scorers import scorer_for
from delaypower.train.agents.grading import Grader, collecting_warnings
from delaypower.train.agents.loading import unpacked
from delaypower.train.runs.agent_runs import train_agent
from delaypower.train.runs.folders import save_model
from delaypower.train.runs.training import plan, plan_agent, train


def run_job(job: Job) -> Outcome:
    try:
        began = time.perf_counter()
        if job.comparator:
            remember(job.comparator)
        goal, doubts = job.goal(), list[str]()
        run = None if job.seed is None else _train(job, job.seed, doubts)
        last, points = (run.curve[-1], run.curve) if run else (_reference(job.algo, goal, doubts), [])
        ends = ends_for(goal.system, goal.lam)
        stored = _model_files(run) if run and last.policy is None else {}
        return Outcome(
            None,
            *(last.gap, last.power, last.delay, last.loss),
            last.steps,
            time.perf_counter() - began,
            [(each.steps, each.gap) for each in points],
            policy=None if last.policy is None else last.policy.to_dict(),
            versions=library_versions(),
            gap_ci=None if last.gap_low is None or last.gap_high is None else (last.gap_low, last.gap_high),
            warnings=doubts,
            at_most=ends is not None,
            ends=ends,
            drawing=drawing_of(points),
            track=run.track if run else MODEL,
            violation=last.violation,
            bounded_gap=last.bounded_gap,
            scoring_seconds=run.scoring_seconds if run else None,
            online_gap=last.online_gap,
            model=next((name for name in MODELS if name in stored), None),
            needs_env=bool(run and run.needs_env),
            files=stored,
            spend=last.spend,
            optimal_spend=goal.bound.least_spend if goal.bound else None,
            online_violation=last.online_violation,
            curve_figures=figures_along(points),
        )
    except BaseException as error:  # an agent may even call sys.exit
        return Outcome(f"{type(error).__name__}: {error}", traceback=traceback.format_exc())


def _model_files(run: Run) -> dict[str, bytes]:
    with tempfile.TemporaryDirectory() as folder, collecting_warnings():  # not every policy can be stored
        save_model(run, Path(folder))
        return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def _reference(algo: str, goal: Goal, doubts: list[str]) -> Checkpoint:
    if algo == OPTIMUM:
        policy = (goal.bound.optimum if goal.bound else optimum_of(goal.system, goal.lam)).policy
    else:
        policy = scorer_for(goal).classical(algo)
    grade = Grader(goal, 0).grade(policy)
    doubts += grade.warnings
    return checkpoint_of(grade.appraisal, goal, 0, 0.0, goal.lam)


def _train(job: Job, seed: int, doubts: list[str]) -> Run:
    """Warnings that the score may be wrong are appended to `doubts`."""
    link, steps = system_from_dict(job.link), job.recipe["steps"]
    aim = job.bounds or {"lam": job.lam}
    if job.agent is not None:
        with unpacked(job.agent) as agent:
            return train_agent(plan_agent(job.algo, link, steps, seed, **aim), agent, None, doubts.append)
    with collecting_warnings() as raised:
        run = train(plan(job.algo, link, steps, seed, job.recipe.get("settings"), **aim))
    doubts += raised
    return run
