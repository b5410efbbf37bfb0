"""The training loop: rounds, checkpoints, stopping and resuming.

The exact score only goes into the curve. Training ends when the budget of slots is spent, and the result
is the last policy.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pkgutil import resolve_name
from typing import Any

import numpy as np

from delaypower.baselines.policies.policy_files import AnyPolicy, policy_from_dict
from delaypower.baselines.solving.comparators import comparator_of
from delaypower.common import files
from delaypower.common.checks import whole
from delaypower.common.errors import InputError
from delaypower.common.extras import require
from delaypower.common.generators import global_generators_kept
from delaypower.common.notices import note
from delaypower.envs.batch import Batch
from delaypower.envs.families import batch_for
from delaypower.envs.model.cell import Cell
from delaypower.envs.model.link import as_link
from delaypower.envs.model.objective import Objective, objective_for
from delaypower.envs.model.system import System, SystemLike, as_system
from delaypower.eval.goals import goal_for
from delaypower.eval.records.brackets import ends_for
from delaypower.eval.records.curve import Checkpoint
from delaypower.eval.records.run import Interrupted, Run, Watcher, library_versions
from delaypower.eval.records.store import check_no_way_out
from delaypower.eval.records.tracks import LEARNERS, RULES, SCRIPTS
from delaypower.eval.scoring.scorers import scorer_for
from delaypower.train.agents.loading import AGENT_STEPS, AgentFunction
from delaypower.train.agents.regret_meter import RegretMeter, empty_totals
from delaypower.train.learners.dual_ascent import first_multiplier, next_multiplier
from delaypower.train.learners.knowledge import (
    SURVEY_COPIES,
    SURVEY_SLOTS,
    Knowledge,
    Scales,
    blanked,
    scales_of_version_1,
    survey,
)
from delaypower.train.learners.learner import Learner
from delaypower.train.learners.pds import check_fits_a_table
from delaypower.train.learners.policy_forms import forms_for
from delaypower.train.learners.settings import (
    MOST_STEPS,
    Settings,
    SettingsLike,
    changes_for,
    script_of,
    settings_for,
)
from delaypower.train.runs import folders
from delaypower.train.runs.agent_runs import train_agent
from delaypower.train.runs.recorder import Recorder

CHECKPOINTS = 8  # spaced evenly, and as many again spaced by ratio
DEFAULT_ALGOS = ("ppo", "pds", "deep-pds", "plain-ppo")  # in order of preference

# Imported on first use, since all but "pds" need torch.
CLASSES = {
    "pds": "pds:PdsLearner",
    "ppo": "ppo:PpoLearner",
    "maskable-ppo": "ppo:MaskablePpoLearner",
    "dqn": "dqn:DqnLearner",
    "deep-pds": "deep_pds:DeepPdsLearner",
}


def plan(
    algo: str | None, link: SystemLike, steps: int | None, seed: int, settings: SettingsLike, **aim: Any
) -> Run:
    """A run that has not begun, with every argument checked. `aim` holds its `lam` or its bound."""
    link = as_system(link)
    objective = objective_for(link, **aim)
    algo = _default_algo(link, settings, objective) if algo is None else algo
    chosen = settings_for(algo, settings)
    check_can_learn(algo, link, chosen, objective)
    steps = chosen.budget(objective) if steps is None else steps
    run = replace(plan_agent(algo, link, steps, seed, **aim), agent=False)
    run.track = RULES if algo in LEARNERS else run.track
    run.settings = chosen.within(run.steps).model_dump(mode="json")
    return run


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
    is_plain = changes_for("ppo", settings).get("head") == "plain" and len(system.users) == 1
    for algo in DEFAULT_ALGOS:
        head = {"head": "plain"} if is_plain and algo == "ppo" else None
        with suppress(InputError):
            _check_suits(algo, system, settings_for(algo, head), objective)
            break
    if algo != "ppo":
        note(f"training {algo}, since ppo cannot learn this problem; give algo to choose another")
    return algo


def check_can_learn(algo: str, system: System, settings: Settings, objective: Objective) -> None:
    _check_suits(algo, system, settings, objective)
    if algo != "pds":
        require("train", algo)


def check_can_act(algo: str, system: System) -> None:
    """A DQN needs one discrete action, and so do the learners that know the rules."""
    advice = "use plain-ppo, shared-ppo or your own agent"
    if system.blocks > 1 and algo in (*LEARNERS, "plain-dqn", "stock-dqn"):
        raise InputError(f"blocks: {algo} serves only one user in a slot; {advice}")
    if algo in LEARNERS and isinstance(system, Cell) and any(user.powers for user in system.users):
        raise InputError(f"powers: {algo} cannot learn a cell of radios; {advice}")


def _check_suits(algo: str, system: System, settings: Settings, objective: Objective) -> None:
    check_can_act(algo, system)
    meets_delays = algo in LEARNERS and forms_for(system).learns_under_a_delay_bound
    meets_any = hasattr(settings, "multiplier_step")
    if objective.bounds and not meets_any and not (objective.name == "max_delay" and meets_delays):
        raise InputError(
            f"{objective.name}: {algo} cannot learn under this bound on {system.noun}; use plain-ppo, or "
            "give lam"
        )
    if algo in LEARNERS and algo != "pds" and system.users[0].sleep:
        raise InputError(f"sleep: {algo} cannot learn a link that sleeps; use pds, plain-ppo or plain-dqn")
    if algo == "pds":
        check_fits_a_table(system)
    if getattr(settings, "head", None) == "plain":
        system.one_link("head")
    elif hasattr(settings, "head") and system.users[0].powers:
        raise InputError(
            f"powers: {algo} cannot choose a power level with its default network; use pds, deep-pds, "
            'plain-ppo or plain-dqn, or set head = "plain"'
        )


def train(run: Run, watch: Watcher | None = None, agent: AgentFunction | None = None) -> Run:
    """Play what `run` still lacks, storing each checkpoint in its folder if it has one."""
    if not isinstance(run.settings, dict):  # stored text would be opened as a path
        raise InputError(f"{run.folder}: is damaged: its settings must be a table, not {run.settings!r:.60}")
    if run.folder:
        check_no_way_out(run.folder, folders.CHECKPOINTS)
    run.ends = ends_for(run.link, run.lam, run.ends)
    with ExitStack() as stack:
        if not run.agent and run.algo != "pds":
            require("train", run.algo)
            from delaypower.train.learners.torch_state import lean_torch

            stack.enter_context(lean_torch())
        stack.enter_context(global_generators_kept())
        if not run.agent and run.algo not in SCRIPTS:
            return _train_in_rounds(run, watch)
        if run.finished:
            return run
        if not run.agent:
            agent = partial(script_of(run.algo).train, settings=settings_for(run.algo, run.settings))
        if agent is None:
            raise InputError(
                f"resume: the run of your own agent cannot be resumed, since its state is not stored; "
                f"train {run.algo} again into a new folder"
            )
        return train_agent(run, agent, watch)


def _train_in_rounds(run: Run, watch: Watcher | None) -> Run:
    with _deferred_interrupt() as stop:
        meter = RegretMeter(run.link, run.lam, empty_totals(run.link, bool(run.bounds)))
        known, surveyed = _knowledge(run, meter)
        learner, multiplier = _learner(run, known), known.lam
        scheduled = _checkpoint_steps(surveyed + learner.round_steps, run)
        done, played, seconds = 0, surveyed, 0.0
        if run.folder and (state := folders.load_state(run.folder)):
            with files.blaming(run.folder / folders.STATE):
                learner.restore(state)
                done, seconds, multiplier = int(state["done"]), float(state["seconds"]), float(state["lam"])
                played = int(state.get("played", surveyed + done * learner.round_steps))
                meter.settle()
                stored = state.get("regret", np.empty(0))  # 0.4 stored only the first two, and 0.3 none
                meter.totals[: len(stored)], meter.totals[len(stored) :] = stored, np.nan
        run.curve = _kept(run.curve, scheduled, played) if done else []
        run.model, recorder = getattr(learner, "model", None), Recorder(run, seconds)

        def record(steps: int, trained_with: float) -> None:
            with recorder.scoring():
                found = scorer_for(run.goal).appraise(_on_link(learner.scheduler(), run), final=run.finished)
            meter.settle()
            recorder.add(steps, found, trained_with, meter.totals)
            # Last, so that after a kill the state may lag behind the record, but never lead it.
            if run.folder and done:
                loop = {"done": done, "played": played, "seconds": run.curve[-1].seconds, "lam": multiplier}
                folders.save_state(run.folder, learner.state() | loop | {"regret": meter.totals})

        def progress() -> float:
            return (played - surveyed) / max(run.steps - surveyed, 1)

        run.finished = bool(done) and played >= run.steps
        if not done:
            record(0, multiplier)

        while not run.finished:
            rng = np.random.default_rng(np.random.SeedSequence(run.seed, spawn_key=(1, done)))
            traffic = learner.advance(rng, multiplier, progress())
            trained_with, done = multiplier, done + 1
            played += learner.round_steps + learner.replayed_steps
            if run.max_delay is not None:
                multiplier = next_multiplier(
                    known.scales.price, run.max_delay, multiplier, traffic, done, progress(), learner
                )
            stopping, run.finished = stop.is_set(), played >= run.steps
            if _is_due(played, run.curve, scheduled) or stopping:
                record(played, trained_with)
            if watch:
                watch(run, min(played, run.steps), run.steps)
            if stopping:
                break
    if stop.is_set():
        raise Interrupted(run)
    return run


def _knowledge(run: Run, meter: RegretMeter) -> tuple[Knowledge, int]:
    """What the learner is given, and the slots that finding its scales took."""

    def metered(copies: int, lam: float) -> Batch:
        batch = batch_for(copies, run.link, lam)
        batch.problem.on_slot = meter.add
        return batch

    rules, spent = blanked(run.link), 0
    if run.max_delay is None and run.algo == "pds":
        scales = Scales(1.0, (), 1.0)  # it needs none
    elif run.surveyed:
        rng = np.random.default_rng(np.random.SeedSequence(run.seed, spawn_key=(2,)))
        scales, spent = survey(metered(SURVEY_COPIES, 0.0), rules, rng), SURVEY_COPIES * SURVEY_SLOTS
    else:
        scales = scales_of_version_1(as_link(run.link))
    lam = run.lam if run.max_delay is None else first_multiplier(scales.price, run.max_delay)
    seed = int(np.random.SeedSequence(run.seed, spawn_key=(0,)).generate_state(1)[0])
    return Knowledge(rules, scales, partial(metered, lam=lam), lam, run.max_delay or 0.0, seed), spent


def _learner(run: Run, known: Knowledge) -> Learner:
    settings = settings_for(run.algo, run.settings)  # which refuses a stored name that is not ours
    return resolve_name(f"delaypower.train.learners.{CLASSES[run.algo]}")(known, settings)


def _on_link(scheduler: Any, run: Run) -> Any:
    """A learner's policy, which knows only the blanked link, as one for the real link."""
    if isinstance(scheduler, AnyPolicy):
        return policy_from_dict(scheduler.to_dict() | {"link": run.link, "lam": run.lam})
    return scheduler


def _checkpoint_steps(first: int, run: Run) -> np.ndarray:
    count = CHECKPOINTS if scorer_for(run.goal).is_quick else CHECKPOINTS // 2
    first = min(first, run.steps)
    return np.unique(np.round([np.geomspace(first, run.steps, count), np.linspace(first, run.steps, count)]))


def _is_due(steps: int, curve: list[Checkpoint], scheduled: np.ndarray) -> bool:
    """Whether a scheduled number of slots has been passed since the last checkpoint."""
    return bool(((curve[-1].steps if curve else -1) < scheduled[scheduled <= steps]).any())


def _kept(stored: list[Checkpoint], scheduled: np.ndarray, played: int) -> list[Checkpoint]:
    """Those of a stopped run that an unbroken one would have had."""
    curve: list[Checkpoint] = []
    for each in stored:
        if each.steps <= played and (not each.steps or _is_due(each.steps, curve, scheduled)):
            curve.append(each)
    return curve


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """The first Ctrl-C lets the round finish, so that the state is whole. A second one stops at once."""
    stop = threading.Event()
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield stop
        return

    def defer(*_: Any) -> None:
        stop.set()
        signal.signal(signal.SIGINT, previous)

    signal.signal(signal.SIGINT, defer)
    try:
        yield stop
    finally:
        signal.signal(signal.SIGINT, previous)
