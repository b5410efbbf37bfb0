"""The learners' settings: the defaults in defaults.toml, and a user's changes to them."""

import os
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, create_model, model_validator

from delaypower.common import files, limits
from delaypower.common.checks import Number, Spec, Whole
from delaypower.common.errors import InputError
from delaypower.common.extras import require
from delaypower.common.notices import note
from delaypower.envs.model.objective import Objective
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System
from delaypower.eval.records.tracks import ALGORITHMS, LEARNERS

DEFAULTS = Path(__file__).with_name("defaults.toml")
SETTINGS_VERSION = 4
LONGEST_ROLLOUT = 64  # that version 1 took without episode_slots, so the round grows to hold it
MOST_STEPS = 10**12
LEAST_ROUNDS = 25  # replayed or watched slots can make a round two and a half times as long

SettingsLike = Mapping[str, Any] | files.PathLike | None


class Settings(Spec):
    steps: Whole = Field(ge=1, le=MOST_STEPS)
    bounded_steps: Whole = Field(ge=1, le=MOST_STEPS)

    def budget(self, objective: Objective) -> int:
        return self.bounded_steps if objective.bounds else self.steps

    def within(self, steps: int) -> Self:
        """These settings, with rounds small enough to end close to that budget."""
        return self


class PdsSettings(Settings):
    patience: Number = Field(gt=0)


class DeepPdsSettings(Settings):
    copies: Whole = Field(ge=2, le=65_536)
    episode_slots: Whole = Field(ge=1, le=65_536)
    restart_share: Number = Field(ge=0, le=1)
    layers: tuple[Annotated[Whole, Field(ge=1, le=4_096)], ...] = Field(max_length=16)
    learning_rate: Number = Field(gt=0, le=1)

    def within(self, steps: int) -> Self:
        most = max(steps // (LEAST_ROUNDS * self.episode_slots), 2)
        return self.model_copy(update={"copies": min(self.copies, most)})


class NeuralSettings(DeepPdsSettings):
    update_every: ClassVar[str]  # the setting that holds the slots between two updates
    head: Literal["worth", "plain"]
    reward_scale: Number = Field(gt=0, le=1e6)
    credit_rate: Number = Field(ge=0, le=1)
    gamma: Number = Field(gt=0, le=1)
    batch_size: Whole = Field(ge=2, le=1 << 20)

    @model_validator(mode="after")
    def _check_round(self) -> Self:
        limits.refuse_above(limits.TABLE_ENTRIES, self.copies * self.episode_slots, "copies * episode_slots")
        if self.episode_slots % getattr(self, self.update_every):
            raise InputError(f"{self.update_every}: must divide episode_slots ({self.episode_slots})")
        return self


class PpoSettings(NeuralSettings):
    update_every = "n_steps"
    n_steps: Whole = Field(ge=1)
    n_epochs: Whole = Field(ge=1)
    gae_lambda: Number = Field(ge=0, le=1)
    band_lambda: Number = Field(ge=0, le=1)
    ent_coef: Number = Field(ge=0)
    clip_range: Number = Field(gt=0)
    temperatures: tuple[Annotated[Number, Field(gt=0)], Annotated[Number, Field(gt=0)]]


class DqnSettings(NeuralSettings):
    update_every = "train_freq"
    buffer_size: Whole = Field(ge=1, le=limits.TABLE_ENTRIES)
    train_freq: Whole = Field(ge=1)
    target_update_slots: Whole = Field(ge=1)
    exploration: Number = Field(ge=0, le=1)


KINDS: Any = dict(
    zip(LEARNERS, (PpoSettings, PpoSettings, DqnSettings, PdsSettings, DeepPdsSettings), strict=True)
)


def script_of(algo: str) -> Any:
    require("train", algo)
    return import_module(f"delaypower.train.scripts.{algo.replace('-', '_')}")


@cache
def _kind_and_defaults(algo: str) -> tuple[type[Settings], dict[str, Any]]:
    if algo in LEARNERS:
        return KINDS[algo], files.read_toml(DEFAULTS, "settings")[algo]
    script = script_of(algo)
    kind = create_model("ScriptSettings", __base__=(Settings, script.Settings))
    return kind, {"steps": script.STEPS, "bounded_steps": script.STEPS}


def settings_for(algo: str, changes: SettingsLike = None) -> Settings:
    """The defaults with `changes`: a dict or TOML file of settings, or of one table an algorithm."""
    if algo not in ALGORITHMS:
        raise InputError(f"algo: must be one of {', '.join(ALGORITHMS)}, not {algo!r}")
    if isinstance(changes, str | os.PathLike):
        tables = read_changes(changes)
        with files.blaming(changes):
            return settings_for(algo, tables)
    (kind, defaults), changed = _kind_and_defaults(algo), changes_for(algo, changes)
    if "n_steps" in defaults and changed.get("n_steps") == LONGEST_ROLLOUT:
        defaults = defaults | {"episode_slots": LONGEST_ROLLOUT}
    return kind(**defaults | changed)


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
    if isinstance(chosen, PpoSettings) and chosen.head == "plain":
        idle |= dict.fromkeys(("temperatures", "band_lambda"), 'it applies only with head = "worth"')
    elif isinstance(chosen, PpoSettings):
        idle["ent_coef"] = 'it applies only with head = "plain"; the default head takes it from temperatures'
        banded = [any(user.fading.bands > 1 for user in sharing_of(each).users) for each in systems]
        if all(banded):
            idle["gae_lambda"] = "on a channel with bands, band_lambda takes its place"
        elif not any(banded):
            idle["band_lambda"] = "on a channel without bands, gae_lambda takes its place"
    for name, cause in idle.items():
        if getattr(chosen, name) != getattr(usual, name):
            note(f"settings: {name} has no effect on {algo}: {cause}")


def note_missed_learners(algos: Sequence[str], changes: SettingsLike) -> None:
    """One file may serve several calls, so a table to spare is a mistake only if none is used."""
    if (given := read_changes(changes)) and not any(changes_for(algo, given) for algo in algos):
        tables = " or ".join(f"[{algo}]" for algo in algos)
        note(f"settings: no learner that runs is changed by them{f'; add {tables}' * bool(algos)}")
