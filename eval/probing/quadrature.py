"""What a policy that draws from its probabilities does, by adaptive quadrature over the gain.

Each cell has its exact probability and mean 1/gain. The policy is asked at the cell's ends and at that
mean, with Simpson's weights, so a probability that is constant is integrated exactly. A cell is split
while the middle disagrees with the ends, which also closes in on a jump.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from delaypower.common import limits
from delaypower.envs.actions.table import Behaviour
from delaypower.envs.channels.gain_laws import Law
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.eval.probing.asking import Scheduler
from delaypower.eval.probing.memory import check_memoryless
from delaypower.eval.probing.switches import BATCH, GRID, check_grid

# On a cell's probability times the trapezoid's error. Simpson's own is far smaller, except at a jump.
TOLERANCE = 1e-8
NARROWEST = 2e-7  # relative; observations are float32


@dataclass(frozen=True)
class Drawn:
    behaviour: Behaviour
    unlikely: np.ndarray  # [state, band]: the probability that the rate sent is not the likeliest one
    more: np.ndarray  # [state, band, figure]


def integrate(
    scheduler: Scheduler, link: Link, grid: int = GRID, tolerance: float = TOLERANCE, more: Any = None
) -> Drawn:
    """`more(state, gain, chances of the actions)` may give four more figures to integrate."""
    dynamics = dynamics_of(link)
    gains = dynamics.fading.spread(max(check_grid(grid) // 2, 4))
    check_memoryless(scheduler.probabilities, link, not scheduler.is_trusted, gains)
    outcomes = dynamics.actions.outcome_count
    sums = np.zeros((*dynamics.start.shape, 2 * outcomes + 2 + 4 * bool(more)))
    for band, law in enumerate(dynamics.fading.laws):
        ends = np.unique(
            np.clip(np.concatenate([gains, dynamics.actions.floors, [np.inf]]), law.low, law.high)
        )
        rule = _Rule(scheduler, link, law, tolerance, more)
        for states in np.array_split(dynamics.states.all, min(1 + len(sums) * len(ends) // BATCH, len(sums))):
            sums[states, band] = rule.over_atoms(states) if law.atoms is not None else rule.over(states, ends)
    send, leave, figures = np.split(sums[..., :-2], [outcomes, 2 * outcomes], axis=-1)
    return Drawn(Behaviour(send, leave, sums[..., -2]), sums[..., -1], figures)


class _Rule:
    def __init__(self, scheduler: Scheduler, link: Link, law: Law, tolerance: float, more: Any) -> None:
        self._tolerance, self._more = tolerance, more
        self._scheduler, self._dynamics, self._law = scheduler, dynamics_of(link), law

    def over_atoms(self, states: np.ndarray) -> np.ndarray:
        assert self._law.atoms is not None
        masses = self._law.pieces(self._law.atoms[:-1])[0]
        return masses @ self._on_grid(states, self._law.atoms)

    def over(self, states: np.ndarray, ends: np.ndarray) -> np.ndarray:
        # The lowest gain itself belongs to the band below.
        values = self._on_grid(states, np.maximum(ends, ends[0] * (1 + NARROWEST)))
        row = np.repeat(np.arange(len(states)), len(ends) - 1)
        low, high = np.tile(ends[:-1], len(states)), np.tile(ends[1:], len(states))
        at_low, at_high = (each.reshape(len(row), -1) for each in (values[:, :-1], values[:, 1:]))
        totals = np.zeros((len(states), values.shape[2]))
        while len(row):
            limits.refuse_above(
                32 * BATCH, len(row), "policy: its probabilities are too rough: the cells needed"
            )
            mass, inverse = (tail[0] - tail[1] for tail in self._law.above(np.stack([low, high])))
            mass = np.maximum(mass, 0.0)
            mean = np.clip(inverse / np.maximum(mass, 1e-300), 1 / high, 1 / low)
            at_mean = self._integrands(states[row], 1 / mean)
            lean = ((mean - 1 / high) / np.maximum(1 / low - 1 / high, 1e-300))[:, None]
            bend = lean * at_low + (1 - lean) * at_high - at_mean
            weight = mass * np.maximum(mean / self._law.mean_inverse, 1)
            split = (weight * np.abs(bend[:, :-2]).max(axis=1) > self._tolerance) & (
                high > low * (1 + NARROWEST)
            )
            parts = np.where(split, 0.0, mass)[:, None] * (at_mean + bend / 3)
            totals += np.transpose([np.bincount(row, part, len(states)) for part in parts.T])
            middle, at_middle = 1 / mean[split], at_mean[split]
            row = np.tile(row[split], 2)
            low = np.append(low[split], middle)
            high = np.append(middle, high[split])
            at_low, at_high = np.vstack([at_low[split], at_middle]), np.vstack([at_middle, at_high[split]])
        return totals

    def _on_grid(self, states: np.ndarray, gains: np.ndarray) -> np.ndarray:
        values = self._integrands(np.repeat(states, len(gains)), np.tile(gains, len(states)))
        return values.reshape(len(states), len(gains), -1)

    def _integrands(self, state: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """A row for each point: its `Behaviour`, and the chance of an action that is not the likeliest."""
        actions = self._dynamics.actions
        taken = self._scheduler.sending(state, gain)
        power, unlikely = taken @ actions.energy / gain + taken @ actions.fixed, 1 - taken.max(axis=1)
        more = [self._more(state, gain, taken)] if self._more else []
        return np.column_stack(
            [actions.by_outcome(taken), actions.leaving(taken, gain), *more, power, unlikely]
        )
