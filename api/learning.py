"""Training a learner, and drawing what it learned."""

from contextlib import nullcontext

from delaypower.baselines.optimum.yardstick import find_yardstick
from delaypower.common.files import PathLike
from delaypower.common.progress import reporting
from delaypower.envs.model.cell import SystemLike
from delaypower.eval.formats import gap
from delaypower.train.learners.settings import SettingsLike
from delaypower.train.runs import folders
from delaypower.train.runs.run import Run
from delaypower.train.runs.training import Interrupted, plan, train


def learn(
    algo: str = "ppo",
    link: SystemLike = None,
    *,
    lam: float | None = None,
    max_delay: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    settings: SettingsLike = None,
    progress: bool = False,
) -> Run:
    """Train, and return the final `.policy`, its exact `.score` and the learning `.curve`.

    Ctrl-C stores what was learned so far and raises a KeyboardInterrupt whose `.run` holds it.

    Args:
        algo: "ppo", "maskable-ppo", "dqn" or "deep-pds", which need the `train` extra, or "pds".
        link: A `Link` or `Cell`, a dict, a scenario name or a TOML path.
        lam: The multiplier in the reward, 0.05 by default.
        max_delay: In place of `lam`, a bound that the learner meets by moving its multiplier.
        steps: The slots to play, rounded up to whole rounds. The algorithm's setting by default.
        seed: The same seed and settings give the same result.
        out: A new or empty folder for the run and its pictures. Without it nothing is written.
        settings: Changes to the algorithm's settings, as a dict or a TOML path.
        progress: Show the gap so far on stderr, as a bar in a terminal and as lines elsewhere.
    """
    run = plan(algo, link, lam, max_delay, steps, seed, settings)
    with nullcontext() if out is None else folders.started(run, out):
        return train_and_draw(run, progress)


def resume(folder: PathLike, *, progress: bool = False) -> Run:
    """Finish a stopped run, with the result that it would have had without stopping."""
    with folders.reopened(folder) as run:
        return train_and_draw(run, progress)


def train_and_draw(run: Run, progress: bool) -> Run:
    def watch(run: Run, done: int, rounds: int) -> None:
        last = run.curve[-1]
        shown = gap(last.gap, find_yardstick(run.link, run.lam).solution is None)
        report(done / rounds, f"{run.algo}: gap {shown}, delay {last.delay:.3f} after {last.steps:,} slots")

    try:
        with reporting(quiet_seconds=0) as report:
            train(run, watch if progress else None)
    except Interrupted:
        _draw(run)
        raise
    _draw(run)
    return run


def _draw(run: Run) -> None:
    if run.folder is not None:
        from delaypower.eval.plots.run_pictures import draw_runs

        draw_runs([run], run.folder)
