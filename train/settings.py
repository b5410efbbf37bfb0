"""An algorithm's settings: the defaults at the top of its file, and a user's changes to them."""

import os
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from pydantic import Field, create_model

from delaypower.common import files
from delaypower.common.checks import Spec, Whole
from delaypower.common.errors import InputError
from delaypower.common.notices import note
from delaypower.envs.model.objective import Objective
from delaypower.envs.model.system import System
from delaypower.train.algorithms import ALGORITHMS, algorithm, module_of

SETTINGS_VERSION = 5
MOST_STEPS = 10**12

SettingsLike = Mapping[str, Any] | files.PathLike | None


class Settings(Spec):
    steps: int
    bounded_steps: int

    def budget(self, objective: Objective) -> int:
        return self.bounded_steps if objective.bounds else self.steps

    def idle_on(self, systems: Sequence[System]) -> dict[str, str]:
        """The settings that it reads on none of these, each with the cause."""
        return {}


@cache
def _kind(algo: str) -> Any:
    module, names = module_of(algo), algorithm(algo)
    own = (getattr(module, names.settings),) if takes_settings(algo) else ()
    steps = getattr(module, names.steps)
    budgets: Any = {
        name: (Whole, Field(default, ge=1, le=MOST_STEPS))
        for name, default in (("steps", steps), ("bounded_steps", getattr(module, "BOUNDED_STEPS", steps)))
    }
    return create_model("Settings", __base__=(*own, Settings), **budgets)


def takes_settings(algo: str) -> bool:
    """The stock algorithms are run as they come."""
    return algo in ALGORITHMS and hasattr(module_of(algo), "Settings")


def settings_for(algo: str, changes: SettingsLike = None) -> Settings:
    """The defaults with `changes`: a dict or TOML file of settings, or of one table an algorithm."""
    kind = _kind(algo)
    if isinstance(changes, str | os.PathLike):
        tables = read_changes(changes)
        with files.blaming(changes):
            return settings_for(algo, tables)
    return kind(**changes_for(algo, changes)) if takes_settings(algo) else kind()


def read_changes(changes: SettingsLike) -> dict[str, Any]:
    if isinstance(changes, str | os.PathLike):
        tables = files.read_toml(changes, "settings")
        with files.blaming(changes):
            return read_changes(tables)
    if not isinstance(changes, Mapping | None):
        raise InputError(f"settings: must be a dict or a TOML path, not {changes!r:.60}")
    given = {str(key): value for key, value in (changes or {}).items()}
    files.check_version(given.pop("version", SETTINGS_VERSION), SETTINGS_VERSION)
    return given


def changes_for(algo: str, changes: SettingsLike) -> dict[str, Any]:
    """Those in its own table, and those in none."""
    given = read_changes(changes)
    own = given.get(algo, {})
    if not isinstance(own, Mapping):
        raise InputError(f"{algo}: must be a table of settings, not {own!r:.60}")
    return {key: value for key, value in given.items() if key not in ALGORITHMS} | dict(own)


def note_idle_settings(
    algo: str, changes: SettingsLike, systems: Sequence[System], objective: Objective, steps: int | None
) -> None:
    """Of the changes that the learner reads on none of these systems. A copy of a default is no change."""
    chosen, usual = settings_for(algo, changes), settings_for(algo)
    idle: dict[str, str] = {}
    if steps is not None:
        idle = dict.fromkeys(("steps", "bounded_steps"), "the argument steps takes its place")
    elif not objective.bounds and chosen.steps == usual.steps:
        idle = {"bounded_steps": "without a bound, the budget is steps"}
    elif objective.bounds and chosen.bounded_steps == usual.bounded_steps:
        idle = {"steps": "under a bound, the budget is bounded_steps"}
    if hasattr(chosen, "multiplier_step") and not objective.bounds:
        idle["multiplier_step"] = "the multiplier moves only under a bound"
    for name, cause in (idle | chosen.idle_on(systems)).items():
        if getattr(chosen, name) != getattr(usual, name):
            note(f"settings: {name} has no effect on {algo}: {cause}")


def note_missed_learners(algos: Sequence[str], changes: SettingsLike) -> None:
    """One file may serve several calls, so a table to spare is a mistake only if none is used."""
    if (given := read_changes(changes)) and not any(
        takes_settings(algo) and changes_for(algo, given) for algo in algos
    ):
        tables = " or ".join(f"[{algo}]" for algo in filter(takes_settings, algos))
        note(f"settings: no learner that runs is changed by them{f'; add {tables}' * bool(tables)}")
