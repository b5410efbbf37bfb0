"""The manual's results, which `bench` shows beside a user's agent. benchmarks/publish.py writes the file."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import Any

from delaypower.baselines.cell_solver.whittle_relaxation import whittle_relaxation
from delaypower.envs.model.system import as_system, system_from_dict
from delaypower.eval.ranking.ranks import OVERALL, Rank, Row, in_order, rank
from delaypower.eval.records.brackets import Ends, least_gap, rebased
from delaypower.eval.records.curve import slots_to
from delaypower.eval.records.store import Record, curve_rows
from delaypower.eval.records.tracks import ALGORITHMS, STOCK

FILE = Path(__file__).with_name("published.json")
UNSTORED = (
    "max_delay",
    "max_loss",
    "violation",
    "bounded_gap",
    "gap_low",
    "gap_high",
    "seconds",
    "online_gap",
    "slots_to_10pct",
    "slots_to_1pct",
    "curve",
    "curve_figures",
    "online_violation",
)


@cache
def published() -> dict[str, Any]:
    """Its `rows` each have an algorithm on a problem, with `runs`: for each figure, a list by seed.

    A row has a `budget` only if that was not the algorithm's default.
    """
    return json.loads(FILE.read_text("utf-8"))


def runs_of(entry: dict[str, Any]) -> list[Row]:
    """As rows of results.csv."""
    common = (
        dict.fromkeys(UNSTORED) | {"status": "ok", "overrun": False, "at_most": False, "lam": 0.0} | entry
    )
    runs = [
        dict(zip(entry["runs"], figures, strict=True))
        for figures in zip(*entry["runs"].values(), strict=True)
    ]
    ends: Any = entry.get("bracket_lower") and (entry["bracket_lower"], entry["bracket_upper"])
    return [
        common | {"sampled": "gap_low" in run} | run | {"least_gap": least_gap(run["gap"], ends)}
        for run in runs
    ]


def against(entry: dict[str, Any], ends: Ends) -> dict[str, Any]:
    """With its gaps measured against these ends. A row that names no bracket used Whittle's bound."""
    cell: Any = as_system(entry["scenario"])
    old, runs = (
        entry.get("bracket_lower") or whittle_relaxation(cell, entry["lam"]).bound,
        dict(entry["runs"]),
    )
    for name in runs.keys() & {"gap", "gap_low", "gap_high", "sampled_gap"}:
        runs[name] = [rebased(gap, old, ends[0]) for gap in runs[name]]
    if "curve" in runs:  # a classical scheduler has none
        runs["curve"] = [
            [(steps, rebased(gap, old, ends[0])) for steps, gap in each] for each in runs["curve"]
        ]
        for name, gap in (("slots_to_10pct", 0.1), ("slots_to_1pct", 0.01)):
            runs[name] = [slots_to(gap, each) for each in runs["curve"]]
    return entry | {"runs": runs, "at_most": True, "bracket_lower": ends[0], "bracket_upper": ends[1]}


def points_of(run: Row) -> list[Row]:
    """As rows of curves.csv."""
    return curve_rows(run, run["curve"] or (), run["curve_figures"])


def published_beside(records: Sequence[Record]) -> list[Rank]:
    rows = _rows_beside(records)
    # An overall row that lacked one of the folder's problems could not be compared with the others.
    is_whole = {(row["scenario"], row["aim"]) for row in rows} == {each.job.key[:2] for each in records}
    return [replace(row, published=True) for row in rank(rows) if is_whole or row.problem != (OVERALL, None)]


def published_curves(records: Sequence[Record]) -> list[Row]:
    """On each problem, the best on each track of the folder's agents, since more would crowd a picture."""
    tracks = {each.row()["track"] for each in records if "source" in each.job.recipe}
    rows = [row for row in _rows_beside(records) if row["track"] in tracks]
    best = {(*row.problem, row.track): row.algo for row in reversed(rank(rows))}
    drawn = (row for row in rows if best[row["scenario"], row["aim"], row["track"]] == row["algo"])
    return [point | {"published": True} for row in drawn for point in points_of(row)]


def _rows_beside(records: Sequence[Record]) -> list[Row]:
    """If there is an agent: our algorithms on the same problems, where the folder has no runs of theirs."""
    jobs = [each.job for each in records]
    agents = {job.key[:2]: job for job in jobs if "source" in job.recipe}
    brackets = {each.job.key[:2]: each.outcome.ends for each in records if each.outcome.ends}
    ran, rows = {job.key[:3] for job in jobs}, []
    for entry in published()["rows"]:
        problem = entry["scenario"], entry["aim"]
        is_wanted = (
            problem in agents
            and "budget" not in entry
            and entry["algo"] in (*ALGORITHMS, *STOCK)
            and (*problem, entry["algo"]) not in ran
        )
        if is_wanted and system_from_dict(agents[problem].link) == as_system(entry["scenario"]):
            rows += runs_of(against(entry, brackets[problem]) if problem in brackets else entry)
    return rows


def merged(ranking: Sequence[Rank], beside: Sequence[Rank]) -> list[Rank]:
    return [
        row
        for problem, own in groupby(ranking, lambda row: row.problem)
        for row in in_order([*own, *(each for each in beside if each.problem == problem)])
    ]
