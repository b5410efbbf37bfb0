"""Models saved by Stable-Baselines3, SBX and RL Zoo. Reading them unpickles."""

import base64
import json
import re
import sys
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import sb3_contrib
import stable_baselines3 as sb3
from stable_baselines3.common.vec_env import VecNormalize

from delaypower.common import files, limits
from delaypower.common.errors import InputError
from delaypower.common.generators import global_generators_kept
from delaypower.common.notices import note
from delaypower.eval.migrations import pickles
from delaypower.eval.probing.normalisers import gave_last_observations, was_normalised
from delaypower.train.saved import zoo

# Told apart by the class that their policy descends from, and then by a setting that only they store.
BY_POLICY: tuple[Any, ...] = (
    sb3_contrib.RecurrentPPO,
    sb3_contrib.MaskablePPO,
    sb3_contrib.QRDQN,
    sb3.DQN,
    sb3_contrib.ARS,
    sb3_contrib.TQC,
    sb3_contrib.CrossQ,
    sb3.SAC,
    sb3.TD3,
)
MAY_NAME_OURS = ("policy_kwargs", "rollout_buffer_class")
BY_SETTING = {
    "clip_range": sb3.PPO,
    "cg_max_steps": sb3_contrib.TRPO,
    "n_delta": sb3_contrib.ARS,
    "top_quantiles_to_drop_per_net": sb3_contrib.TQC,
    "target_entropy": sb3.SAC,
    "target_policy_noise": sb3.TD3,
    "train_freq": sb3.DQN,
}


def read_model(path: Path, normalization: Path | None, own: Path | None) -> tuple[Any, Path | None]:
    """The model, behind the normalisation that it was trained behind, and the file of those statistics.

    `own` is where they would be, if we stored the model.
    """
    own = own or _checkpoint_statistics(path)
    with files.blaming(path), global_generators_kept():  # loading seeds them
        algorithm, ours = _classes(path)
        try:
            model = algorithm.load(path, device="cpu", custom_objects={"buffer_size": 1} | ours)
        except Exception as error:  # unpickling can raise anything
            raise InputError(
                f"Stable-Baselines3 could not load it ({type(error).__name__}: {error})"
            ) from None
        normalised = was_normalised(model)
        found = normalization or _find_statistics(path, own, normalised)
        if found is None and normalised and model.observation_space.shape == (2,):
            raise InputError(
                "normalization: it was trained behind VecNormalize; give the file from VecNormalize.save"
            )
    if found is not None:
        model._vec_normalize_env = normaliser = _read_statistics(found)
        if found != own and not _are_its_own(normaliser, model):
            raise InputError(
                f"normalization: {found} was not saved together with {path}, so it holds the statistics of "
                "another moment or run. Give the model's own, which CheckpointCallback keeps with "
                "save_vecnormalize=True"
            )
        note(f"{path} is normalised with the statistics in {found}.")
    return model, found


def _classes(path: Path) -> tuple[Any, dict[str, Any]]:
    """The algorithm, and the entries that may name a class of ours that has since moved."""
    try:
        with zipfile.ZipFile(path) as archive:
            limits.refuse_above(
                limits.DOCUMENT_BYTES, archive.getinfo("data").file_size, "its data's size in bytes"
            )
            data = json.loads(archive.read("data"))
        serialised = {
            key: data[key][":serialized:"] for key in MAY_NAME_OURS if ":serialized:" in (data.get(key) or ())
        }
        serialised["policy_class"] = data["policy_class"][":serialized:"]
    except zipfile.BadZipFile:
        raise InputError("is truncated or damaged: it is not a whole zip archive") from None
    except KeyError:
        raise InputError("is not a Stable-Baselines3 model") from None
    try:
        ours = {key: pickles.loads(base64.b64decode(text)) for key, text in serialised.items()}
        ancestors = (policy := ours["policy_class"]).__mro__
    except Exception as error:  # unpickling can raise anything
        raise InputError(
            f"its policy's class cannot be loaded ({type(error).__name__}: {error}); install its package or, "
            "if that class is your own, put its folder on PYTHONPATH"
        ) from None
    if sbx := sys.modules.get("sbx"):  # it keeps each algorithm in one package with its policies
        homes = {each.__module__.removesuffix(".policies") for each in ancestors}
        for name in sbx.__all__:
            if f"sbx.{name.lower()}" in homes:
                return getattr(sbx, name), ours
    kinds = [kind for kind in BY_POLICY if issubclass(policy, tuple(kind.policy_aliases.values()))]
    return (kinds or [kind for key, kind in BY_SETTING.items() if key in data] or [sb3.A2C])[0], ours


def _checkpoint_statistics(path: Path) -> Path | None:
    """Where `CheckpointCallback` puts them, if this is one of its checkpoints."""
    name = re.sub(r"_(\d+_steps)\.zip$", r"_vecnormalize_\1.pkl", path.name)
    return None if name == path.name else path.with_name(name)


def _find_statistics(path: Path, own: Path | None, normalised: bool | None) -> Path | None:
    """A file that merely lies beside the model is taken only if the model shows that it needs one."""
    places = [own]
    if normalised is not False:
        places += [folder / "vecnormalize.pkl" for folder in zoo.settings_folders(path)]
    if normalised:
        places += [path.with_name("vecnormalize.pkl"), path.with_name("vec_normalize.pkl")]
    return next((place for place in places if place and place.is_file()), None)


def _read_statistics(path: Path) -> VecNormalize:
    if not path.is_file():
        raise InputError(f"normalization: {path}: no such file")
    try:
        normaliser = pickles.loads(path.read_bytes())
    except Exception:  # unpickling can raise anything
        normaliser = None
    if not isinstance(normaliser, VecNormalize):
        raise InputError(f"normalization: {path} is not a saved VecNormalize, or is damaged")
    return normaliser


def _are_its_own(normaliser: VecNormalize, model: Any) -> bool:
    """A model that kept no last observations is left to the count of steps, when it is scored."""
    can_tell = isinstance(model._last_obs, np.ndarray) and not isinstance(model, sb3_contrib.ARS)
    return not (normaliser.norm_obs and can_tell) or gave_last_observations(normaliser, model)
