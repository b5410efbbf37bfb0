"""Training a learner, and drawing what it learned."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from delaypower.common.errors import InputError
from delaypower.common.files import PathLike
from delaypower.common.progress import asked_for, reporting
from delaypower.envs.model.objective import Limit, objective_for
from delaypower.envs.model.system import SystemLike
from delaypower.eval.formats import gap_text
from delaypower.eval.records.run import Interrupted, Run
from delaypower.train.agents.loading import PARAMETERS, AgentFunction, opened, split_label
from delaypower.train.runs import folders
from delaypower.train.runs.training import plan, plan_agent, train
from delaypower.train.settings import SettingsLike, note_idle_settings, note_missed_learners


def learn(
    algo: str | None = None,
    link: SystemLike = None,
    *,
    agent: str | AgentFunction | None = None,
    lam: float | None = None,
    max_delay: Limit = None,
    max_loss: Limit = None,
    steps: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    settings: SettingsLike = None,
    progress: bool = False,
) -> Run:
    """Train an algorithm, and return a run with the final `.policy`, its `.score` and the learning `.curve`.

    Ctrl-C stores what was learned so far and raises a KeyboardInterrupt whose `.run` holds it.

    Args:
        algo: "plain-ppo", "plain-dqn", "shared-ppo", "ppo", "maskable-ppo", "dqn", "deep-pds", "pds",
            "stock-ppo" or "stock-dqn". All but "pds" need the `train` extra. The default is "ppo"; where that
            cannot learn the problem, another is chosen, and a note says which.
        link: A `Link` or `Cell`, a dict, a scenario name or a TOML path.
        agent: In place of `algo`, your own function of `(make_env, steps, seed)`, or its name as
            "file.py:function" or "module:function". Give it parameters with `functools.partial`, or as in
            "file.py:function(rate=0.1)".
        lam: The price of one packet waiting one slot, 0.05 by default.
        max_delay, max_loss: In place of `lam`, a limit on the mean delay or on the share of packets lost.
            "plain-ppo", "shared-ppo" and your own agent take either or both, on a link or a cell.
            "plain-dqn" takes neither, and the others take only `max_delay` on a link.
        steps: The slots to play, summed over all copies of the environment. The last round of training
            may go a little past it. By default the algorithm's setting, or 100,000 for an agent.
        seed: The same seed and settings give the same result.
        out: A new or empty folder for the run and its pictures. Without it nothing is written.
        settings: Changes to the algorithm's settings, as a dict or a TOML path.
        progress: Show the gap so far on stderr, as a bar in a terminal and as lines elsewhere.

    Example:
        >>> run = dp.learn("pds", "paper", steps=10_000)
        >>> run.score.gap < 0.01
        True
    """
    aim = {"lam": lam, "max_delay": max_delay, "max_loss": max_loss}
    with (
        asked_for() if progress else nullcontext(),
        planned(algo, agent, link, steps, seed, settings, **aim) as (run, function),
        nullcontext() if out is None else folders.started(run, out),
    ):
        return train_and_draw(run, progress, function)


@contextmanager
def planned(
    algo: str | None, agent: Any, link: SystemLike, steps: int | None, seed: int, settings: Any, **aim: Any
) -> Iterator[tuple[Run, AgentFunction | None]]:
    """A run that has not begun, and its agent's function, whose imports work within the block."""
    if agent is None:
        run = plan(algo, link, steps, seed, settings, **aim)
        note_missed_learners([run.algo], settings)
        note_idle_settings(run.algo, settings, [run.link], objective_for(run.link, **aim), steps)
        yield run, None
        return
    for name, value in (("algo", algo), ("settings", settings)):
        if value is not None:
            raise InputError(
                f"{name}: it is for our learners, so it does not go with agent"
                + f"; {PARAMETERS}" * (name == "settings")
            )
    name = split_label(agent)[0] if isinstance(agent, str) else getattr(agent, "__name__", "agent")
    run = plan_agent(name, link, steps, seed, **aim)
    with opened(agent) as (function, *_):
        yield run, function


def resume(folder: PathLike, *, progress: bool = False) -> Run:
    """Finish a stopped run, with the result that it would have had without stopping.

    It starts again from its seed. Your own agent's run cannot be resumed.

    Example:
        >>> _ = dp.learn("pds", "paper", steps=2_000, out="my-run")  # even if it had been stopped halfway
        >>> dp.resume("my-run").finished
        True
    """
    with asked_for() if progress else nullcontext(), folders.reopened(folder) as run:
        return train_and_draw(run, progress)


def train_and_draw(run: Run, progress: bool, agent: AgentFunction | None = None) -> Run:
    def watch(run: Run, played: int, budget: int) -> None:
        last = run.curve[-1]
        figures = f"{gap_text(last)}, delay {last.delay:.3f}"
        report(played / budget, f"{run.algo}: {figures} after {last.steps:,} slots")

    try:
        with reporting(quiet_seconds=0) as report:
            train(run, watch if progress else None, agent)
    except Interrupted:
        _draw(run)
        raise
    _draw(run)
    return run


def _draw(run: Run) -> None:
    if run.folder is not None:
        from delaypower.eval.plots.run_pictures import draw_after_training

        draw_after_training(run, run.folder)
