"""Training a learner, and drawing what it learned."""

from contextlib import nullcontext

from delaypower.common.files import PathLike
from delaypower.envs.model.link import LinkLike
from delaypower.train.learners.settings import SettingsLike
from delaypower.train.runs import folders
from delaypower.train.runs.run import Run
from delaypower.train.runs.training import Interrupted, Watcher, plan, train


def learn(
    algo: str = "ppo",
    link: LinkLike = None,
    *,
    lam: float | None = None,
    max_delay: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    settings: SettingsLike = None,
) -> Run:
    """Train, and return the final `.policy`, its exact `.score` and the learning `.curve`.

    Ctrl-C stores what was learned so far and raises a KeyboardInterrupt whose `.run` holds it.

    Args:
        algo: "ppo", "maskable-ppo" or "dqn", which need the `train` extra, or "pds".
        link: A `Link`, a dict, a scenario name or a TOML path.
        lam: The multiplier in the reward, 0.05 by default.
        max_delay: In place of `lam`, a bound that the learner meets by moving its multiplier.
        steps: The slots to play, rounded up to whole rounds. The algorithm's setting by default.
        seed: The same seed and settings give the same result.
        out: A new or empty folder for the run and its pictures. Without it nothing is written.
        settings: Changes to the algorithm's settings, as a dict or a TOML path.
    """
    run = plan(algo, link, lam, max_delay, steps, seed, settings)
    with nullcontext() if out is None else folders.started(run, out):
        return train_and_draw(run)


def resume(folder: PathLike) -> Run:
    """Finish a stopped run, with the result that it would have had without stopping."""
    with folders.reopened(folder) as run:
        return train_and_draw(run)


def train_and_draw(run: Run, watch: Watcher | None = None) -> Run:
    try:
        train(run, watch)
    except Interrupted:
        _draw(run)
        raise
    _draw(run)
    return run


def _draw(run: Run) -> None:
    if run.folder is not None:
        from delaypower.eval.plots.run_pictures import draw_runs

        draw_runs([run], run.folder)
