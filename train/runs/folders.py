"""A run's folder, which opens without pickle."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

import cloudpickle
import numpy as np

from delaypower.baselines.policies.policy_files import read_policy
from delaypower.baselines.policies.stored import POLICY_VERSION
from delaypower.common import files, limits, locks
from delaypower.common.errors import InputError
from delaypower.common.notices import warn
from delaypower.envs.model.system import system_from_dict
from delaypower.eval.migrations import read_upgraded
from delaypower.eval.migrations.runs import STEPS
from delaypower.eval.probing import models
from delaypower.eval.records.brackets import common_ends, read_ends
from delaypower.eval.records.curve import Checkpoint, write_curve
from delaypower.eval.records.run import Run
from delaypower.eval.records.store import check_no_way_out
from delaypower.train.runs.network_files import description_of, read_network

VERSION = max(STEPS)
RECORD, POLICY, MODEL, CURVE = "run.json", "policy.json", "model.zip", "curve.csv"
CHECKPOINTS, NETWORK, PICKLED, STATISTICS = "checkpoints", "network.json", "model.pkl", "vecnormalize.pkl"
_PLAIN = (
    *("algo", "lam", "max_delay", "max_loss", "steps", "seed", "settings", "versions", "finished"),
    *("agent", "needs_env", "track"),
)


@contextmanager
def started(run: Run, out: files.PathLike) -> Iterator[None]:
    """Hold a folder for a new run. Its record is written at once, so that it can always be resumed."""
    folder = Path(out)
    run.link.to_dict()  # a link that cannot be saved is refused before anything is made
    _check_unused(folder)
    with locks.holding(folder):
        _check_unused(folder)
        check_no_way_out(folder, CHECKPOINTS)
        untrained = [folder / name for name in (POLICY, NETWORK, MODEL, STATISTICS, CURVE)]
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
        yield _on_a_bracket(_read_run(Path(folder)))


def _check_unused(folder: Path) -> None:
    """What a run leaves when it is killed before it has stored anything learned does not count."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"out: {folder} already exists and is not a folder; choose another")
    names = {path.name for path in locks.contents(folder)}
    if RECORD in names:
        with suppress(InputError):
            record = files.read_document(folder / RECORD, "run", VERSION)
            with files.blaming(folder / RECORD):
                if not record["finished"] and not any(row["steps"] for row in record["curve"]):
                    return
    if names:
        advice = ", or resume the run in it" if RECORD in names else ""
        raise InputError(f"out: {folder} already exists and is not an empty folder; choose another{advice}")


def _check_has_record(folder: Path) -> None:
    if not (folder / RECORD).is_file():
        raise InputError(f"{folder}: is not a run folder: it has no {RECORD}")


def _checkpoint_file(folder: Path, steps: int, suffix: str) -> Path:
    return folder / CHECKPOINTS / f"{int(steps):012d}{suffix}"


def save_run(run: Run, folder: Path, stored: int = 0) -> None:
    """Store the checkpoints after the first `stored`. The record is written after the files that it names."""
    for each in run.curve[stored:]:
        if each.policy is not None:
            each.policy.save(_checkpoint_file(folder, each.steps, ".json"))
        if each.chances is not None:
            with files.replacing(_checkpoint_file(folder, each.steps, ".npz")) as scratch:
                np.savez_compressed(scratch, chances=each.chances)
    if (last := run.curve[-1]).policy is not None:
        last.policy.save(folder / POLICY)
    write_curve(folder / CURVE, run.curve)
    _write_record(run, folder)
    if last.policy is None:  # an earlier checkpoint's must not pass for the final one
        (folder / POLICY).unlink(missing_ok=True)


def save_model(run: Run, folder: Path) -> None:
    """Ours as data and Stable-Baselines3's as its zip. Any other is pickled, if no table stands for it."""
    is_needed = run.curve[-1].policy is None
    if described := (run.finished or is_needed) and description_of(run):
        files.write_document(folder / NETWORK, "policy", POLICY_VERSION, described)
    else:  # an earlier checkpoint's must not pass for the final one
        (folder / NETWORK).unlink(missing_ok=True)
    try:
        if models.is_algorithm(run.model):
            with files.replacing(folder / MODEL) as scratch:
                run.model.save(scratch)
            if (statistics := models.normaliser_of(run.model)) is not None:
                with files.replacing(folder / STATISTICS) as scratch:
                    statistics.save(scratch)
        elif run.finished and is_needed and not described:
            with files.replacing(folder / PICKLED) as scratch:
                scratch.write_bytes(cloudpickle.dumps(run.model))
    except OSError:
        raise
    except Exception as error:  # pickling can raise anything, and the scores still hold
        warn(f"the model could not be stored ({type(error).__name__}: {error})")


def _write_record(run: Run, folder: Path) -> None:
    record = {name: getattr(run, name) for name in (*_PLAIN, "ends")}
    record |= {"link": run.link.to_dict(), "curve": [checkpoint.row() for checkpoint in run.curve]}
    for key, part in (("policies", "policy"), ("chances", "chances")):
        record[key] = [each.steps for each in run.curve if getattr(each, part) is not None]
    files.write_document(folder / RECORD, "run", VERSION, record)


def load_run(folder: files.PathLike) -> Run:
    """Open a run folder: its settings, link, curve and the policy of every checkpoint.

    Example:
        >>> _ = dp.learn("pds", "paper", steps=2_000, out="my-run")
        >>> dp.load_run("my-run").algo
        'pds'
    """
    run = _on_a_bracket(checkpointed_run(Path(folder)))
    if run.policy is None and Path(folder, NETWORK).is_file() and find_spec("stable_baselines3"):
        run.model = read_network(Path(folder, NETWORK))
    return run


def checkpointed_run(folder: Path) -> Run:
    """Enough for its policy. Its gaps may still lack a bracket, which is slow to find."""
    run = _read_run(folder)
    if not run.curve:
        raise InputError(f"{folder}: the run has no checkpoint yet; wait for it, or resume it")
    return run


def _read_run(folder: Path) -> Run:
    _check_has_record(folder)
    record = read_upgraded(folder / RECORD, "run", STEPS)
    with files.blaming(folder / RECORD):
        policies = {
            each: read_policy(_checkpoint_file(folder, each, ".json")).under(record)
            for each in record["policies"]
        }
        chances = {
            each: _read_arrays(_checkpoint_file(folder, each, ".npz"))["chances"]
            for each in record["chances"]
        }
        return Run(
            **{name: record[name] for name in _PLAIN},
            link=system_from_dict(record["link"]),
            curve=[
                Checkpoint.from_row(row, policies.get(row["steps"]), chances.get(row["steps"]))
                for row in record["curve"]
            ],
            folder=folder,
            ends=read_ends(record["ends"]),
        )


def _on_a_bracket(run: Run) -> Run:
    if run.ends and (ends := common_ends(run.link, run.lam, [run.ends], run.folder)) != run.ends:
        run.curve = [each.against(run.ends, ends) for each in run.curve]
        run.ends = ends if ends[0] < ends[1] else None
    return run


def _read_arrays(path: Path) -> dict[str, np.ndarray]:
    files.check_file(path, limits.TRACE_BYTES)
    try:
        with np.load(path, allow_pickle=False) as stored:
            return dict(stored)
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: is damaged ({error})") from None
