"""What the settings that RL Zoo saves beside a model say of its training."""

from pathlib import Path
from typing import Any

import yaml

from delaypower.baselines.policies.stored import BOUNDS
from delaypower.common import files, limits
from delaypower.common.checks import DEFAULT_LAM, number
from delaypower.common.errors import InputError
from delaypower.envs.model.system import DEFAULT_CELL, as_system
from delaypower.eval.probing.origins import Origin

WRAPPING_KEYS = ("env_wrapper", "vec_env_wrapper", "frame_stack")


def settings_folders(model: Path) -> list[Path]:
    return [arguments.parent for arguments in model.parent.glob("*/args.yml")]


def origin(model: Path) -> Origin:
    for folder in settings_folders(model):
        arguments, config = _settings(folder / "args.yml"), _settings(folder / "config.yml")
        # The command line's keywords take the place of the configuration's.
        given = [each.get("env_kwargs") for each in (arguments, config)]
        keywords = _without_nulls(next((each for each in given if each and isinstance(each, dict)), {}))
        wrappers = tuple(f"RL Zoo's {key}" for key in WRAPPING_KEYS if config.get(key, "null") != "null")
        with files.blaming(folder / "args.yml"):
            bounds = {name: _numbers(keywords[name]) for name in BOUNDS if name in keywords}
            lam = None if bounds else number("lam", float(keywords.get("lam", DEFAULT_LAM)))
        try:
            default = DEFAULT_CELL if "DelayPowerCell" in str(arguments.get("env")) else None
            return Origin(as_system(keywords.get("link", default)), lam, bounds, wrappers)
        except InputError as error:
            doubt = f"the one in {folder / 'args.yml'} cannot be opened ({error}); give it"
            return Origin(None, lam, bounds, wrappers, {"link": doubt})
    return Origin()


def _numbers(texts: str | list[str]) -> float | list[float]:
    return list(map(float, texts)) if isinstance(texts, list) else float(texts)


def _without_nulls(value: Any) -> Any:
    """The loader leaves every value as text, None too."""
    if isinstance(value, dict):
        return {key: _without_nulls(each) for key, each in value.items() if each != "null"}
    return list(map(_without_nulls, value)) if isinstance(value, list) else value


def _settings(path: Path) -> dict[str, Any]:
    if not path.is_file():
        return {}
    try:
        # BaseLoader builds no objects: an OrderedDict comes out as a list of its pairs.
        stored = yaml.load(files.read_text(path, limits.LINK_BYTES), yaml.BaseLoader)
        return dict(stored[0] if isinstance(stored, list) else stored)
    except (yaml.YAMLError, TypeError, ValueError, IndexError):
        raise InputError(f"{path}: is damaged: it does not hold RL Zoo's settings") from None
