"""The learning curve: a policy's exact score and shape at each checkpoint."""

from collections.abc import Sequence
from dataclasses import MISSING, dataclass, field, fields, replace
from itertools import takewhile
from typing import Any

import numpy as np

from delaypower.baselines.results import spend_of
from delaypower.common import files
from delaypower.envs.model.cell import Cell
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link, as_link
from delaypower.eval.goals import Goal
from delaypower.eval.records.brackets import Ends, rebased
from delaypower.eval.scoring.appraisal import Appraisal

MOST_THRESHOLD_COLUMNS = 2_000
CERTAIN = 255  # a probability of 1 in `chances`
SHAPE = ("agreement", "threshold_error", "monotone_in_gain", "monotone_in_queue")
CURVE_FIGURES = ("spend", "delay", "loss", "violation", "bounded_gap")  # that a benchmark keeps with the gap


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
        violation, bounded_gap: Under a bound, as in `Score`.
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

    def row(self) -> dict[str, Any]:
        plain = [column.name for column in fields(self) if column.repr]
        return {name: getattr(self, name) for name in plain} | self.users | self.threshold_errors

    @classmethod
    def from_row(cls, row: dict[str, Any], policy: Any, chances: np.ndarray | None) -> "Checkpoint":
        """A figure that an older release did not store keeps its default."""
        row = {"least_gap": row["gap"]} | row
        plain = {
            column.name: row[column.name]
            for column in fields(cls)
            if column.repr and (column.name in row or column.default is MISSING)
        }
        errors = {name: value for name, value in row.items() if name.startswith("error_")}
        users = {name: value for name, value in row.items() if name.startswith(("delay_u", "loss_u"))}
        return cls(**plain, threshold_errors=errors, policy=policy, users=users, chances=chances)

    def against(self, ends: Ends) -> "Checkpoint":
        """With its gaps measured against these ends."""
        old, names = self.lagrangian / (1 + self.gap), ("gap", "sampled_gap", "gap_low", "gap_high")
        gaps = {name: rebased(getattr(self, name), old, ends[0]) for name in names}
        return replace(self, **gaps, least_gap=rebased(gaps["gap"], *ends))


def checkpoint_of(
    found: Appraisal, goal: Goal, steps: int, seconds: float, multiplier: float | None
) -> Checkpoint:
    score, shape, link = found.score, found.shape, goal.system
    low, high = getattr(score, "bounded_gap_ci", None) or getattr(score, "gap_ci", (None, None))
    by_user = {"delay": score.delays, "loss": score.losses} if isinstance(link, Cell) else {}
    measures: Any = {name: getattr(shape, name, None) for name in SHAPE}
    return Checkpoint(
        *(steps, seconds, multiplier, score.gap, score.power, score.delay, score.loss, score.lagrangian),
        **measures,
        randomness=found.randomness,
        threshold_errors={} if shape is None else named_errors(shape.threshold_errors, as_link(link)),
        policy=found.policy and found.policy.under(goal.objective.keywords),
        sampled_gap=None if found.sampled is None else found.sampled.gap,
        least_gap=score.least_gap,
        violation=score.violation,
        bounded_gap=score.bounded_gap,
        spend=spend_of(score, goal.paid[0]),
        bler=score.bler,
        blocks_used=score.blocks_used,
        asleep=score.asleep,
        gap_low=low,
        gap_high=high,
        users={f"{name}_u{k}": each for name, values in by_user.items() for k, each in enumerate(values)},
        chances=None if found.chances is None else np.round(found.chances * CERTAIN).astype(np.uint8),
    )


def figures_along(curve: Sequence[Checkpoint]) -> dict[str, list[Any]]:
    """By name, a value for each checkpoint. Under a bound, a cell has its users' figures too."""
    users = curve[-1].users if curve and curve[-1].bounded_gap is not None else ()
    rows = [each.row() for each in curve]
    return {name: [row[name] for row in rows] for name in (*CURVE_FIGURES, *users)}


def slots_to(gap: float, curve: Sequence[tuple[int, Any]]) -> int | None:
    """The slots at the first point from which the curve stays at or below that gap."""
    if any(figure is None for _, figure in curve):  # an older release did not store it
        return None
    settled = list(takewhile(lambda point: point[1] <= gap, reversed(curve)))
    return settled[-1][0] if settled else None


def drawing_of(curve: Sequence[Checkpoint]) -> list[tuple[int, float, float]]:
    """The slots, sampled gap and randomness of each checkpoint that has probabilities."""
    return [
        (each.steps, each.sampled_gap, each.randomness or 0.0)
        for each in curve
        if each.sampled_gap is not None
    ]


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
