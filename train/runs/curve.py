"""The learning curve: a policy's exact score and shape at each checkpoint."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from delaypower.baselines.policies.cell_policies import CellPolicy
from delaypower.baselines.scoring.appraisal import appraise
from delaypower.baselines.scoring.simulation import best_effort, simulate
from delaypower.baselines.solver.results import Score
from delaypower.common import files
from delaypower.envs.model.cell import Cell, System
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.sharing import sharing_of

MOST_THRESHOLD_COLUMNS = 2_000
QUICKLY_EXACT = 5_000
CHECKPOINT_SLOTS = 10_000
SHAPE = ("agreement", "threshold_error", "monotone_in_gain", "monotone_in_queue", "randomness")


@dataclass(frozen=True)
class Checkpoint:
    """One row of the curve. `Score` and `Structure` describe most fields; a cell has no shape.

    Attributes:
        steps: The slots played so far.
        seconds: The wall time so far, scoring included.
        multiplier: The one that the learner trains with, which moves under a delay bound.
        threshold_errors: By names such as `error_q3_s2`: queue 3, rate 2, with `_b1` for band 1,
            `_w1-0` for the packets that have waited 1 and 2 slots, and `_p3` for phase 3.
        sampled_gap: The gap of a network that draws from its probabilities. None if it has none.
        gap_low, gap_high: The 95% interval of a gap that had to be estimated, which only a cell's may be.
        users: A cell's delays and losses, by names such as `delay_u0`.
    """

    steps: int
    seconds: float
    multiplier: float
    gap: float
    power: float
    delay: float
    loss: float
    lagrangian: float
    agreement: float | None
    threshold_error: float | None
    monotone_in_gain: bool | None
    monotone_in_queue: bool | None
    randomness: float | None
    threshold_errors: dict[str, float] = field(repr=False)
    policy: Any = field(repr=False, compare=False)
    sampled_gap: float | None = None
    gap_low: float | None = None
    gap_high: float | None = None
    users: dict[str, float] = field(default_factory=dict, repr=False)

    def row(self) -> dict[str, Any]:
        plain = [column.name for column in fields(self) if column.repr]
        return {name: getattr(self, name) for name in plain} | self.users | self.threshold_errors

    @classmethod
    def from_row(cls, row: dict[str, Any], policy: Any) -> "Checkpoint":
        row = dict.fromkeys(("sampled_gap", "gap_low", "gap_high")) | row  # version 1 has none
        plain = {column.name: row[column.name] for column in fields(cls) if column.repr}
        errors = {name: value for name, value in row.items() if name.startswith("error_")}
        users = {name: value for name, value in row.items() if name.startswith(("delay_u", "loss_u"))}
        return cls(**plain, threshold_errors=errors, policy=policy, users=users)


def measure(
    model: Any, link: System, lam: float, steps: int, seconds: float, multiplier: float, final: bool = True
) -> Checkpoint:
    rest: dict[str, Any]
    if isinstance(link, Cell):
        score = _score_on_cell(model, link, lam, final)
        low, high = getattr(score, "gap_ci", (None, None))
        users = {f"delay_u{k}": each for k, each in enumerate(score.delays)}
        users |= {f"loss_u{k}": each for k, each in enumerate(score.losses)}
        rest = dict.fromkeys(SHAPE) | {
            "threshold_errors": {},
            "gap_low": low,
            "gap_high": high,
            "users": users,
        }
        rest["policy"] = model if isinstance(model, CellPolicy) else None
    else:
        found = appraise(model, link, lam)
        score, rest = found.score, {name: getattr(found.shape, name) for name in SHAPE}
        rest |= {"threshold_errors": named_errors(found.shape.threshold_errors, link), "policy": found.policy}
        rest["sampled_gap"] = found.sampled and found.sampled.gap
    return Checkpoint(
        steps, seconds, multiplier, score.gap, score.power, score.delay, score.loss, score.lagrangian, **rest
    )


def is_quick_to_score(system: System) -> bool:
    return not isinstance(system, Cell) or sharing_of(system).size <= QUICKLY_EXACT


def _score_on_cell(model: Any, cell: Cell, lam: float, final: bool) -> Score:
    """Before the end, scoring must take less time than training."""
    if final or is_quick_to_score(cell):
        return best_effort(model, cell, lam, steps=None if final else CHECKPOINT_SLOTS)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the queue had not settled")
        return simulate(model, cell, lam=lam, steps=CHECKPOINT_SLOTS)


def named_errors(errors: np.ndarray, link: Link) -> dict[str, float]:
    """Shortest queues first, and no more than a spreadsheet opens."""
    states, places = dynamics_of(link).states, np.argwhere(~np.isnan(errors))
    places = places[np.argsort(states.queue[places[:, 0]], kind="stable")][:MOST_THRESHOLD_COLUMNS]
    named = {}
    for state, band, rate in places:
        name = f"error_q{states.queue[state]}_s{rate + 1}" + (f"_b{band}" if errors.shape[1] > 1 else "")
        name += "_w" + "-".join(map(str, states.packets[state, 1:])) if states.layout.ages > 1 else ""
        named[name + (f"_p{states.phase[state]}" if states.phases > 1 else "")] = float(
            errors[state, band, rate]
        )
    return named


def write_curve(path: files.PathLike, curve: Sequence[Checkpoint]) -> None:
    files.write_csv(path, [checkpoint.row() for checkpoint in curve])
