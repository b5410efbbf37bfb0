"""A run's folder, which opens without pickle."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from delaypower.baselines.policies.policy_files import read_policy
from delaypower.common import files, locks
from delaypower.common.errors import InputError
from delaypower.envs.model.cell import system_from_dict
from delaypower.train.learners.learner import State
from delaypower.train.runs.curve import Checkpoint, write_curve
from delaypower.train.runs.run import Run

RUN_VERSION = 2
RECORD, POLICY, MODEL, CURVE, STATE = "run.json", "policy.json", "model.zip", "curve.csv", "state.npz"
CHECKPOINTS = "checkpoints"
_PLAIN = ("algo", "lam", "max_delay", "steps", "seed", "settings", "versions", "finished", "surveyed")


@contextmanager
def started(run: Run, out: files.PathLike) -> Iterator[None]:
    """Hold a folder for a new run. Its record is written at once, so that it can always be resumed."""
    folder = Path(out)
    run.link.to_dict()  # a link that cannot be saved is refused before anything is made
    _check_unused(folder)
    with locks.holding(folder):
        _check_unused(folder)
        for leftover in [*(folder / CHECKPOINTS).glob("*.json"), folder / POLICY, folder / MODEL]:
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
    """What a run leaves when it is killed before its first checkpoint is whole does not count."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"out: {folder} already exists and is not a folder; choose another")
    names = {path.name for path in locks.contents(folder)}
    if RECORD in names:
        with suppress(InputError):
            if files.read_document(folder / RECORD, "run", RUN_VERSION).get("curve") == []:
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


def _checkpoint_file(folder: Path, steps: int) -> Path:
    return folder / CHECKPOINTS / f"{int(steps):012d}.json"


def save_run(run: Run, folder: Path) -> None:
    """Store the newest checkpoint. The record is written after the files that it refers to."""
    run.policy.save(_checkpoint_file(folder, run.curve[-1].steps))
    run.policy.save(folder / POLICY)
    write_curve(folder / CURVE, run.curve)
    _write_record(run, folder)


def _write_record(run: Run, folder: Path) -> None:
    record = {name: getattr(run, name) for name in _PLAIN}
    record |= {"link": run.link.to_dict(), "curve": [checkpoint.row() for checkpoint in run.curve]}
    files.write_document(folder / RECORD, "run", RUN_VERSION, record)


def load_run(folder: files.PathLike) -> Run:
    """Open a run folder: its settings, link, curve and the policy of every checkpoint."""
    run = _read_run(Path(folder))
    if not run.curve:
        raise InputError(f"{folder}: the run has no checkpoint yet; wait for it, or resume it")
    return run


def _read_run(folder: Path) -> Run:
    _check_has_record(folder)
    record = files.read_document(folder / RECORD, "run", RUN_VERSION)
    with files.blaming(folder / RECORD):
        rows = record["curve"]
        if record["version"] == 1:
            record["surveyed"] = False
            record["settings"] |= {} if record["algo"] == "pds" else {"head": "plain"}
        return Run(
            **{name: record[name] for name in _PLAIN},
            link=system_from_dict(record["link"]),
            curve=[
                Checkpoint.from_row(row, read_policy(_checkpoint_file(folder, row["steps"]))) for row in rows
            ],
            folder=folder,
        )


def save_state(folder: Path, state: State) -> None:
    with files.replacing(folder / STATE) as scratch:
        np.savez(scratch, **state)  # type: ignore[arg-type]


def load_state(folder: Path) -> State | None:
    if not (folder / STATE).exists():
        return None
    try:
        with np.load(folder / STATE, allow_pickle=False) as stored:
            return dict(stored)
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{folder / STATE}: is damaged ({error}); delete it to repeat the run") from None
