"""A benchmark's folder: one file a run, written as soon as the run ends."""

import hashlib
import json
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from delaypower.common import files
from delaypower.common.errors import InputError
from delaypower.eval.benchmark.jobs import Job, Outcome

BENCHMARK_VERSION = 2
MARKER, RUNS, SUPERSEDED = "benchmark.json", "runs", "superseded"


@dataclass(frozen=True)
class Record:
    job: Job
    outcome: Outcome
    command: str = field(repr=False)

    def row(self) -> dict[str, Any]:
        row = {name: getattr(self.job, name) for name in ("scenario", "lam", "algo", "seed")}
        row["status"] = "failed" if self.outcome.error else "ok"
        measures = ("gap", "power", "delay", "loss", "steps", "seconds", "error")
        row |= {name: getattr(self.outcome, name) for name in measures}
        low, high = self.outcome.gap_ci or (None, None)
        doubts = " | ".join(self.outcome.warnings) or None
        return row | {"sampled": low is not None, "gap_low": low, "gap_high": high, "warnings": doubts}


def claim(folder: Path, jobs: Sequence[Job]) -> list[Job]:
    """The jobs that the folder still lacks. Refuses if the same names stand for other settings there."""
    if not (folder / MARKER).exists():
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(
                f"out: {folder} already exists and holds no benchmark; choose a new or empty folder"
            )
        files.write_document(folder / MARKER, "benchmark", BENCHMARK_VERSION, {})
    records = read_records(folder)
    sources = {job.algo: job.recipe["source"] for job in jobs if job.agent}

    def is_edited(job: Job) -> bool:
        return job.algo in sources and job.recipe.get("source") != sources[job.algo]

    edited = [each for each in records if is_edited(each.job)]
    finished = [each.job for each in records if not is_edited(each.job) and not each.outcome.error]
    _check_unmixed([*finished, *jobs], f"out: {folder} holds", "use another folder")
    for algo in sorted({each.job.algo for each in edited if not each.outcome.error}):
        warnings.warn(f"{algo} has changed, so its earlier runs move to {folder / SUPERSEDED}", stacklevel=2)
    for record in edited:
        aside = folder / SUPERSEDED / str(record.job.recipe.get("source"))
        aside.mkdir(parents=True, exist_ok=True)
        _file(folder, record.job).replace(aside / _file(folder, record.job).name)
    done = {job.key for job in finished}
    return [job for job in jobs if job.key not in done]


def write_record(folder: Path, record: Record) -> None:
    job = asdict(record.job)
    del job["agent"]
    body = job | asdict(record.outcome) | {"command": record.command}
    files.write_document(_file(folder, record.job), "benchmark-run", BENCHMARK_VERSION, body)


def read_records(folder: Path) -> list[Record]:
    if not (folder / MARKER).is_file():
        raise InputError(f"{folder}: is not a benchmark folder: it has no {MARKER}")
    files.read_document(folder / MARKER, "benchmark", BENCHMARK_VERSION)
    records = []
    for path in sorted((folder / RUNS).glob("[!.]*.json")):
        stored = files.read_document(path, "benchmark-run", BENCHMARK_VERSION)
        if stored["version"] == 1:
            stored |= {"gap_ci": None, "warnings": []}
        with files.blaming(path):
            job = Job(**{each.name: stored[each.name] for each in fields(Job) if each.name != "agent"})
            outcome = Outcome(**{each.name: stored[each.name] for each in fields(Outcome)})
            records.append(Record(job, outcome, stored["command"]))
    _check_unmixed(
        [each.job for each in records if not each.outcome.error], f"{folder}: holds", "they cannot be ranked"
    )
    return sorted(records, key=lambda each: (*each.job.key[:3], each.job.seed or 0))


def _check_unmixed(jobs: Sequence[Job], before: str, advice: str) -> None:
    links: dict[str, Any] = {}
    recipes: dict[str, Any] = {}
    for job in jobs:
        for name, seen, value in ((job.scenario, links, job.link), (job.algo, recipes, job.recipe)):
            earlier = seen.setdefault(name, value)
            differing = sorted(
                key for key in earlier.keys() | value.keys() if earlier.get(key) != value.get(key)
            )
            if differing:
                raise InputError(f"{before} runs of {name!r} with different {', '.join(differing)}; {advice}")


def _file(folder: Path, job: Job) -> Path:
    """Named by a digest, since users' names need not be valid file names."""
    return folder / RUNS / f"{hashlib.sha256(json.dumps(job.key).encode()).hexdigest()[:20]}.json"
