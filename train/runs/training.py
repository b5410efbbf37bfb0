"""Planning a run, with every argument checked before anything is written, and then playing it."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from delaypower.baselines.solving.comparators import comparator_of
from delaypower.common.checks import whole
from delaypower.common.errors import InputError
from delaypower.common.notices import note, warn
from delaypower.envs.model.objective import Objective, objective_for
from delaypower.envs.model.system import System, SystemLike, as_system
from delaypower.eval.goals import goal_for
from delaypower.eval.records.brackets import ends_for
from delaypower.eval.records.run import Run, Watcher, library_versions
from delaypower.eval.records.store import check_no_way_out
from delaypower.train.agents.loading import AGENT_STEPS, AgentFunction
from delaypower.train.algorithms import algorithm, check_can_learn, lean_torch, module_of
from delaypower.train.runs import folders
from delaypower.train.runs.agent_runs import train_agent
from delaypower.train.settings import MOST_STEPS, SettingsLike, changes_for, settings_for

DEFAULT_ALGOS = ("ppo", "pds", "deep-pds", "plain-ppo")  # in order of preference


def plan(
    algo: str | None, link: SystemLike, steps: int | None, seed: int, settings: SettingsLike, **aim: Any
) -> Run:
    """A run of one of our algorithms that has not begun. `aim` holds its `lam` or its bounds."""
    link = as_system(link)
    objective = objective_for(link, **aim)
    algo = _default_algo(link, settings, objective) if algo is None else algo
    chosen = settings_for(algo, settings)
    check_can_learn(algo, link, objective, dict(chosen))
    run = plan_agent(algo, link, chosen.budget(objective) if steps is None else steps, seed, **aim)
    return replace(run, agent=False, track=algorithm(algo).track, settings=chosen.model_dump(mode="json"))


def plan_agent(name: str, link: SystemLike, steps: int | None, seed: int, **aim: Any) -> Run:
    """The same for the user's own agent."""
    link, seed = as_system(link), whole("seed", seed)
    objective_for(link, **aim)
    steps = whole("steps", AGENT_STEPS if steps is None else steps, least=1, most=MOST_STEPS)
    goal = goal_for(link, **aim)
    comparator_of(goal.system, goal.lam)
    delay, loss = (goal.objective.keywords.get(bound) for bound in ("max_delay", "max_loss"))
    return Run(
        name, goal.system, goal.lam, delay, steps, seed, {}, library_versions(), agent=True, max_loss=loss
    )


def _default_algo(system: System, settings: SettingsLike, objective: Objective) -> str:
    """The first that can learn the problem. A wrong setting is an error, and no reason to take the next."""
    for algo in DEFAULT_ALGOS:
        with suppress(InputError):
            check_can_learn(
                algo, system, objective, changes_for(algo, settings) if len(system.users) == 1 else {}
            )
            break
    if algo != "ppo":
        note(f"training {algo}, since ppo cannot learn this problem; give algo to choose another")
    return algo


def train(
    run: Run,
    watch: Watcher | None = None,
    agent: AgentFunction | None = None,
    doubt: Callable[[str], None] = warn,
) -> Run:
    """Play `run` from its seed, unless it is finished. If it has a folder, the checkpoints go there."""
    if not isinstance(run.settings, dict):  # stored text would be opened as a path
        raise InputError(f"{run.folder}: is damaged: its settings must be a table, not {run.settings!r:.60}")
    if run.folder:
        check_no_way_out(run.folder, folders.CHECKPOINTS)
    needs_torch = not run.agent and algorithm(run.algo).needs_torch
    if run.finished:
        return run
    if not run.agent:
        function = getattr(module_of(run.algo), algorithm(run.algo).function)
        agent = partial(function, settings=settings_for(run.algo, run.settings))
    if agent is None:
        raise InputError(
            f"resume: the run of your own agent cannot be resumed, since its code is not stored; "
            f"train {run.algo} again into a new folder"
        )
    run.ends, run.versions = ends_for(run.link, run.lam, run.ends), library_versions()
    with lean_torch() if needs_torch else nullcontext():
        return train_agent(run, agent, watch, doubt)
