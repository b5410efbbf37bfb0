"""Carrying out one run of a benchmark."""

import tempfile
import time
import traceback
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from delaypower.baselines.policies.caching import cached
from delaypower.baselines.solving.comparators import remember
from delaypower.envs.model.system import system_from_dict
from delaypower.eval.goals import Goal, remember_bound
from delaypower.eval.records.brackets import Ends, ends_for
from delaypower.eval.records.curve import Checkpoint, checkpoint_of
from delaypower.eval.records.jobs import OPTIMUM, Job, Outcome
from delaypower.eval.records.run import Run, library_versions
from delaypower.eval.records.store import MODELS
from delaypower.eval.scoring.scorers import scorer_for
from delaypower.train.agents.grading import Grader, collecting_warnings
from delaypower.train.agents.loading import unpacked
from delaypower.train.runs.folders import save_model
from delaypower.train.runs.training import plan, plan_agent, train


def run_job(job: Job) -> Outcome:
    began, run, doubts = time.perf_counter(), None, list[str]()
    try:
        if job.comparator:
            remember(job.comparator)
        if job.bound:
            remember_bound(system_from_dict(job.link), job.bound)
        goal = job.goal()
        if job.seed is not None:
            run = _plan(job, job.seed)
            with nullcontext() if job.agent is None else unpacked(job.agent) as agent:
                train(run, None, agent, doubts.append)
        ends = ends_for(goal.system, goal.lam)
        last, raised = (run.curve[-1], []) if run else _reference(job.algo, goal, ends)
        outcome = Outcome(
            final=replace(last, seconds=time.perf_counter() - began, policy=None),
            ends=ends,
            optimal_spend=goal.bound.least_spend if goal.bound else None,
            warnings=doubts + raised,
            versions=library_versions(),
            policy=last.policy and last.policy.to_dict(),
        )
        return _with_training(outcome, run) if run else outcome
    except BaseException as error:  # an agent may even call sys.exit
        failure = Outcome(f"{type(error).__name__}: {error}", traceback=traceback.format_exc())
        return replace(failure, track=run.track) if run else failure


def _with_training(outcome: Outcome, run: Run) -> Outcome:
    with tempfile.TemporaryDirectory() as folder, collecting_warnings():  # not every policy can be stored
        if outcome.policy is None:
            save_model(run, Path(folder))
        stored = {path.name: path.read_bytes() for path in Path(folder).iterdir()}
    return replace(
        outcome,
        curve=[replace(each, policy=None, chances=None) for each in run.curve],
        track=run.track,
        scoring_seconds=run.scoring_seconds,
        model=next((name for name in MODELS if name in stored), None),
        needs_env=run.needs_env,
        files=stored,
    )


@cached(Checkpoint)
def _reference(algo: str, goal: Goal, ends: Ends | None) -> tuple[Checkpoint, list[str]]:
    """`ends` are those that the comparator has been given."""
    policy = goal.solution.policy if algo == OPTIMUM else scorer_for(goal).classical(algo)
    grade = Grader(goal, 0).grade(policy)
    return checkpoint_of(grade.appraisal, goal, 0, 0.0, goal.lam), grade.warnings


def _plan(job: Job, seed: int) -> Run:
    link, steps, aim = system_from_dict(job.link), job.recipe["steps"], job.bounds or {"lam": job.lam}
    if job.agent is None:
        return plan(job.algo, link, steps, seed, job.recipe.get("settings"), **aim)
    return plan_agent(job.algo, link, steps, seed, **aim)
