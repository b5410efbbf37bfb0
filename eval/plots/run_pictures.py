"""The pictures of training runs."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import FigureBase
from PIL import Image

from delaypower.baselines.classical.link_schedulers import CLASSICAL, classical_scheduler
from delaypower.baselines.scoring.exact import evaluate
from delaypower.baselines.solver.results import Score
from delaypower.common import files
from delaypower.common.errors import InputError, SolverError
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.eval import formats
from delaypower.eval.plots import style
from delaypower.eval.plots.frontier_plots import draw_points
from delaypower.eval.plots.gap_curves import Curve, draw_gap_curves
from delaypower.eval.plots.policy_maps import PolicyMaps
from delaypower.train.runs.curve import Checkpoint
from delaypower.train.runs.run import Run

MOST_STATES_TO_COMPARE = 1_000  # beyond it, tuning every scheduler takes longer than training
FRAMES = 12


def draw_runs(runs: Sequence[Run], folder: Path) -> list[Path]:
    """The maps show the first run. The frontier shows all, and the gap curves all at its multiplier."""
    first = runs[0]
    if any(run.link != first.link for run in runs):
        raise InputError("runs: they were trained on different links, so they share no picture")
    names = ("policy.png", "curve.png", "convergence.png", "convergence.gif", "frontier.png")
    policy, curve, convergence, animation, frontier = paths = [folder / name for name in names]
    maps = PolicyMaps(first.link, first.lam)
    with style.canvas(7, 4.6) as figure:
        maps.draw(figure, [(f"{first.algo} after {_caption(first.curve[-1])}", first.policy)])
        style.save(figure, policy)

    is_small = dynamics_of(first.link).start.size <= MOST_STATES_TO_COMPARE
    classical = {
        name: evaluate(classical_scheduler(name, first.link, lam=first.lam), first.link, lam=first.lam)
        for name in list(CLASSICAL)[: None if is_small else 1]
    }
    with style.canvas(8, 4) as figure:
        _draw_gaps(figure, runs, classical)
        style.save(figure, curve)
    with style.canvas(9, 6.6) as figure:
        above, below = figure.subfigures(2, squeeze=False).flat
        maps.draw(
            above,
            [(_caption(each, "\n", f"{first.algo}, "), each.policy) for each in _spread(first.curve, 4)],
        )
        _draw_gaps(below, runs, classical)
        style.save(figure, convergence)
    _animate(maps, first, animation)
    if not is_small:
        return paths[:-1]

    learned = defaultdict(list)
    for run in runs:
        learned[run.algo].append(run.score)
    try:
        with style.canvas(8, 4.2) as figure:
            draw_points(
                figure.subplots(), first.link, learned, {name: [each] for name, each in classical.items()}
            )
            style.save(figure, frontier)
    except (InputError, SolverError) as error:  # a finished run must not end in an error over a picture
        warnings.warn(f"{frontier} was not drawn: {error}", stacklevel=2)
        return paths[:-1]
    return paths


def _draw_gaps(figure: FigureBase, runs: Sequence[Run], classical: dict[str, Score]) -> None:
    curves: dict[str, list[Curve]] = defaultdict(list)
    sampled: dict[str, Curve] = {}
    for run in runs:
        if run.lam == runs[0].lam:
            curves[run.algo].append([(each.steps, each.gap) for each in run.curve])
            drawing = [(each.steps, each.sampled_gap) for each in run.curve if each.sampled_gap is not None]
            sampled.setdefault(run.algo, drawing)
    draw_gap_curves(figure.subplots(), curves, {name: each.gap for name, each in classical.items()}, sampled)


def _animate(maps: PolicyMaps, run: Run, path: Path) -> None:
    frames = []
    for checkpoint in _spread(run.curve, FRAMES):
        with style.canvas(4.6, 3.2) as figure:
            maps.draw(figure, [(_caption(checkpoint), checkpoint.policy)])
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB").quantize(64))
    milliseconds = [500] * (len(frames) - 1) + [2_500]
    with files.replacing(path) as scratch:
        frames[0].save(scratch, save_all=True, append_images=frames[1:], duration=milliseconds, loop=0)


def _spread(curve: Sequence[Checkpoint], count: int) -> list[Checkpoint]:
    """Checkpoints at even ratios of steps, the first and last among them."""
    steps = np.log([checkpoint.steps for checkpoint in curve])
    nearest = np.abs(steps - np.linspace(steps[0], steps[-1], count)[:, None]).argmin(axis=1)
    return [curve[index] for index in np.unique(nearest)]


def _caption(checkpoint: Checkpoint, between: str = ": ", before: str = "") -> str:
    return f"{before}{formats.count(checkpoint.steps)} slots{between}gap {formats.percent(checkpoint.gap)}"
