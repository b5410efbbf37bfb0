"""Opening a saved policy of any kind, together with what it was made for."""

import io
import zipfile
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from delaypower.baselines.policies.policy_files import AnyPolicy, policy_from_dict, read_policy
from delaypower.common import files, limits, moved
from delaypower.common.errors import InputError
from delaypower.common.extras import require
from delaypower.common.notices import warn
from delaypower.envs.model.system import System
from delaypower.eval.probing.models import ORIGINS, Origin
from delaypower.eval.records import store
from delaypower.eval.records.run import Run
from delaypower.train.runs import folders

# Only these names are unpickled, so that no file can pass for a table and then run code.
PICKLE_SUFFIXES = (".zip", ".pkl", ".pickle", ".pt", ".pth")
# How to make a function of a network that another library saved.
TORCH = "load it with torch.load, torch.jit.load or torch.export.load, and pass the module"
OPENED_ELSEWHERE = dict.fromkeys((".pt", ".pth", ".pt2"), TORCH) | {
    ".onnx": "open it with `session = onnxruntime.InferenceSession(path)`, and pass "
    "`lambda seen: session.run(None, {session.get_inputs()[0].name: seen})[0]`"
}


@dataclass(frozen=True)
class Saved:
    """`link` and `lam` are None where the files do not record them."""

    policy: Any
    link: System | None = None
    lam: float | None = None
    run: Run | None = None
    statistics: Path | None = None
    bounds: dict[str, Any] = field(default_factory=dict)  # its run's, as keywords


def load_policy(path: files.PathLike, *, normalization: files.PathLike | None = None) -> AnyPolicy | Any:
    """Open a policy file, a run folder's final policy, a Stable-Baselines3 zip or an RL Zoo folder.

    For a benchmark's run, give the file in the column `policy` of its results, within the benchmark's folder.

    A file named .zip, .pkl, .pickle, .pt or .pth may be unpickled, and so is the model in an RL Zoo folder.
    That can run code: open only those you trust. No other file is, and no run folder.
    `normalization` is a zip's saved `VecNormalize`, which is found by itself where RL Zoo and
    `CheckpointCallback` put it.

    Example:
        >>> dp.solve("paper").policy.save("best.json")
        >>> round(dp.evaluate(dp.load_policy("best.json")).lagrangian, 4)
        0.2804
    """
    return open_saved(Path(path), None if normalization is None else Path(normalization)).policy


def open_saved(path: Path, normalization: Path | None = None) -> Saved:
    advice = OPENED_ELSEWHERE.get(path.suffix.lower())
    if advice and path.is_file() and not _is_known_by_content(path):
        raise InputError(f"{path}: a bare network is not opened here; in Python, {advice} to evaluate")
    if path.is_dir() and not (path / folders.RECORD).exists() and path.suffix.lower() != ".json":
        zoo_models = [model for model in path.glob("*.zip") if (path / model.stem / "args.yml").is_file()]
        path = zoo_models[0] if len(zoo_models) == 1 else path
    if path.is_file() and (path.suffix.lower() == ".zip" or zipfile.is_zipfile(path)):
        return _open_model(path, normalization)
    if normalization is not None:
        raise InputError("normalization: it applies only to a Stable-Baselines3 zip")
    if path.name == folders.PICKLED and (made_by := _run_of(path)):
        return _open_pickled(path, *made_by)
    if store.is_record(path.absolute()):
        record = store.read_record(path)
        if record.outcome.policy is None:
            advice = f"open {record.policy_file}" if record.policy_file else "its model was not stored"
            raise InputError(f"{path}: this run's policy is a model, not a table; {advice}")
        policy = policy_from_dict(record.outcome.policy)
        return Saved(policy, policy.link, policy.lam, bounds=record.job.bounds)
    if path.is_dir():
        run = folders.checkpointed_run(path)
        if run.policy is None:
            models = [path / name for name in (folders.MODEL, folders.PICKLED) if (path / name).exists()]
            advice = f"open {models[0]}, which is unpickled" if models else "its model was not stored"
            raise InputError(f"{path}: this run's policy is a model, not a table; {advice}")
        return Saved(run.policy, run.link, run.lam, run, bounds=run.bounds)
    policy = read_policy(path)
    return Saved(policy, policy.link, policy.lam)


def _is_known_by_content(path: Path) -> bool:
    """Whether it is a Stable-Baselines3 zip or a policy file, and so no bare network."""
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "data" in archive.namelist()
    with files.blaming(path), path.open("rb") as file:
        return file.read(64).lstrip().startswith(b"{")


def _run_of(path: Path) -> tuple[Origin, dict[str, Any]] | None:
    """The origin and the bounds of a model in a run's folder or in a benchmark's."""
    run: Any
    if path.with_name(folders.RECORD).exists():
        run = folders.checkpointed_run(path.parent)
        link, lam, bounds = run.link, run.lam, run.bounds
    elif store.is_record(record := Path(f"{path.absolute().parent}.json")):
        job, run, _ = vars(store.read_record(record)).values()
        link, lam, bounds = job.goal().system, job.lam, job.bounds
    else:
        return None
    return Origin(link, lam, wrappers=("its agent's wrappers",) * bool(run.needs_env)), bounds


def _open_pickled(path: Path, origin: Origin, bounds: dict[str, Any]) -> Saved:
    files.check_file(path, limits.DOCUMENT_BYTES)
    try:
        policy = moved.Unpickler(io.BytesIO(path.read_bytes())).load()
    except Exception as error:  # unpickling can raise anything
        raise InputError(f"{path}: cannot be unpickled ({type(error).__name__}: {error})") from None
    if origin.wrappers:
        warn(f"{path} was trained behind its agent's wrappers; score it with simulate(policy, env=env)")
    return Saved(policy, origin.link, origin.lam, bounds=bounds)


def _open_model(path: Path, normalization: Path | None) -> Saved:
    for file, suffix in ((path, ".zip"), (normalization, ".pkl")):
        if file is not None and file.is_file() and file.suffix.lower() not in PICKLE_SUFFIXES:
            raise InputError(
                f"{file}: it would have to be unpickled, which can run code, and its name does not say so; "
                f"if you trust it, rename it to end in {suffix}"
            )
    require("train", "opening a Stable-Baselines3 zip")
    from delaypower.train.saved import sb3_files, zoo

    model, statistics = sb3_files.read_model(path, normalization)
    origin, bounds = (path.name == folders.MODEL and _run_of(path)) or (zoo.origin(path), {})
    ORIGINS[model] = origin
    return Saved(model, origin.link, origin.lam, statistics=statistics, bounds=bounds)
