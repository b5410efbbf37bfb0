"""The training loop: rounds, checkpoints, stopping and resuming.

The exact score only goes into the curve. The number of rounds is fixed beforehand, and the result
is the last policy.
"""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from delaypower.baselines.scoring.yardstick import optimum_of
from delaypower.baselines.solver.objectives import solve
from delaypower.common import files
from delaypower.common.checks import objective, whole
from delaypower.common.extras import require
from delaypower.envs.model.link import LinkLike, as_link
from delaypower.train.learners.learner import Learner
from delaypower.train.learners.multiplier import first_multiplier, next_multiplier
from delaypower.train.learners.pds import PdsLearner
from delaypower.train.learners.settings import MOST_STEPS, SettingsLike, settings_for
from delaypower.train.runs import folders
from delaypower.train.runs.curve import measure
from delaypower.train.runs.run import Run, library_versions

CHECKPOINTS = 14  # spaced evenly, and as many again spaced by ratio

Watcher = Callable[[Run, int, int], None]  # the run, rounds done, rounds in all


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended training. `run` holds what was learned so far."""

    def __init__(self, run: Run) -> None:
        super().__init__(f"stopped after {run.curve[-1].steps:,} steps")
        self.run = run


def plan(
    algo: str,
    link: LinkLike,
    lam: float | None,
    max_delay: float | None,
    steps: int | None,
    seed: int,
    settings: SettingsLike,
) -> Run:
    """A run that has not begun, with every argument checked."""
    chosen, link = settings_for(algo, settings), as_link(link)
    name, value = objective(lam, max_delay)
    bound = value if name == "max_delay" else None
    if steps is None:
        steps = chosen.steps if bound is None else chosen.bounded_steps
    steps, seed = whole("steps", steps, least=1, most=MOST_STEPS), whole("seed", seed)
    scored_at = value if bound is None else solve(link, max_delay=bound).lam
    optimum_of(link, scored_at)
    if algo != "pds":
        require("train", algo)
    return Run(algo, link, scored_at, bound, steps, seed, chosen.model_dump(mode="json"), library_versions())


def train(run: Run, watch: Watcher | None = None) -> Run:
    """Play the rounds that `run` still lacks, storing each checkpoint in its folder if it has one."""
    with ExitStack() as stack:
        stop = stack.enter_context(_deferred_interrupt())
        multiplier = run.lam if run.max_delay is None else first_multiplier(run.link, run.max_delay)
        learner = _learner(run, multiplier, stack)
        rounds = -(-run.steps // learner.round_steps)
        scheduled = _checkpoint_rounds(rounds)
        done, seconds = 0, 0.0
        if run.folder and (state := folders.load_state(run.folder)):
            with files.blaming(run.folder / folders.STATE):
                learner.restore(state)
                done, seconds, multiplier = int(state["done"]), float(state["seconds"]), float(state["lam"])
        kept = {each * learner.round_steps for each in scheduled if each <= done}
        run.curve = [checkpoint for checkpoint in run.curve if checkpoint.steps in kept]
        began = time.perf_counter() - seconds

        while done < rounds:
            rng = np.random.default_rng(np.random.SeedSequence(run.seed, spawn_key=(1, done)))
            traffic = learner.advance(rng, multiplier, done / rounds)
            trained_with, done = multiplier, done + 1
            if run.max_delay is not None:
                multiplier = next_multiplier(
                    run.link, run.max_delay, multiplier, traffic, done, rounds, learner.least_multiplier_step
                )
            stopping, run.finished = stop.is_set(), done == rounds
            if done in scheduled or stopping:
                seconds, steps = time.perf_counter() - began, done * learner.round_steps
                run.curve.append(
                    measure(learner.scheduler(), run.link, run.lam, steps, seconds, trained_with)
                )
                _store(run, learner, {"done": done, "seconds": seconds, "lam": multiplier})
            if watch:
                watch(run, done, rounds)
            if stopping:
                break
    run.model = getattr(learner, "model", None)
    if stop.is_set():
        raise Interrupted(run)
    return run


def _learner(run: Run, lam: float, stack: ExitStack) -> Learner:
    settings: Any = settings_for(run.algo, run.settings)
    bound = run.max_delay or 0.0
    if run.algo == "pds":
        return PdsLearner(run.link, settings, lam, bound)
    require("train", run.algo)
    from delaypower.train.learners.dqn import DqnLearner
    from delaypower.train.learners.neural import lean_torch
    from delaypower.train.learners.ppo import MaskablePpoLearner, PpoLearner

    stack.enter_context(lean_torch())
    kind = {"ppo": PpoLearner, "maskable-ppo": MaskablePpoLearner, "dqn": DqnLearner}[run.algo]
    seed = np.random.SeedSequence(run.seed, spawn_key=(0,)).generate_state(1)[0]
    return kind(run.link, settings, lam, bound, int(seed))


def _checkpoint_rounds(rounds: int) -> set[int]:
    spaced = [np.geomspace(1, rounds, CHECKPOINTS), np.linspace(1, rounds, CHECKPOINTS)]
    return set(np.round(spaced).astype(int).ravel().tolist())


def _store(run: Run, learner: Learner, loop: dict[str, float]) -> None:
    """The state goes last: after a kill it may lag behind the record, but never lead it."""
    if run.folder:
        learner.save_model(run.folder / folders.MODEL)
        folders.save_run(run, run.folder)
        folders.save_state(
            run.folder, learner.state() | {name: np.array(value) for name, value in loop.items()}
        )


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
