"""A benchmark's folder: one file a run, written as soon as the run ends."""

import hashlib
import json
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields, replace
from itertools import groupby
from pathlib import Path
from typing import Any

from delaypower.baselines.cell_solver.whittle_relaxation import whittle_relaxation
from delaypower.common import files, locks
from delaypower.common.errors import InputError
from delaypower.common.notices import note
from delaypower.envs.model.system import system_from_dict
from delaypower.eval.records.brackets import least_gap, read_ends, todays_ends
from delaypower.eval.records.curve import CURVE_FIGURES, slots_to
from delaypower.eval.records.jobs import Job, Outcome
from delaypower.eval.records.tracks import TRACKS, overruns

BENCHMARK_VERSION = 5
MARKER, RUNS, SUPERSEDED = "benchmark.json", "runs", "superseded"
MODELS = ("model.zip", "model.pkl")
_STORED = [each.name for each in fields(Job) if each.repr]
_IN_EVERY_VERSION = (
    *("scenario", "link", "lam", "algo", "seed", "recipe", "error", "gap", "power", "delay", "loss"),
    *("steps", "seconds", "curve", "policy", "versions", "traceback"),
)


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
        lower, upper = self.outcome.ends or (None, None)
        doubts = " | ".join(self.outcome.warnings) or None
        final = [rest for steps, *rest in self.outcome.drawing if steps == self.outcome.steps]
        sampled_gap, randomness = final[0] if final else (None, None)
        return row | {
            "sampled": low is not None,
            "gap_low": low,
            "gap_high": high,
            "warnings": doubts,
            "at_most": self.outcome.at_most,
            "sampled_gap": sampled_gap,
            "randomness": randomness,
            "track": self.outcome.track or self.job.usual_track,
            "budget": (budget := self.job.recipe.get("steps")),
            "overrun": overruns(self.outcome.steps, budget),
            "max_delay": self.job.max_delay,
            "max_loss": self.job.max_loss,
            "violation": self.outcome.violation,
            "bounded_gap": self.outcome.bounded_gap,
            "online_gap": self.outcome.online_gap,
            "slots_to_10pct": slots_to(0.1, self.ranked_curve),
            "slots_to_1pct": slots_to(0.01, self.ranked_curve),
            "policy": self.policy_file,
            "spend": self.outcome.spend,
            "optimal_spend": self.outcome.optimal_spend,
            "online_violation": self.outcome.online_violation,
            "least_gap": self.outcome.least_gap,
            "bracket_lower": lower,
            "bracket_upper": upper,
        }

    def points(self) -> list[dict[str, Any]]:
        return curve_rows(self.row(), self.outcome.curve, self.outcome.curve_figures)

    @property
    def ranked_curve(self) -> list[tuple[int, Any]]:
        """The gap or, under a bound, the bounded gap, of which versions before 5 kept only the last."""
        curve = self.outcome.curve
        if not self.job.bounds:
            return curve
        gaps = self.outcome.curve_figures.get("bounded_gap") or _only_last(self.outcome.bounded_gap, curve)
        return [(steps, gap) for (steps, _), gap in zip(curve, gaps, strict=False)]

    @property
    def policy_file(self) -> str | None:
        """What `load_policy` opens, from the benchmark's folder."""
        own = _file(Path(), self.job)
        if self.outcome.policy is not None:
            return own.as_posix()
        return self.outcome.model and (own.with_suffix("") / self.outcome.model).as_posix()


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
            files.write_document(folder / MARKER, "benchmark", BENCHMARK_VERSION, {})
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
    """The stored `source` names the place only if it is a fingerprint, and so cannot be a path."""
    source = str(job.recipe.get("source"))
    is_fingerprint = re.fullmatch("[0-9a-f]{1,64}", source)
    aside = superseded / (source if is_fingerprint else _digest([job.link, job.recipe]))
    aside.mkdir(parents=True, exist_ok=True)
    for path in filter(Path.exists, (file, file.with_suffix(""))):
        shutil.rmtree(aside / path.name, ignore_errors=True)
        path.replace(aside / path.name)


def _outdated(stored: Sequence[Job], jobs: Sequence[Job]) -> dict[Any, str]:
    """The keys of the stored runs that make way for these jobs, each with its cause."""
    causes: dict[Any, str] = {}
    for name, settings in (("scenario", "link"), ("entrant", "recipe")):
        asked = {getattr(job, name): getattr(job, settings) for job in jobs}
        for called, wanted in asked.items():
            namesakes = [job for job in stored if getattr(job, name) == called]
            others = [job for job in namesakes if getattr(job, settings) != wanted]
            if len({_digest(getattr(job, settings)) for job in namesakes}) > 1:
                cause = f"{called} was stored with several settings, so its runs with other ones"
                causes |= {job.key: cause for job in others}
            elif "band_lambda" in wanted.get("settings", ()):  # version 2's PPO did not count its replays
                cause = f"{called} has changed since release 0.2, so its earlier runs"
                older = [
                    job
                    for job in others
                    if {"head", "band_lambda"} & job.recipe["settings"].keys() == {"head"}
                ]
                causes |= {job.key: cause for job in older}
            elif "tuned" in wanted:
                cause = f"{called} is now tuned to keep the limits, so its earlier runs"
                causes |= {job.key: cause for job in others}
            elif "source" in wanted:
                cause = f"{called} has changed, so its earlier runs"
                causes |= {job.key: cause for job in others if job.recipe.get("source") != wanted["source"]}
    return causes


def write_record(folder: Path, record: Record) -> None:
    job = {name: getattr(record.job, name) for name in _STORED}
    body: Any = job | asdict(record.outcome) | {"command": record.command}
    for name, content in (body.pop("files") or {}).items():
        with files.replacing(_file(folder, record.job).with_suffix("") / name) as scratch:
            scratch.write_bytes(content)
    files.write_document(_file(folder, record.job), "benchmark-run", BENCHMARK_VERSION, body)


def read_records(folder: Path) -> list[Record]:
    records = sorted(_read(folder).values(), key=lambda each: _order(each.job))
    advice = "to mend it, run bench there again with the settings to keep"
    _check_unmixed([each.job for each in records if not each.outcome.error], f"{folder}: holds", advice)
    problems = groupby(records, lambda each: each.job.key[:2])
    return [each for _, own in problems for each in _on_one_yardstick(list(own))]


def _on_one_yardstick(records: list[Record]) -> list[Record]:
    """One problem's runs against one bracket, though they come from older releases or other folders."""
    if not (loose := [each for each in records if each.outcome.at_most]):
        return records
    job, stored = loose[0].job, [each.outcome.ends for each in loose if each.outcome.ends]
    cell: Any = system_from_dict(job.link)
    ends = min(stored) if stored else todays_ends(cell, job.lam, job.scenario)

    def moved(outcome: Outcome) -> Outcome:
        old = outcome.ends[0] if outcome.ends else whittle_relaxation(cell, job.lam).bound
        return outcome.against(old, ends)

    return [replace(each, outcome=moved(each.outcome)) if each.outcome.at_most else each for each in records]


def _read(folder: Path) -> dict[Path, Record]:
    if not (folder / MARKER).is_file():
        raise InputError(f"{folder}: is not a benchmark folder: it has no {MARKER}")
    files.read_document(folder / MARKER, "benchmark", BENCHMARK_VERSION)
    return {file: read_record(file) for file in sorted((folder / RUNS).glob("[!.]*.json"))}


def read_record(path: Path) -> Record:
    stored = files.read_document(path, "benchmark-run", BENCHMARK_VERSION)
    with files.blaming(path):
        for key, known in (("model", MODELS), ("track", TRACKS)):
            if stored.get(key) not in (None, *known):
                raise InputError(f"{key}: must be one of {', '.join(known)}, not {stored[key]!r:.60}")

        def known_of(names: Iterable[str]) -> dict[str, Any]:
            return {name: stored[name] for name in names if name in stored or name in _IN_EVERY_VERSION}

        stored["ends"] = read_ends(stored.get("ends"))
        outcome = Outcome(**known_of(each.name for each in fields(Outcome)))
        return Record(Job(**known_of(_STORED)), outcome, stored["command"])


def is_record(path: Path) -> bool:
    return path.is_file() and path.parent.name == RUNS and (path.parent.parent / MARKER).is_file()


def curve_rows(
    row: dict[str, Any], curve: Sequence[tuple[int, float]], figures: dict[str, list[Any]] | None
) -> list[dict[str, Any]]:
    """The rows of curves.csv for one of results.csv. Without `figures`, only the last point has any."""
    run = {name: row[name] for name in ("scenario", "lam", "algo", "seed", "track", "max_delay", "max_loss")}
    figures = figures or {name: _only_last(row.get(name), curve) for name in CURVE_FIGURES}
    ends: Any = row.get("bracket_lower") and (row["bracket_lower"], row["bracket_upper"])
    return [
        run
        | {"steps": steps, "gap": gap, "least_gap": least_gap(gap, ends)}
        | {"optimal_spend": row.get("optimal_spend")}
        | dict(zip(figures, others, strict=True))
        for (steps, gap), *others in zip(curve, *figures.values(), strict=False)
    ]


def _only_last(figure: float | None, curve: Sequence[Any]) -> list[float | None]:
    return [*[None] * (len(curve) - 1), figure]


def _order(job: Job) -> tuple[Any, ...]:
    """`random-2` comes before `random-10`, and a scenario's multipliers before its bounds."""
    name = re.sub(r"^(random-\D*)(\d+)$", lambda found: found[1] + found[2].zfill(18), job.scenario)
    return name, isinstance(job.aim, str), job.aim, job.algo, job.seed or 0


def _check_unmixed(jobs: Sequence[Job], before: str, advice: str) -> None:
    links: dict[str, Any] = {}
    recipes: dict[str, Any] = {}
    for job in jobs:
        for name, seen, value in ((job.scenario, links, job.link), (job.entrant, recipes, job.recipe)):
            earlier = seen.setdefault(name, value)
            differing = sorted(
                key for key in earlier.keys() | value.keys() if earlier.get(key) != value.get(key)
            )
            if differing:
                raise InputError(f"{before} runs of {name!r} with different {', '.join(differing)}; {advice}")


def _file(folder: Path, job: Job) -> Path:
    """Named by a digest, since users' names need not be valid file names."""
    return folder / RUNS / f"{_digest(job.key)}.json"


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]
