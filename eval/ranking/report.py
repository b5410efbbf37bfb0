"""A benchmark's report: one HTML file that needs nothing beside it."""

import base64
import io
import warnings
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from delaypower.baselines.classical.by_name import CLASSICAL
from delaypower.baselines.policies.policy_files import policy_from_dict
from delaypower.common import files
from delaypower.common.errors import InputError, SolverError
from delaypower.common.notices import note
from delaypower.eval.plots import style
from delaypower.eval.plots.benchmark_plots import draw_benchmark
from delaypower.eval.plots.frontier_plots import draw_points
from delaypower.eval.plots.gap_curves import draw_learning, gap_range
from delaypower.eval.plots.maps import maps_for
from delaypower.eval.ranking import tables
from delaypower.eval.ranking.ranks import Rank
from delaypower.eval.records.store import Record
from delaypower.eval.records.tracks import MODEL

TEMPLATE = Path(__file__).with_name("report.html")


def write_report(path: Path, records: Sequence[Record], ranking: Sequence[Rank]) -> None:
    sections = []
    for (scenario, aim), rows in groupby(ranking, lambda row: row.problem):
        finished = [
            each for each in records if each.job.key[:2] == (scenario, aim) and not each.outcome.error
        ]
        headings, texts = tables.text_of(list(rows))
        named = aim if isinstance(aim, str | None) else f"lam = {aim:g}"
        sections.append(
            {
                "title": "All problems" if aim is None else f"{scenario}, {named}",
                "headings": [each.replace("Gap or b", "B") for each in headings[2:]],
                "rows": [text[2:] for text in texts],
                "pictures": _pictures(finished) if finished else {},
            }
        )
    versions = defaultdict(set)
    for record in records:
        for library, version in record.outcome.versions.items():
            versions[library].add(version)
    template = jinja2.Environment(autoescape=True).from_string(TEMPLATE.read_text(encoding="utf-8"))
    page = template.render(
        any_bounded=any(row.bound for row in ranking),
        any_bracketed=any(row.at_most for row in ranking),
        any_published=any(row.published for row in ranking),
        sections=sections,
        failures=[record.row() for record in records if record.outcome.error],
        doubts=[record.row() for record in records if record.outcome.warnings],
        any_sampled=any(row.sampled for row in ranking),
        versions={library: ", ".join(sorted(found)) for library, found in versions.items()},
        commands=sorted({record.command for record in records}),
    )
    files.write_text(path, page)


def _pictures(records: list[Record]) -> dict[str, str]:
    goal = records[0].job.goal()
    link, lam = goal.system, goal.lam
    ranked = attrgetter("bounded_gap" if goal.bound else "gap")
    measure = "bounded gap" if goal.bound else "gap"
    classical: dict[str, Any] = {
        each.job.algo: each.outcome for each in records if each.job.algo in CLASSICAL
    }
    learners: dict[str, list[Any]] = defaultdict(list)
    curves = defaultdict(list)
    sampled = {record.job.algo for record in records if record.outcome.gap_ci}
    for record in records:
        if record.job.seed is not None:
            name = tables.marked(record.job.algo, record.job.algo in sampled)
            name += f" ({record.row()['track']})"
            learners[name].append(record.outcome)
            curves[name].append([point for point in record.ranked_curve if point[1] is not None])
    pictures, ends = {}, records[0].outcome.ends
    if learners:
        with style.canvas(9, 4.8 + 0.25 * len(learners)) as figure:
            drawings = {algo: runs[0].drawing for algo, runs in learners.items()}
            references = {name: ranked(run) for name, run in classical.items()}
            draw_learning(figure, curves, references, drawings, ends, bounded=goal.bound is not None)
            pictures[f"The {measure} during training, one line a seed."] = _inline(figure)
    if learners and goal.bound:
        points = [point for record in records for point in record.points()]
        caption = (
            "Medians over seeds, in bands from the least to the most, against the optimum and the limits."
        )
        pictures[caption] = _inline(draw_benchmark(points, []))

    medians = {algo: sorted(runs, key=ranked)[len(runs) // 2] for algo, runs in learners.items()}
    told = {f"{name} ({MODEL})": run for name, run in classical.items()}
    shown = {name: run for name, run in (medians | told).items() if run.policy is not None}
    maps = maps_for(link, lam)
    if shown:
        with style.canvas(
            9, 0.9 + 2.6 * maps.stretch * -(-(len(shown) + maps.reference_panels) // 4)
        ) as figure:
            panels = [
                (f"{name}\n{measure} {gap_range(ranked(run), ends)}", policy_from_dict(run.policy))
                for name, run in shown.items()
            ]
            maps.draw(figure, panels)
            pictures["The final policies; for a learner, that of its median seed."] = _inline(figure)
    if not maps.has_frontier:
        return pictures
    try:
        with style.canvas(9, 4.2) as figure:
            draw_points(
                figure.subplots(), link.one_link(), learners, {name: [run] for name, run in classical.items()}
            )
            pictures["The final policies against the optimal trade-off."] = _inline(figure)
    except (InputError, SolverError) as error:
        note(f"the report lacks the frontier of {records[0].job.scenario}: {error}")
    return pictures


def _inline(figure: Figure) -> str:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, with its own fonts
        figure.savefig(image, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
