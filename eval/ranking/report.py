"""A benchmark's report: one HTML file that needs nothing beside it."""

import base64
import io
import math
import warnings
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from operator import attrgetter
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from delaypower.baselines.classical.by_name import CLASSICAL
from delaypower.baselines.policies.policy_files import policy_from_dict
from delaypower.baselines.policies.predictive import PredictivePolicy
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
from delaypower.eval.records.jobs import Record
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
    ranked = attrgetter("final.bounded_gap" if goal.bound else "final.gap")
    measure = "bounded gap" if goal.bound else "gap"
    classical = {each.job.algo: each.outcome for each in records if each.job.algo in CLASSICAL}
    sampled = {each.job.algo for each in records if each.outcome.final.gap_low is not None}
    learners = defaultdict(list)
    for job, outcome in ((each.job, each.outcome) for each in records if each.job.seed is not None):
        learners[f"{tables.marked(job.algo, job.algo in sampled)} ({outcome.track})"].append(outcome)
    pictures, ends = {}, records[0].outcome.ends
    if learners:
        with style.canvas(9, 4.8 + 0.25 * len(learners)) as figure:
            curves = {name: [run.curve for run in runs] for name, runs in learners.items()}
            references = {name: ranked(run) for name, run in classical.items()}
            draw_learning(figure, curves, references, ends, bounded=goal.bound is not None)
            pictures[f"The {measure} during training, one line a seed."] = _inline(figure)
    if learners and goal.bound:
        points = [point for record in records for point in record.points()]
        caption = (
            "Medians over seeds, in bands from the least to the most, against the optimum and the limits."
        )
        pictures[caption] = _inline(draw_benchmark(points, []))

    medians = {algo: sorted(runs, key=ranked)[len(runs) // 2] for algo, runs in learners.items()}
    told = {f"{name} ({MODEL})": run for name, run in classical.items()}
    panels = [
        (f"{name}\n{measure} {gap_range(ranked(run), ends)}", policy_from_dict(run.policy))
        for name, run in (medians | told).items()
        if run.policy is not None and run.policy.get("kind") != PredictivePolicy.kind
    ]
    maps = maps_for(goal.system, goal.lam)
    if panels:
        rows = math.ceil((len(panels) + maps.reference_panels) / 4)
        with style.canvas(9, 0.9 + 2.6 * maps.stretch * rows) as figure:
            maps.draw(figure, panels)
            pictures["The final policies; for a learner, that of its median seed."] = _inline(figure)
    if not maps.has_frontier:
        return pictures
    try:
        with style.canvas(9, 4.2) as figure:
            finals = {name: [run.final for run in runs] for name, runs in learners.items()}
            others = {name: [run.final] for name, run in classical.items()}
            draw_points(figure.subplots(), goal.system.one_link(), finals, others)
            pictures["The final policies against the optimal trade-off."] = _inline(figure)
    except (InputError, SolverError) as error:
        note(f"the report lacks the frontier of {records[0].job.scenario}: {error}")
    return pictures


def _inline(figure: Figure) -> str:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, with its own fonts
        style.laid_out(figure).savefig(image, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
