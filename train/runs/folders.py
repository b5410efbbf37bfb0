"""A run's folder, which opens without pickle."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import cloudpickle
import numpy as np

from delaypower.baselines.cell_solver.joint_chain import why_too_large
from delaypower.baselines.policies.policy_files import read_policy
from delaypower.common import files, limits, locks
from delaypower.common.errors import InputError
from delaypower.common.notices import warn
from delaypower.envs.model.cell import Cell
from delaypower.envs.model.joint_states import groups_of
from delaypower.envs.model.system import system_from_dict
from delaypower.eval.probing import models
from delaypower.eval.records.brackets import ends_for, read_ends, todays_ends
from delaypower.eval.records.curve import Checkpoint, write_curve
from delaypower.eval.records.run import Run
from delaypower.eval.records.store import check_no_way_out
from delaypower.eval.records.tracks import SCRIPTS

RUN_VERSION = 5
RECORD, POLICY, MODEL, CURVE, STATE = "run.json", "policy.json", "model.zip", "curve.csv", "state.npz"
CHECKPOINTS, PICKLED, STATISTICS = "checkpoints", "model.pkl", "vecnormalize.pkl"
_PLAIN = ("algo", "lam", "max_delay", "steps", "seed", "settings", "versions", "finished", "surveyed")
_PLAIN_SINCE_3 = ("agent", "needs_env", "max_loss", "track")


@contextmanager
def started(run: Run, out: files.PathLike) -> Iterator[None]:
    """Hold a folder for a new run. Its record is written at once, so that it can always be resumed."""
    folder = Path(out)
    run.link.to_dict()  # a link that cannot be saved is refused before anything is made
    _check_unused(folder)
    with locks.holding(folder):
        _check_unused(folder)
        check_no_way_out(folder, CHECKPOINTS)
        untrained = [folder / name for name in (POLICY, MODEL, STATISTICS, CURVE)]
        for leftover in [*(folder / CHECKPOINTS).glob("[0-9]" * 12 + ".*"), *untrained]:
            leftover.unlink(missing_ok=True)
        run.folder = folder
        _write_record(run, folder)
        yield


@contextmanager
def reopened(folder: files.PathLike) -> Iterator[Run]:
    """Hold a run's folder, and only then read it, since its last writer may have been adding to it."""
    _check_has_record(Path(folder))
    with locks.holding(Path(folder)):
        yield _read_run(Path(folder))


def _check_unused(folder: Path) -> None:
    """What a run leaves when it is killed before it has stored anything learned does not count."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"out: {folder} already exists and is not a folder; choose another")
    names = {path.name for path in locks.contents(folder)}
    if RECORD in names:
        with suppress(InputError):
            record = files.read_document(folder / RECORD, "run", RUN_VERSION)
            with files.blaming(folder / RECORD):
                if not record["finished"] and not any(row["steps"] for row in record["curve"]):
                    return
    elif (folder / CHECKPOINTS).is_dir():
        stored = locks.contents(folder / CHECKPOINTS)
        if not stored or (len(stored) == 1 and stored[0].match("[0-9]" * 12 + ".json")):
            names -= {CHECKPOINTS, POLICY, MODEL, CURVE} if stored else {CHECKPOINTS}
    if names:
        advice = ", or resume the run in it" if RECORD in names else ""
        raise InputError(f"out: {folder} already exists and is not an empty folder; choose another{advice}")


def _check_has_record(folder: Path) -> None:
    if not (folder / RECORD).is_file():
        advice = "; it stored nothing, so train into it again" if (folder / CHECKPOINTS).is_dir() else ""
        raise InputError(f"{folder}: is not a run folder: it has no {RECORD}{advice}")


def _checkpoint_file(folder: Path, steps: int, suffix: str) -> Path:
    return folder / CHECKPOINTS / f"{int(steps):012d}{suffix}"


def save_run(run: Run, folder: Path) -> None:
    """Store the newest checkpoint. The record is written after the files that it refers to."""
    last = run.curve[-1]
    if last.policy is not None:
        last.policy.save(_checkpoint_file(folder, last.steps, ".json"))
        last.policy.save(folder / POLICY)
    if last.chances is not None:
        with files.replacing(_checkpoint_file(folder, last.steps, ".npz")) as scratch:
            np.savez_compressed(scratch, chances=last.chances)
    write_curve(folder / CURVE, run.curve)
    _write_record(run, folder)
    if last.policy is None:  # an earlier checkpoint's must not pass for the final one
        (folder / POLICY).unlink(missing_ok=True)


def save_model(run: Run, folder: Path) -> None:
    """Stable-Baselines3's as its zip. Any other is pickled at the end, if no table stands for it."""
    try:
        if models.is_algorithm(run.model):
            with files.replacing(folder / MODEL) as scratch:
                run.model.save(scratch)
            if (statistics := models.normaliser_of(run.model)) is not None:
                with files.replacing(folder / STATISTICS) as scratch:
                    statistics.save(scratch)
        elif run.finished and run.curve[-1].policy is None:
            with files.replacing(folder / PICKLED) as scratch:
                scratch.write_bytes(cloudpickle.dumps(run.model))
    except OSError:
        raise
    except Exception as error:  # pickling can raise anything, and the scores still hold
        warn(f"the model could not be stored ({type(error).__name__}: {error})")


def _write_record(run: Run, folder: Path) -> None:
    record = {name: getattr(run, name) for name in _PLAIN + _PLAIN_SINCE_3}
    record |= {
        "link": run.link.to_dict(),
        "ends": run.ends,
        "curve": [checkpoint.row() for checkpoint in run.curve],
    }
    for key, part in (("policies", "policy"), ("chances", "chances")):
        record[key] = [each.steps for each in run.curve if getattr(each, part) is not None]
    files.write_document(folder / RECORD, "run", RUN_VERSION, record)


def load_run(folder: files.PathLike) -> Run:
    """Open a run folder: its settings, link, curve and the policy of every checkpoint.

    Example:
        >>> _ = dp.learn("pds", "paper", steps=2_000, out="my-run")
        >>> dp.load_run("my-run").algo
        'pds'
    """
    return checkpointed_run(Path(folder), convert_gaps=True)


def checkpointed_run(folder: Path, convert_gaps: bool = False) -> Run:
    """Converting an older run's gaps takes a bracket, which its policy alone can do without."""
    run = _read_run(folder, convert_gaps)
    if not run.curve:
        raise InputError(f"{folder}: the run has no checkpoint yet; wait for it, or resume it")
    return run


def _read_run(folder: Path, convert_gaps: bool = True) -> Run:
    _check_has_record(folder)
    record = files.read_document(folder / RECORD, "run", RUN_VERSION)
    with files.blaming(folder / RECORD):
        rows = record["curve"]
        if record["version"] == 1:
            record["surveyed"] = False
            record["settings"] |= {} if record["algo"] == "pds" else {"head": "plain"}
        if record["version"] < 3:
            record |= {"agent": False, "needs_env": False, "chances": [], "max_loss": None, "track": ""}
            record["policies"] = [row["steps"] for row in rows]
        is_bounded = record["max_delay"] is not None or record["max_loss"] is not None
        if record["version"] < 5 and is_bounded and (record["agent"] or record["algo"] in SCRIPTS):
            rows = [row | {"multiplier": None} for row in rows]  # it was the optimum's
        policies = {
            each: read_policy(_checkpoint_file(folder, each, ".json")).under(record)
            for each in record["policies"]
        }
        chances = {
            each: _read_arrays(_checkpoint_file(folder, each, ".npz"))["chances"]
            for each in record["chances"]
        }
        run = Run(
            **{name: record[name] for name in _PLAIN + _PLAIN_SINCE_3},
            link=system_from_dict(record["link"]),
            curve=[
                Checkpoint.from_row(row, policies.get(row["steps"]), chances.get(row["steps"]))
                for row in rows
            ],
            folder=folder,
            ends=read_ends(record.get("ends")),
        )
    if convert_gaps and not run.ends and run.curve and _was_unsolved(run, record["version"]):
        ends = todays_ends(run.link, run.lam, folder)
        run.curve, run.ends = [each.against(ends) for each in run.curve], ends_for(run.link, run.lam)
    return run


def _was_unsolved(run: Run, version: int) -> bool:
    """Before version 3, the solver did not count alike users together."""
    cell = run.link
    return isinstance(cell, Cell) and bool(why_too_large(cell, groups_of(cell) if version >= 3 else ()))


def _read_arrays(path: Path, advice: str = "") -> dict[str, np.ndarray]:
    files.check_file(path, limits.TRACE_BYTES)
    try:
        with np.load(path, allow_pickle=False) as stored:
            return dict(stored)
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: is damaged ({error}){advice}") from None
