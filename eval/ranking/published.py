"""The manual's results, which `bench` shows beside a user's agent. benchmarks/publish.py writes the file."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import Any

from delaypower.baselines.policies.stored import bounds_among
from delaypower.envs.model.system import as_system, system_from_dict
from delaypower.eval.ranking.ranks import OVERALL, Rank, in_order, rank
from delaypower.eval.records.curve import Checkpoint, Row, rows_of
from delaypower.eval.records.jobs import REFERENCES, Job, Outcome, Record

FILE = Path(__file__).with_name("published.json")


@cache
def published() -> dict[str, Any]:
    """Its `rows` each have an algorithm on a problem, with `runs`: for each figure, a list by seed.

    A row has a `budget` only if that was not the algorithm's default.
    """
    return json.loads(FILE.read_text("utf-8"))


def records_of(entry: dict[str, Any]) -> list[Record]:
    scenario, lam, algo = entry["scenario"], entry.get("lam", 0.0), entry["algo"]
    ends = entry.get("bracket_lower") and (entry["bracket_lower"], entry["bracket_upper"])
    records = []
    for run in rows_of(entry["runs"]):
        job = Job(scenario, {}, lam, algo, run.get("seed"), {}, **bounds_among(entry))
        curve = [Checkpoint.from_some(row, ends) for row in rows_of(run.get("curve", {}))]
        final, least_spend = Checkpoint.from_some(run, ends), run.get("optimal_spend")
        records.append(Record(job, Outcome(None, final, curve, entry["track"], ends, least_spend)))
    return records


def published_beside(records: Sequence[Record]) -> list[Rank]:
    beside = _beside(records)
    # An overall row that lacked one of the folder's problems could not be compared with the others.
    is_whole = {each.job.key[:2] for each in beside} == {each.job.key[:2] for each in records}
    ranking = rank([each.row() for each in beside])
    return [replace(row, published=True) for row in ranking if is_whole or row.problem != (OVERALL, None)]


def published_curves(records: Sequence[Record]) -> list[Row]:
    """On each problem, the best on each track of the folder's agents, since more would crowd a picture."""
    tracks = {each.outcome.track for each in records if "source" in each.job.recipe}
    beside = [each for each in _beside(records) if each.outcome.track in tracks]
    best = {(*row.problem, row.track): row.algo for row in reversed(rank([each.row() for each in beside]))}
    drawn = (each for each in beside if best[*each.job.key[:2], each.outcome.track] == each.job.algo)
    return [point | {"published": True} for each in drawn for point in each.points()]


def _beside(records: Sequence[Record]) -> list[Record]:
    """If there is an agent: our algorithms on the same problems, where the folder has no runs of theirs."""
    agents = {each.job.key[:2]: each.job for each in records if "source" in each.job.recipe}
    brackets = {each.job.key[:2]: each.outcome.ends for each in records if each.outcome.ends}
    ran, beside = {each.job.key[:3] for each in records}, []
    for entry in published()["rows"]:
        problem = entry["scenario"], entry["aim"]
        is_wanted = (
            problem in agents
            and "budget" not in entry
            and entry["algo"] not in REFERENCES
            and (*problem, entry["algo"]) not in ran
        )
        if is_wanted and system_from_dict(agents[problem].link) == as_system(entry["scenario"]):
            beside += records_of(entry)
    # On real fading, gaps are on the very gains that were played, so they do not depend on the bracket.
    brackets = {
        key: ends
        for key, ends in brackets.items()
        if key in agents and not system_from_dict(agents[key].link).why_bracketed
    }
    return [each.against(ends) if (ends := brackets.get(each.job.key[:2])) else each for each in beside]


def merged(ranking: Sequence[Rank], beside: Sequence[Rank]) -> list[Rank]:
    return [
        row
        for problem, own in groupby(ranking, lambda row: row.problem)
        for row in in_order([*own, *(each for each in beside if each.problem == problem)])
    ]
