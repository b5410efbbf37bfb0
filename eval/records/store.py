"""A benchmark's folder: one file a run, written as soon as the run ends."""

import hashlib
import json
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from itertools import groupby, product
from pathlib import Path
from typing import Any

from delaypower.common import files, locks
from delaypower.common.errors import InputError
from delaypower.common.notices import note
from delaypower.envs.model.system import system_from_dict
from delaypower.eval.migrations import read_upgraded
from delaypower.eval.migrations.benchmarks import STEPS
from delaypower.eval.records.brackets import common_ends, read_ends
from delaypower.eval.records.curve import FIGURES, Checkpoint, by_figure, rows_of
from delaypower.eval.records.jobs import Job, Outcome, Record
from delaypower.eval.records.tracks import MODEL, TRACKS

VERSION = max(STEPS)
MARKER, RUNS, SUPERSEDED = "benchmark.json", "runs", "superseded"
MODELS = ("network.json", "model.zip", "model.pkl")  # in order of preference
_SETTINGS_BY_NAME = {"scenario": "link", "entrant": "recipe"}  # in a folder, a name stands for one thing
_OF_JOB, _OF_OUTCOME = ([each.name for each in fields(kind) if each.repr] for kind in (Job, Outcome))


@contextmanager
def claimed(folder: Path, jobs: Sequence[Job]) -> Iterator[list[Job]]:
    """Hold the folder, and give the jobs that it still lacks.

    Refuses if the same names stand for other settings there.
    """
    if not (folder / MARKER).exists() and (folder.is_file() or locks.contents(folder)):
        raise InputError(f"out: {folder} already exists and holds no benchmark; choose a new or empty folder")
    check_no_way_out(folder, RUNS, SUPERSEDED)
    with locks.holding(folder):
        if not (folder / MARKER).exists():
            files.write_document(folder / MARKER, "benchmark", VERSION, {})
        records = _read(folder)
        ended = [each.job for each in records.values() if not each.outcome.error]
        outdated = _outdated(ended, jobs)
        finished = [job for job in ended if job.key not in outdated]
        _check_unmixed([*finished, *jobs], f"out: {folder} holds", "use another folder")
        for cause in sorted(set(outdated.values())):
            note(f"{cause} move to {folder / SUPERSEDED}")
        for file, record in records.items():
            if record.job.key in outdated:
                _set_aside(file, record.job, folder / SUPERSEDED)
        done = {job.key for job in finished}
        yield [job for job in jobs if job.key not in done]


def check_no_way_out(folder: Path, *subfolders: str) -> None:
    """A folder from someone else's archive may hold links. Files are replaced, not written through."""
    for name in subfolders:
        for path in (folder / name, *(folder / name).glob("*")):
            if path.is_dir() and not path.resolve().is_relative_to(folder.resolve()):
                raise InputError(f"{path}: is a link that leads out of {folder}; put a copy in its place")


def _set_aside(file: Path, job: Job, superseded: Path) -> None:
    aside = superseded / _digest([job.link, job.recipe])
    aside.mkdir(parents=True, exist_ok=True)
    for path in filter(Path.exists, (file, file.with_suffix(""))):
        shutil.rmtree(aside / path.name, ignore_errors=True)
        path.replace(aside / path.name)


def _outdated(stored: Sequence[Job], jobs: Sequence[Job]) -> dict[Any, str]:
    """The keys of the stored runs that make way for these jobs, each with its cause."""
    causes: dict[Any, str] = {}
    for name, settings in _SETTINGS_BY_NAME.items():
        for called, wanted in {getattr(job, name): getattr(job, settings) for job in jobs}.items():
            namesakes = {job.key: getattr(job, settings) for job in stored if getattr(job, name) == called}
            if len(set(map(_digest, namesakes.values()))) > 1:
                cause = f"{called} was stored with several settings, so its runs with other ones"
                causes |= {key: cause for key, each in namesakes.items() if each != wanted}
            elif name == "entrant":
                cause = f"{called} has changed, so its earlier runs"
                causes |= {key: cause for key, own in namesakes.items() if _edition(own) != _edition(wanted)}
    return causes


def _edition(recipe: dict[str, Any]) -> tuple[Any, ...]:
    """What no argument changes: an agent's code, and which settings an algorithm has."""
    return recipe.get("source"), recipe.keys(), set(recipe.get("settings", ()))


def write_record(folder: Path, record: Record) -> None:
    job, outcome, file = record.job, record.outcome, _file(folder, record.job)
    for name, content in outcome.files.items():
        with files.replacing(file.with_suffix("") / name) as scratch:
            scratch.write_bytes(content)
    body = {name: getattr(job, name) for name in _OF_JOB}
    body |= {name: getattr(outcome, name) for name in _OF_OUTCOME}
    body |= {"final": {name: getattr(outcome.final, name) for name in FIGURES}}
    body |= {"curve": by_figure(outcome.curve), "track": MODEL if job.seed is None else outcome.track}
    files.write_document(file, "benchmark-run", VERSION, body | {"command": record.command})


def read_records(folder: Path) -> list[Record]:
    records = sorted(_read(folder).values(), key=lambda each: _order(each.job))
    advice = "to mend it, run bench there again with the settings to keep"
    _check_unmixed([each.job for each in records if not each.outcome.error], f"{folder}: holds", advice)
    problems = groupby(records, lambda each: each.job.key[:2])
    return [each for _, own in problems for each in _on_one_yardstick(list(own))]


def _on_one_yardstick(records: list[Record]) -> list[Record]:
    """One problem's runs against one bracket, though they may come from other folders."""
    if not (stored := [each.outcome.ends for each in records if each.outcome.ends]):
        return records
    job = records[0].job
    ends = common_ends(system_from_dict(job.link), job.lam, stored, job.scenario)
    return [each.against(ends) for each in records]


def _read(folder: Path) -> dict[Path, Record]:
    if not (folder / MARKER).is_file():
        raise InputError(f"{folder}: is not a benchmark folder: it has no {MARKER}")
    files.read_document(folder / MARKER, "benchmark", VERSION)
    return {file: read_record(file) for file in sorted((folder / RUNS).glob("[!.]*.json"))}


def read_record(path: Path) -> Record:
    stored = read_upgraded(path, "benchmark-run", STEPS)
    with files.blaming(path):
        for key, known in (("model", MODELS), ("track", TRACKS)):
            if stored[key] not in known and (key, stored[key]) != ("model", None):
                raise InputError(f"{key}: must be one of {', '.join(known)}, not {stored[key]!r:.60}")
        ends = stored["ends"] = read_ends(stored["ends"])
        stored["final"] = Checkpoint.from_some(stored["final"], ends)
        stored["curve"] = [Checkpoint.from_some(row, ends) for row in rows_of(dict(stored["curve"]))]
        job = Job(**{name: stored[name] for name in _OF_JOB})
        outcome, own = Outcome(**{name: stored[name] for name in _OF_OUTCOME}), _file(Path(), job)
        policy_file = own if outcome.policy else outcome.model and own.with_suffix("") / outcome.model
        return Record(job, outcome, stored["command"], policy_file.as_posix() if policy_file else None)


def is_record(path: Path) -> bool:
    return path.is_file() and path.parent.name == RUNS and (path.parent.parent / MARKER).is_file()


def _order(job: Job) -> tuple[Any, ...]:
    """`random-2` comes before `random-10`, and a scenario's multipliers before its bounds."""
    name = re.sub(r"^(random-\D*)(\d+)$", lambda found: found[1] + found[2].zfill(18), job.scenario)
    return name, isinstance(job.aim, str), job.aim, job.algo, job.seed or 0


def _check_unmixed(jobs: Sequence[Job], before: str, advice: str) -> None:
    seen: dict[Any, Any] = {}
    for job, (name, settings) in product(jobs, _SETTINGS_BY_NAME.items()):
        called, own = getattr(job, name), getattr(job, settings)
        earlier = seen.setdefault((name, called), own)
        if differing := sorted(key for key in earlier | own if earlier.get(key) != own.get(key)):
            raise InputError(f"{before} runs of {called!r} with different {', '.join(differing)}; {advice}")


def _file(folder: Path, job: Job) -> Path:
    """Named by a digest, since users' names need not be valid file names."""
    return folder / RUNS / f"{_digest(job.key)}.json"


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]
