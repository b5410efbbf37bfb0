"""Raising a cell's lower bound with a fee of its own for each slot's blocks.

Each user knows all the gains, but no arrivals. By weak duality, any fees of 0 or more that depend only on the
gains give a bound, and the subgradient method looks for good ones. A sample of gains is a stretch of one long
run: its ends have values that only the gains after them decide, so over many stretches those cancel.
"""

import numpy as np

from delaypower.baselines.chains.backward_induction import KnownGains, induction_for
from delaypower.baselines.real_fading.relaxation import Kind, Relaxation
from delaypower.baselines.real_fading.samples import lookahead_of, sample
from delaypower.baselines.real_fading.yardsticks import Hindsight, Yardstick
from delaypower.common.progress import solver_progress

MOMENTUM = 0.5
FIRST_STEP, LAST_STEP = 0.25, 0.015  # in the cost of a block, for each block too many


class _Users:
    """One kind's stretches, member after member. `own` is its yardstick's cost on them, by copy."""

    def __init__(self, kind: Kind, yardstick: Yardstick, gains: np.ndarray, slots: int) -> None:
        self._count, induction = len(kind.members), induction_for(kind.link, kind.lam)
        self._known, hindsight = KnownGains(induction, gains[:slots]), Hindsight(*yardstick.problem)
        self._first = hindsight.values_before(gains[: len(gains) - slots])
        self._last, dynamics = hindsight.values_before(gains[slots:]), induction.dynamics
        self._phases = [
            (np.flatnonzero(dynamics.states.phase == phase), share)
            for phase, share in enumerate(dynamics.traffic.stationary)
        ]
        nothing = np.zeros(gains[:slots].shape, np.intp)
        self.own = self._by_copy(yardstick.regrets(nothing, gains, nothing)[1])

    def respond(self, fees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their least cost by copy, from the cheapest start in each phase, and the blocks that they take."""
        values, actions = self._known.plan(self._last, np.tile(fees, self._count))
        values, starts, copies = values - self._first, np.zeros(values.shape), np.arange(values.shape[1])
        for states, share in self._phases:
            starts[states[values[states].argmin(axis=0)], copies] = share
        taken = np.einsum("tsc,tsc->tc", self._known.follow(starts, actions), actions > 0)
        return self._by_copy((starts * values).sum(axis=0)), self._by_copy(taken)

    def _by_copy(self, figures: np.ndarray) -> np.ndarray:
        return figures.reshape(*figures.shape[:-1], self._count, -1).sum(axis=-2)


class Stretches:
    """Fresh gains for so many copies of a cell. `own` is the relaxation's cost on each."""

    def __init__(self, relaxation: Relaxation, copies: int, slots: int, rng: np.random.Generator) -> None:
        length, self._blocks = slots + lookahead_of(relaxation.system), relaxation.system.blocks
        self._users = [
            _Users(kind, yardstick, sample(kind.link, len(kind.members) * copies, length, rng)[1], slots)
            for kind, yardstick in zip(relaxation.kinds, relaxation.yardsticks, strict=True)
        ]
        self._scale = relaxation.block_cost / self._blocks**0.5
        self.fees = np.full((slots, copies), relaxation.fee)
        self.own = sum(each.own for each in self._users) - self._blocks * self.fees.sum(axis=0)

    def dual(self, fees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By copy, the bound at these fees; and by slot and copy, the blocks asked for beyond the cell's."""
        responses = [each.respond(fees) for each in self._users]
        costs, taken = (np.sum(each, axis=0) for each in zip(*responses, strict=True))
        return costs - self._blocks * fees.sum(axis=0), taken - self._blocks

    def bound(self, steps: int) -> np.ndarray:
        """By copy, the best dual found."""
        fees, best, direction = self.fees, np.full(len(self.own), -np.inf), np.zeros(self.fees.shape)
        for done, step in enumerate(self._scale * np.geomspace(FIRST_STEP, LAST_STEP, steps)):
            solver_progress(f"Pricing each slot's blocks, round {done + 1} of {steps}")
            dual, excess = self.dual(fees)
            direction = MOMENTUM * direction * ((fees > 0) | (direction > 0)) + excess
            fees, best = np.maximum(fees + step * direction, 0), np.maximum(best, dual)
        return best
