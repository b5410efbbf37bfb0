"""The pictures of training runs."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, FigureBase
from PIL import Image, ImageDraw

from delaypower.baselines.classical.by_name import classical_kinds
from delaypower.baselines.policies.caching import cached
from delaypower.baselines.policies.piecewise import Policy
from delaypower.baselines.policies.threshold_tables import needs_deadline_table
from delaypower.baselines.results import Score
from delaypower.baselines.solving.comparators import optimum_of
from delaypower.common import files
from delaypower.common.errors import InputError, SolverError
from delaypower.common.notices import note
from delaypower.eval import formats
from delaypower.eval.goals import KEPT_WITHIN, Goal
from delaypower.eval.plots import deadline_maps, style
from delaypower.eval.plots.frontier_plots import draw_points
from delaypower.eval.plots.gap_curves import draw_learning
from delaypower.eval.plots.maps import Maps, maps_for
from delaypower.eval.plots.picture_files import MARK
from delaypower.eval.probing.models import has_memory
from delaypower.eval.records.brackets import Ends, ends_for
from delaypower.eval.records.curve import Checkpoint
from delaypower.eval.records.run import Run
from delaypower.eval.scoring.scorers import scorer_for
from delaypower.eval.scoring.simulation import Estimate

FRAMES = 12
NAMES = ("convergence.png", "policy.png", "curve.png", "convergence.gif", "deadline.png", "frontier.png")
LONG_RUN = 1_000_000  # slots


def draw_after_training(run: Run, folder: Path) -> None:
    """Pictures must cost little beside the run, so the slower ones are left to `delaypower plot`."""
    draw_runs([run], folder, NAMES[:-1] if run.curve[-1].steps >= LONG_RUN else NAMES[:1])


def draw_runs(runs: Sequence[Run], folder: Path, names: Sequence[str] = NAMES) -> list[Path]:
    """The maps show the first run. The frontier shows all, and the gap curves all with its objective."""
    check_comparable(runs)
    first, last, drawn = runs[0], runs[0].curve[-1], []
    convergence, policy, curve, animation, deadline, frontier = (folder / name for name in NAMES)
    maps, classical = maps_for(first.link, first.lam), classical_scores(first)

    @contextmanager
    def picture(path: Path, width: float, height: float) -> Iterator[Figure]:
        with style.canvas(width, height) as figure:
            yield figure
            style.save(figure, path)
        drawn.append(path)

    if policy.name in names and (final := _map_of(last)) is not None:
        with picture(policy, maps.width, 4.6 * maps.stretch) as figure:
            maps.draw(figure, [(f"{_name(first)}, {_caption(last)}", final)])
    if curve.name in names:
        with picture(curve, 8, 5) as figure:
            _draw_gaps(figure, runs, classical)
    with picture(convergence, *convergence_size(first)) as figure:
        draw_convergence(figure, runs, classical)
    if animation.name in names and _animate(maps, first, classical, animation):
        drawn.append(animation)
    if deadline.name in names and isinstance(last.policy, Policy) and needs_deadline_table(last.policy.link):
        best = optimum_of(first.link, first.lam).policy
        with picture(deadline, deadline_maps.WIDTH, deadline_maps.height_for(2)) as figure:
            deadline_maps.draw_deadline_maps(figure, [("optimal", best), (_name(first), last.policy)], best)
    if frontier.name in names and maps.has_frontier and len(classical) != 1:
        learned = {_name(run): [each.score for each in runs if _name(each) == _name(run)] for run in runs}
        others = {name: [each] for name, each in classical.items()}
        try:
            with picture(frontier, 8, 4.2) as figure:
                draw_points(figure.subplots(), first.link.one_link(), learned, others)
        except (InputError, SolverError) as error:  # a finished run must not end in an error over a picture
            note(f"{frontier} was not drawn: {error}")
    return drawn


def check_comparable(runs: Sequence[Run]) -> None:
    if any(run.link != runs[0].link for run in runs):
        raise InputError("runs: they were trained on different links, so they share no picture")


def classical_scores(run: Run) -> dict[str, Score]:
    """Only those that take less time to tune than a default run takes to train."""
    ends = ends_for(run.link, run.lam, run.ends)
    goal = run.goal if _is_bounded(run) else Goal(run.link, run.lam)
    names = list(classical_kinds(run.link))[: scorer_for(goal).quick_schedulers]
    return {name: _score_of(name, goal, ends) for name in names}


@cached(Score, Estimate)
def _score_of(name: str, goal: Goal, ends: Ends | None) -> Score:
    """`ends` are those that the comparator has been given."""
    scorer = scorer_for(goal)
    return scorer.best_effort(scorer.classical(name), steps=50_000)


def convergence_size(run: Run) -> tuple[float, float]:
    return 9.0, 7.8 * (5 * maps_for(run.link, run.lam).stretch + 6) / 11


def draw_convergence(figure: Figure, runs: Sequence[Run], classical: dict[str, Score]) -> None:
    """The first run's map at a few checkpoints, if it has any, above all their gaps."""
    first = runs[0]
    maps = maps_for(first.link, first.lam)
    shown = _spread(first.curve, maps.checkpoints)
    if not shown:
        _draw_gaps(figure, runs, classical)
        return
    above, below = figure.subfigures(2, squeeze=False, height_ratios=[5 * maps.stretch, 6]).flat
    panels = [(_caption(each, "\n"), _map_of(each)) for each in shown]
    maps.draw(above, panels)
    _draw_gaps(below, runs, classical)


def _name(run: Run) -> str:
    return f"{run.algo} ({run.track})"


def _is_bounded(run: Run) -> bool:
    """False too for a run that stored no bounded gaps, whose picture shows the gap."""
    return run.curve[0].bounded_gap is not None


def _map_of(checkpoint: Checkpoint) -> Any:
    """None for a policy with memory or wrappers."""
    if has_memory(checkpoint.policy):
        return None
    return checkpoint.policy if checkpoint.chances is None else checkpoint.chances


def _draw_gaps(figure: FigureBase, runs: Sequence[Run], classical: dict[str, Score]) -> None:
    first, curves = runs[0], defaultdict(list)
    ranked = attrgetter("bounded_gap" if _is_bounded(first) else "gap")
    for run in runs:
        if (run.objective, _is_bounded(run)) == (first.objective, _is_bounded(first)):
            old, new = run.ends, first.ends
            curves[_name(run)].append([each.against(old, new) if old and new else each for each in run.curve])
    references = {
        name + " (cannot keep the bound)" * ((each.violation or 0) > KEPT_WITHIN): ranked(each)
        for name, each in classical.items()
    }
    draw_learning(figure, curves, references, first.ends, _is_bounded(first))


def _animate(maps: Maps, run: Run, classical: dict[str, Score], path: Path) -> bool:
    """Whether there was a change to show. A frame redraws only its map and its title."""
    shown, width, frames = _spread(run.curve, FRAMES), maps.frame_width, []
    tables = [maps.chances_of(_map_of(each)) for each in shown]
    if len({each.tobytes() for each in tables}) < 2:
        return False
    with style.canvas(width, 3.7) as figure:
        _draw_gaps(figure, [run], classical)
        (canvas := FigureCanvasAgg(figure)).draw()
        curves, panels = _image(canvas), figure.axes
    for checkpoint, above in zip(shown, _maps_in_turn(maps, shown, tables), strict=True):
        frame = Image.new("RGB", (above.width, above.height + curves.height))
        frame.paste(above)
        frame.paste(curves, (0, above.height))
        for axes in panels:
            x = axes.transData.transform((checkpoint.steps, 1))[0]
            ends = [(x, frame.height - y) for y in axes.bbox.intervaly]
            ImageDraw.Draw(frame).line(ends, style.COLOURS[1], 2)
        frames.append(frame.quantize(128, Image.Quantize.FASTOCTREE))
    milliseconds = [*[500] * (len(frames) - 1), 2_500]
    with files.replacing(path) as scratch:
        frames[0].save(
            scratch, save_all=True, append_images=frames[1:], duration=milliseconds, loop=0, comment=MARK
        )
    return True


def _maps_in_turn(maps: Maps, shown: list[Checkpoint], tables: list[np.ndarray]) -> list[Image.Image]:
    """By blitting."""
    with style.canvas(maps.frame_width, 3.5 * maps.stretch) as figure:
        meshes = maps.draw(figure, [(_caption(shown[0]), tables[0])])
        title, canvas, images = meshes[0].axes.title, FigureCanvasAgg(figure), []
        title.set_alpha(0)
        canvas.draw()
        title.set_alpha(1)
        background = canvas.copy_from_bbox(figure.bbox)
        for checkpoint, table in zip(shown, tables, strict=True):
            canvas.restore_region(background)
            title.set_text(_caption(checkpoint))
            figure.draw_artist(title)
            for mesh, colours in zip(meshes, maps.colours(table), strict=True):
                mesh.set_array(colours)
                for artist in (*mesh.axes.collections, *mesh.axes.spines.values()):
                    figure.draw_artist(artist)
            images.append(_image(canvas))
    return images


def _image(canvas: FigureCanvasAgg) -> Image.Image:
    return Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB")


def _spread(curve: Sequence[Checkpoint], count: int) -> list[Checkpoint]:
    """Checkpoints that have a map, evenly among them, the first and last included."""
    mapped = [each for each in curve if _map_of(each) is not None]
    places = np.linspace(0, len(mapped) - 1, min(count, len(mapped))).round().astype(int)
    return [mapped[place] for place in places]


def _caption(checkpoint: Checkpoint, between: str = ": ") -> str:
    played = f"{formats.count(checkpoint.steps)} slots" if checkpoint.steps else "untrained"
    return f"{played}{between}{formats.gap_text(checkpoint)}"
