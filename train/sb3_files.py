"""Models saved by Stable-Baselines3 and RL Zoo. Reading them unpickles."""

import json
import pickle
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import sb3_contrib
import stable_baselines3 as sb3
import yaml
from stable_baselines3.common.vec_env import VecNormalize

from delaypower.envs import files, limits
from delaypower.envs.checks import DEFAULT_LAM, number
from delaypower.envs.errors import InputError
from delaypower.envs.link import Link, as_link


def read_model(path: Path, normalization: Path | None) -> Any:
    """The model, behind the normalisation that it was trained behind."""
    with files.blaming(path):
        algorithm = _algorithm(path)
        try:
            model = algorithm.load(path, device="cpu", custom_objects={"buffer_size": 1})
        except Exception as error:  # unpickling can raise anything
            raise InputError(
                f"Stable-Baselines3 could not load it ({type(error).__name__}: {error})"
            ) from None
        was_wrapped = model._last_original_obs is not None
        found = normalization or (_find_normalization(path) if was_wrapped else None)
        if found is None and was_wrapped and (model._last_obs is None or (model._last_obs[:, 0] % 1).any()):
            raise InputError("normalization: it was trained behind VecNormalize; give the file that saved")
    if found is not None:
        model._vec_normalize_env = _read_normalization(found)
    return model


def zoo_problem(path: Path) -> tuple[Link | None, float | None]:
    """The link and multiplier in the settings that RL Zoo saved beside a model, if it did."""
    for arguments in path.parent.glob("*/args.yml"):
        # The command line's keywords take the place of the configuration's.
        keywords = _env_keywords(arguments) or _env_keywords(arguments.with_name("config.yml"))
        with files.blaming(arguments):
            lam = number("lam", float(keywords.get("lam", DEFAULT_LAM)))
        try:
            return as_link(keywords.get("link")), lam
        except InputError as error:
            warnings.warn(
                f"{arguments}: the link that it was trained on cannot be opened: {error}", stacklevel=2
            )
            return None, lam
    return None, None


def _env_keywords(path: Path) -> dict[str, Any]:
    if not path.is_file():
        return {}
    try:
        # BaseLoader builds no objects: an OrderedDict comes out as a list of its pairs.
        stored = yaml.load(files.read_text(path, limits.LINK_BYTES), yaml.BaseLoader)
        keywords = dict(stored[0] if isinstance(stored, list) else stored).get("env_kwargs")
    except (yaml.YAMLError, TypeError, ValueError, IndexError):
        raise InputError(f"{path}: is damaged: it does not hold RL Zoo's settings") from None
    return keywords if isinstance(keywords, dict) else {}


def _algorithm(path: Path) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            limits.refuse_above(
                limits.DOCUMENT_BYTES, archive.getinfo("data").file_size, "its data's size in bytes"
            )
            data = json.loads(archive.read("data"))
        module = data["policy_class"]["__module__"]
    except zipfile.BadZipFile:
        raise InputError("is truncated or damaged: it is not a whole zip archive") from None
    except KeyError:
        raise InputError("is not a Stable-Baselines3 model") from None
    if "recurrent" in module:
        raise InputError("it keeps a hidden state, but only functions of (queue, gain) can be scored")
    by_policy = {"maskable": sb3_contrib.MaskablePPO, "qrdqn": sb3_contrib.QRDQN, ".dqn": sb3.DQN}
    by_setting = {"clip_range": sb3.PPO, "cg_max_steps": sb3_contrib.TRPO, "train_freq": sb3.DQN}
    kinds = [kind for word, kind in by_policy.items() if word in module]
    return (kinds or [kind for key, kind in by_setting.items() if key in data] or [sb3.A2C])[0]


def _find_normalization(path: Path) -> Path | None:
    checkpoint = re.sub(r"_(\d+_steps)\.zip$", r"_vecnormalize_\1.pkl", path.name)
    places = [path.with_name(checkpoint)] if checkpoint != path.name else []
    places += [arguments.with_name("vecnormalize.pkl") for arguments in path.parent.glob("*/args.yml")]
    places += [path.with_name("vecnormalize.pkl"), path.with_name("vec_normalize.pkl")]
    return next((place for place in places if place.is_file()), None)


def _read_normalization(path: Path) -> VecNormalize:
    if not path.is_file():
        raise InputError(f"normalization: {path}: no such file")
    try:
        normaliser = pickle.loads(path.read_bytes())
    except Exception:  # unpickling can raise anything
        normaliser = None
    if not isinstance(normaliser, VecNormalize):
        raise InputError(f"normalization: {path} is not a saved VecNormalize, or is damaged")
    return normaliser
