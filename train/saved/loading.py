"""Opening a saved policy of any kind, together with what it was made for."""

import zipfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from delaypower.baselines.policies.policy_files import AnyPolicy, policy_from_dict, read_policy
from delaypower.baselines.policies.stored import NETWORK, POLICY_VERSION
from delaypower.common import files, limits
from delaypower.common.errors import InputError
from delaypower.common.extras import require
from delaypower.eval.migrations import pickles
from delaypower.eval.probing.origins import Origin, record_origin
from delaypower.eval.records import store
from delaypower.eval.records.run import AGENTS_WRAPPERS, Run
from delaypower.train.runs import folders
from delaypower.train.runs.network_files import read_network

# How to make a function of a network that another library saved.
TORCH = "load it with torch.load, torch.jit.load or torch.export.load, and pass the module"
OPENED_ELSEWHERE = dict.fromkeys((".pt", ".pth", ".pt2"), TORCH) | {
    ".onnx": "open it with `session = onnxruntime.InferenceSession(path)`, and pass "
    "`lambda seen: session.run(None, {session.get_inputs()[0].name: seen})[0]`"
}


@dataclass(frozen=True)
class Saved:
    policy: Any
    run: Run | None = None
    statistics: Path | None = None


def load_policy(
    path: files.PathLike, *, normalization: files.PathLike | None = None, trust: bool = False
) -> AnyPolicy | Any:
    """Open a policy file, a run folder's final policy, a Stable-Baselines3 zip or an RL Zoo folder.

    For a benchmark's run, give the file in the column `policy` of its results, within the benchmark's folder.

    Args:
        normalization: A zip's saved `VecNormalize`. It is found by itself where RL Zoo and
            `CheckpointCallback` put it.
        trust: Allow unpickling, which can run code. A zip, an RL Zoo folder and a run's model.pkl need it.

    Example:
        >>> dp.solve("paper").policy.save("best.json")
        >>> round(dp.evaluate(dp.load_policy("best.json")).lagrangian, 4)
        0.2804
    """
    return open_saved(Path(path), None if normalization is None else Path(normalization), trust).policy


def open_saved(path: Path, normalization: Path | None = None, trust: bool = False) -> Saved:
    advice = OPENED_ELSEWHERE.get(path.suffix.lower())
    if advice and path.is_file() and not _is_known_by_content(path):
        raise InputError(f"{path}: a bare network is not opened here; in Python, {advice} to evaluate")
    if path.is_dir() and not (path / folders.RECORD).exists():
        zoo_models = [model for model in path.glob("*.zip") if (path / model.stem / "args.yml").is_file()]
        path = zoo_models[0] if len(zoo_models) == 1 else path
    if path.is_file() and (path.suffix.lower() == ".zip" or zipfile.is_zipfile(path)):
        return _open_model(path, normalization, trust)
    if normalization is not None:
        raise InputError("normalization: it applies only to a Stable-Baselines3 zip")
    if path.name == folders.PICKLED and (origin := _run_of(path)):
        return _open_pickled(path, origin, trust)
    if store.is_record(path.absolute()):
        table = store.read_record(path).outcome.policy
        return Saved(policy_from_dict(table)) if table else _open_model_in(path.with_suffix(""), trust)
    if path.is_dir():
        run = folders.checkpointed_run(path)
        return _open_model_in(path, trust) if run.policy is None else Saved(run.policy, run)
    is_network = files.read_document(path, "policy", POLICY_VERSION).get("kind") == NETWORK
    return Saved((read_network if is_network else read_policy)(path))


def _is_known_by_content(path: Path) -> bool:
    """Whether it is a Stable-Baselines3 zip or a policy file, and so no bare network."""
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "data" in archive.namelist()
    with files.blaming(path), path.open("rb") as file:
        return file.read(64).lstrip().startswith(b"{")


def _run_of(path: Path) -> Origin | None:
    """The origin of a model in a run's folder or in a benchmark's."""
    if path.with_name(folders.RECORD).exists():
        return folders.checkpointed_run(path.parent).origin
    if store.is_record(file := Path(f"{path.absolute().parent}.json")):
        job, outcome, *_ = vars(store.read_record(file)).values()
        return Origin(job.goal().system, job.lam, job.bounds, AGENTS_WRAPPERS * outcome.needs_env)
    return None


def _open_model_in(folder: Path, trust: bool) -> Saved:
    """Of a run whose policy is no table."""
    for name in store.MODELS:
        if (folder / name).is_file():
            return open_saved(folder / name, trust=trust)
    raise InputError(f"{folder}: this run's policy is a model, not a table, and it was not stored")


def _check_trusted(path: Path, trust: bool) -> None:
    if trust is not True:
        raise InputError(
            f"{path}: opening it unpickles it, which can run code; if you trust its source, give "
            "trust=True, or --trust on the command line"
        )


def _open_pickled(path: Path, origin: Origin, trust: bool) -> Saved:
    files.check_file(path, limits.DOCUMENT_BYTES)
    _check_trusted(path, trust)
    try:
        policy = pickles.loads(path.read_bytes())
    except Exception as error:  # unpickling can raise anything
        raise InputError(f"{path}: cannot be unpickled ({type(error).__name__}: {error})") from None
    record_origin(policy, origin)
    return Saved(policy)


def _open_model(path: Path, normalization: Path | None, trust: bool) -> Saved:
    _check_trusted(path, trust)
    require("train", "opening a Stable-Baselines3 zip")
    from delaypower.train.saved import sb3_files, zoo

    ours = _run_of(path) if path.name == folders.MODEL else None
    own_statistics = path.with_name(folders.STATISTICS) if ours else None
    model, statistics = sb3_files.read_model(path, normalization, own_statistics)
    record_origin(model, ours or zoo.origin(path))
    return Saved(model, statistics=statistics)
