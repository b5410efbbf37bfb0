"""The learning curve: a policy's exact score and shape at each checkpoint."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from delaypower.baselines.policies.piecewise import Policy
from delaypower.baselines.scoring.appraisal import appraise
from delaypower.common import files
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link

MOST_THRESHOLD_COLUMNS = 2_000


@dataclass(frozen=True)
class Checkpoint:
    """One row of the curve. `Score` and `Structure` describe most fields.

    Attributes:
        steps: The slots played so far.
        seconds: The wall time so far, scoring included.
        multiplier: The one that the learner trains with, which moves under a delay bound.
        threshold_errors: By names such as `error_q3_s2`: queue 3, rate 2, with `_b1` for band 1,
            `_w1-0` for the packets that have waited 1 and 2 slots, and `_p3` for phase 3.
        sampled_gap: The gap of a network that draws from its probabilities. None if it has none.
    """

    steps: int
    seconds: float
    multiplier: float
    gap: float
    power: float
    delay: float
    loss: float
    lagrangian: float
    agreement: float
    threshold_error: float
    monotone_in_gain: bool
    monotone_in_queue: bool
    randomness: float
    threshold_errors: dict[str, float] = field(repr=False)
    policy: Policy = field(repr=False, compare=False)
    sampled_gap: float | None = None

    def row(self) -> dict[str, Any]:
        plain = [column.name for column in fields(self) if column.repr]
        return {name: getattr(self, name) for name in plain} | self.threshold_errors

    @classmethod
    def from_row(cls, row: dict[str, Any], policy: Policy) -> "Checkpoint":
        row = {"sampled_gap": None} | row  # version 1 has none
        plain = {column.name: row[column.name] for column in fields(cls) if column.repr}
        errors = {name: value for name, value in row.items() if name.startswith("error_")}
        return cls(**plain, threshold_errors=errors, policy=policy)


def measure(model: Any, link: Link, lam: float, steps: int, seconds: float, multiplier: float) -> Checkpoint:
    found = appraise(model, link, lam)
    score, shape = found.score, found.shape
    return Checkpoint(
        steps,
        seconds,
        multiplier,
        *(score.gap, score.power, score.delay, score.loss, score.lagrangian),
        *(shape.agreement, shape.threshold_error, shape.monotone_in_gain, shape.monotone_in_queue),
        shape.randomness,
        named_errors(shape.threshold_errors, link),
        found.policy,
        None if found.sampled is None else found.sampled.gap,
    )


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
