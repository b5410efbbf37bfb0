"""Opening a saved policy of any kind, together with what it was made for."""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from delaypower.baselines.policies.policy_files import read_policy
from delaypower.baselines.probing.models import ORIGINS, Origin
from delaypower.common import files
from delaypower.common.errors import InputError
from delaypower.common.extras import require
from delaypower.envs.model.cell import System
from delaypower.train.runs import folders
from delaypower.train.runs.run import Run


@dataclass(frozen=True)
class Saved:
    """`link` and `lam` are None where the files do not record them."""

    policy: Any
    link: System | None = None
    lam: float | None = None
    run: Run | None = None
    statistics: Path | None = None


def load_policy(path: files.PathLike, *, normalization: files.PathLike | None = None) -> Any:
    """A policy file, a run folder's final policy, or a Stable-Baselines3 zip or RL Zoo folder.

    A zip is unpickled, which can run code: open only those you trust. `normalization` is its saved
    `VecNormalize`, which is found by itself where RL Zoo and `CheckpointCallback` put it.
    """
    return open_saved(Path(path), None if normalization is None else Path(normalization)).policy


def open_saved(path: Path, normalization: Path | None = None) -> Saved:
    if path.is_dir() and not (path / folders.RECORD).exists():
        zoo_models = [model for model in path.glob("*.zip") if (path / model.stem / "args.yml").is_file()]
        path = zoo_models[0] if len(zoo_models) == 1 else path
    if path.is_file() and (path.suffix.lower() == ".zip" or zipfile.is_zipfile(path)):
        return _open_model(path, normalization)
    if normalization is not None:
        raise InputError("normalization: it applies only to a Stable-Baselines3 zip")
    if path.is_dir():
        run = folders.load_run(path)
        return Saved(run.policy, run.link, run.lam, run)
    policy = read_policy(path)
    return Saved(policy, policy.link, policy.lam)


def _open_model(path: Path, normalization: Path | None) -> Saved:
    require("train", "opening a Stable-Baselines3 zip")
    from delaypower.train.saved import sb3_files, zoo

    model, statistics = sb3_files.read_model(path, normalization)
    if path.name == folders.MODEL and path.with_name(folders.RECORD).exists():
        run = folders.load_run(path.parent)
        origin = Origin(run.link, run.lam, wrappers=())
    else:
        origin = zoo.origin(path)
    ORIGINS[model] = origin
    return Saved(model, origin.link, origin.lam, statistics=statistics)
