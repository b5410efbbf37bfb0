"""The learning curve: a policy's exact score and shape at each checkpoint."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import takewhile
from typing import Any

import numpy as np

from delaypower.baselines.results import spend_of
from delaypower.common import files
from delaypower.envs.model.cell import Cell
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link, as_link
from delaypower.eval.goals import Goal
from delaypower.eval.records.brackets import Ends, least_gap, rebased
from delaypower.eval.scoring.appraisal import Appraisal

MOST_THRESHOLD_COLUMNS = 2_000
CERTAIN = 255  # a probability of 1 in `chances`
CURVE_FIGURES = ("spend", "delay", "loss", "violation", "bounded_gap")  # in curves.csv, beside the gap

Row = dict[str, Any]


@dataclass(frozen=True)
class Checkpoint:
    """One point of a learning curve. Most fields are those of `Score` and, for a link, of `Structure`.

    Attributes:
        steps: The slots played so far.
        seconds: The wall time so far, scoring included.
        multiplier: The `lam` that the learner trains with. Under a delay bound, the learner adjusts it.
            None for an agent under a bound, whose multipliers we cannot see.
        threshold_errors: By names such as `error_q3_s2`: queue 3, rate 2, with `_b1` for band 1,
            `_w1-0` for the packets that have waited 1 and 2 slots, and `_p3` for phase 3.
        sampled_gap: The gap when the network draws actions from its probabilities. None if it has none.
        gap_low, gap_high: The 95% interval of a gap that had to be simulated. Under a bound, of
            `bounded_gap`.
        violation, bounded_gap, safety_test: Under a bound, as in `Score`.
        spend: The power plus drop penalties; under `max_loss`, the power alone.
        online_gap, online_violation: As in `Run`, over the slots played so far.
        users: A cell's delays and losses, by names such as `delay_u0`.
        policy: The policy as a table. None for a network on a cell, or for a policy with memory or wrappers.
        chances: The action probabilities that the pictures show, from 0 to 255.
    """

    steps: int
    seconds: float
    multiplier: float | None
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
    chances: np.ndarray | None = field(default=None, repr=False, compare=False)
    violation: float | None = None
    bounded_gap: float | None = None
    bler: float | None = None
    online_gap: float | None = None
    spend: float | None = None
    online_violation: float | None = None
    least_gap: float | None = None
    blocks_used: float | None = None
    asleep: float = 0.0
    safety_test: str | None = None

    def row(self) -> Row:
        return {name: getattr(self, name) for name in FIGURES} | self.users | self.threshold_errors

    @classmethod
    def from_row(cls, row: Row, policy: Any = None, chances: np.ndarray | None = None) -> "Checkpoint":
        plain = {name: row[name] for name in FIGURES if name in row}
        errors = {name: value for name, value in row.items() if name.startswith("error_")}
        users = {name: value for name, value in row.items() if name.startswith(("delay_u", "loss_u"))}
        return cls(**plain, threshold_errors=errors, policy=policy, users=users, chances=chances)

    @classmethod
    def from_some(cls, row: Row, ends: Ends | None = None) -> "Checkpoint":
        """From the figures that a benchmark keeps. The others are None."""
        return cls.from_row(dict.fromkeys(FIGURES) | row | {"least_gap": least_gap(row["gap"], ends)})

    def against(self, old: Ends, new: Ends) -> "Checkpoint":
        """With its gaps to one bracket measured against another."""
        names = "gap", "sampled_gap", "gap_low", "gap_high"
        gaps = {name: rebased(getattr(self, name), old[0], new[0]) for name in names}
        return replace(self, **gaps, least_gap=least_gap(gaps["gap"], new))


FIGURES = tuple(each.name for each in fields(Checkpoint) if each.repr)


def checkpoint_of(
    found: Appraisal, goal: Goal, steps: int, seconds: float, multiplier: float | None
) -> Checkpoint:
    """A figure is taken from the score or the shape by its name."""
    score, shape, link = found.score, found.shape, goal.system
    low, high = getattr(score, "bounded_gap_ci", None) or getattr(score, "gap_ci", (None, None))
    by_user = {"delay": score.delays, "loss": score.losses} if isinstance(link, Cell) else {}
    return replace(
        Checkpoint.from_row({name: getattr(score, name, getattr(shape, name, None)) for name in FIGURES}),
        steps=steps,
        seconds=seconds,
        multiplier=multiplier,
        randomness=found.randomness,
        threshold_errors={} if shape is None else named_errors(shape.threshold_errors, as_link(link)),
        policy=found.policy and found.policy.under(goal.objective.keywords),
        sampled_gap=None if found.sampled is None else found.sampled.gap,
        spend=spend_of(score, goal.paid[0]),
        gap_low=low,
        gap_high=high,
        users={f"{name}_u{k}": each for name, values in by_user.items() for k, each in enumerate(values)},
        chances=None if found.chances is None else np.round(found.chances * CERTAIN).astype(np.uint8),
    )


def by_figure(curve: Sequence[Checkpoint]) -> dict[str, list[Any]]:
    """What a benchmark keeps of a curve. Under a bound, a cell has its users' figures too."""
    users = curve[-1].users if curve and curve[-1].bounded_gap is not None else ()
    rows = [each.row() for each in curve]
    names = "steps", "gap", "sampled_gap", "randomness", *CURVE_FIGURES, *users
    return {name: [row[name] for row in rows] for name in names if any(row[name] is not None for row in rows)}


def rows_of(columns: dict[str, list[Any]]) -> list[Row]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def ranked_gaps(curve: Sequence[Checkpoint], bounded: bool) -> list[tuple[int, Any]]:
    """The slots and the gap, or the bounded gap, at each point. It is None where it was not stored."""
    return [(each.steps, each.bounded_gap if bounded else each.gap) for each in curve]


def slots_to(gap: float, curve: Sequence[tuple[int, Any]]) -> int | None:
    """The slots at the first point from which the curve stays at or below that gap."""
    if any(figure is None for _, figure in curve):
        return None
    settled = list(takewhile(lambda point: point[1] <= gap, reversed(curve)))
    return settled[-1][0] if settled else None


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
