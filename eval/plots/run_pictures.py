"""The pictures of training runs."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, FigureBase
from PIL import Image

from delaypower.baselines.classical.by_name import classical_names, classical_scheduler
from delaypower.baselines.optimum.yardstick import find_yardstick
from delaypower.baselines.scoring.simulation import best_effort
from delaypower.baselines.solver.results import Score
from delaypower.common import files
from delaypower.common.errors import InputError, SolverError
from delaypower.envs.model.link import Link
from delaypower.envs.model.sharing import sharing_of
from delaypower.eval import formats
from delaypower.eval.plots import style
from delaypower.eval.plots.cell_maps import CellMaps, maps_for
from delaypower.eval.plots.frontier_plots import draw_points
from delaypower.eval.plots.gap_curves import Curve, draw_gap_curves
from delaypower.eval.plots.policy_maps import PolicyMaps
from delaypower.train.runs.curve import QUICKLY_EXACT, Checkpoint
from delaypower.train.runs.run import Run

MOST_STATES_TO_COMPARE = 1_000  # beyond it, tuning every scheduler takes longer than training
FRAMES = 12
CONVERGENCE_SIZE = (9.0, 7.0)


def draw_runs(runs: Sequence[Run], folder: Path) -> list[Path]:
    """The maps show the first run. The frontier shows all, and the gap curves all at its multiplier."""
    first = runs[0]
    check_comparable(runs)
    names = ("policy.png", "curve.png", "convergence.png", "convergence.gif", "frontier.png")
    policy, curve, convergence, animation, frontier = paths = [folder / name for name in names]
    maps, at_most, classical = maps_for(first.link, first.lam), _at_most(first), classical_scores(first)
    with style.canvas(7 if isinstance(first.link, Link) else 8.5, 4.6) as figure:
        maps.draw(figure, [(f"{first.algo} after {_caption(first.curve[-1], at_most)}", first.policy)])
        style.save(figure, policy)
    with style.canvas(8, 4.4) as figure:
        _draw_gaps(figure, runs, classical)
        style.save(figure, curve)
    with style.canvas(*CONVERGENCE_SIZE) as figure:
        draw_convergence(figure, runs, classical)
        style.save(figure, convergence)
    _animate(maps, first, animation)
    if not isinstance(first.link, Link) or len(classical) == 1:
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


def check_comparable(runs: Sequence[Run]) -> None:
    if any(run.link != runs[0].link for run in runs):
        raise InputError("runs: they were trained on different links, so they share no picture")


def classical_scores(run: Run) -> dict[str, Score]:
    """Only those that take less time to tune than the run took to train."""
    names, size = classical_names(run.link), sharing_of(run.link).size
    if isinstance(run.link, Link):
        names = names if size <= MOST_STATES_TO_COMPARE else names[:1]
    else:
        names = names[: 2 if size <= QUICKLY_EXACT else 1]
    return {
        name: best_effort(classical_scheduler(name, run.link, lam=run.lam), run.link, run.lam, steps=50_000)
        for name in names
    }


def draw_convergence(figure: Figure, runs: Sequence[Run], classical: dict[str, Score]) -> None:
    """The first run's map at a few checkpoints, above all their gaps."""
    first, (above, below) = runs[0], figure.subfigures(2, squeeze=False).flat
    shown = _spread(first.curve, 4 if isinstance(first.link, Link) else 3)
    panels = [(_caption(each, _at_most(first), "\n", f"{first.algo}, "), each.policy) for each in shown]
    maps_for(first.link, first.lam).draw(above, panels)
    _draw_gaps(below, runs, classical)


def _at_most(run: Run) -> bool:
    return find_yardstick(run.link, run.lam).solution is None


def _draw_gaps(figure: FigureBase, runs: Sequence[Run], classical: dict[str, Score]) -> None:
    curves: dict[str, list[Curve]] = defaultdict(list)
    sampled: dict[str, Curve] = {}
    for run in runs:
        if run.lam == runs[0].lam:
            curves[run.algo].append([(each.steps, each.gap) for each in run.curve])
            drawing = [(each.steps, each.sampled_gap) for each in run.curve if each.sampled_gap is not None]
            sampled.setdefault(run.algo, drawing)
    draw_gap_curves(
        figure.subplots(),
        curves,
        {name: each.gap for name, each in classical.items()},
        sampled,
        _at_most(runs[0]),
    )


def _animate(maps: PolicyMaps | CellMaps, run: Run, path: Path) -> None:
    frames = []
    for checkpoint in _spread(run.curve, FRAMES):
        with style.canvas(*((4.6, 3.2) if isinstance(maps, PolicyMaps) else (6.4, 3.8))) as figure:
            maps.draw(figure, [(_caption(checkpoint, _at_most(run)), checkpoint.policy)])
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


def _caption(checkpoint: Checkpoint, at_most: bool, between: str = ": ", before: str = "") -> str:
    return (
        f"{before}{formats.count(checkpoint.steps)} slots{between}gap {formats.gap(checkpoint.gap, at_most)}"
    )
