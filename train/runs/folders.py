"""A training run and its folder, which opens without pickle."""

import platform
import zipfile
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from delaypower.baselines.policies.piecewise import Policy
from delaypower.baselines.policies.policy_files import read_policy
from delaypower.baselines.solver.objectives import solve
from delaypower.baselines.solver.results import Score, spending
from delaypower.common import files
from delaypower.common.errors import InputError
from delaypower.envs.model.link import Link
from delaypower.train.learners.learner import State
from delaypower.train.runs.curve import Checkpoint, write_curve

RUN_VERSION = 2
RECORD, POLICY, MODEL, CURVE, STATE = "run.json", "policy.json", "model.zip", "curve.csv", "state.npz"
CHECKPOINTS = "checkpoints"
LIBRARIES = ("delaypower", "gymnasium", "numpy", "scipy", "torch", "stable-baselines3", "sb3-contrib")
_PLAIN = ("algo", "lam", "max_delay", "steps", "seed", "settings", "versions", "finished")


@dataclass
class Run:
    """What `learn` returns.

    Attributes:
        lam: The multiplier at which the run is scored. Under `max_delay` it is that of the bound's
            optimum, which the learner never sees.
        steps: The budget. Training runs in whole rounds, so `curve[-1].steps` may be a little more.
        curve: The checkpoints, the last of which is the final policy.
        finished: False if the run was stopped; `resume` continues it.
        model: The Stable-Baselines3 model of a run just trained, or None.
    """

    algo: str
    link: Link = field(repr=False)
    lam: float
    max_delay: float | None
    steps: int
    seed: int
    settings: dict[str, Any] = field(repr=False)
    versions: dict[str, str] = field(repr=False)
    curve: list[Checkpoint] = field(default_factory=list, repr=False)
    finished: bool = False
    folder: Path | None = None
    model: Any = field(default=None, repr=False, compare=False)

    @property
    def policy(self) -> Policy:
        return self.curve[-1].policy

    @property
    def score(self) -> Score:
        last = self.curve[-1]
        return Score(last.power, last.delay, last.loss, last.lagrangian, self.lam, last.gap)

    @property
    def excess_power(self) -> float:
        """How far the final policy lies above the frontier at its own delay, drop penalties included."""
        averages = self.policy.averages(self.link)
        best = solve(self.link, max_delay=min(averages.delay, 1e100)).policy.averages(self.link)
        learned, least = spending(self.link, averages), spending(self.link, best)
        return learned / least - 1 if least else 0.0 if learned == 0 else np.inf


def library_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for library in LIBRARIES:
        try:
            versions[library] = metadata.version(library)
        except metadata.PackageNotFoundError:
            continue
    return versions


def claim_folder(out: files.PathLike) -> Path:
    folder = Path(out)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        advice = ", or resume the run in it" if (folder / RECORD).exists() else ""
        raise InputError(f"out: {folder} already exists and is not an empty folder; choose another{advice}")
    try:
        (folder / CHECKPOINTS).mkdir(parents=True)  # of two runs that start together, one fails here
    except FileExistsError:
        raise InputError(f"out: another run has just taken {folder}; choose another") from None
    return folder


def _checkpoint_file(folder: Path, steps: int) -> Path:
    return folder / CHECKPOINTS / f"{int(steps):012d}.json"


def save_run(run: Run, folder: Path) -> None:
    """Store the newest checkpoint. The record is written after the files that it refers to."""
    run.policy.save(_checkpoint_file(folder, run.curve[-1].steps))
    run.policy.save(folder / POLICY)
    write_curve(folder / CURVE, run.curve)
    record = {name: getattr(run, name) for name in _PLAIN}
    record |= {"link": run.link.to_dict(), "curve": [checkpoint.row() for checkpoint in run.curve]}
    files.write_document(folder / RECORD, "run", RUN_VERSION, record)


def load_run(folder: files.PathLike) -> Run:
    """Open a run folder: its settings, link, curve and the policy of every checkpoint."""
    folder = Path(folder)
    if not (folder / RECORD).is_file():
        raise InputError(f"{folder}: is not a run folder: it has no {RECORD}")
    record = files.read_document(folder / RECORD, "run", RUN_VERSION)
    with files.blaming(folder / RECORD):
        rows = record["curve"]
        if not rows:
            raise InputError("is damaged: its curve is empty")
        return Run(
            **{name: record[name] for name in _PLAIN},
            link=Link.from_dict(record["link"]),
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
