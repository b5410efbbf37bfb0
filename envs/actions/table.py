"""The table of a link's actions: what each one sends, what it costs at a gain, and how likely it is to fail.

The environments read it to play a slot. The solvers and scorers ask it for the greedy action at every gain,
and for a policy's expectations over the gain.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from delaypower.common import limits
from delaypower.envs.actions.failures import after_failures, mean_over_failures
from delaypower.envs.actions.pieces import Pieces
from delaypower.envs.channels.band_process import Fading

FEW_ACTIONS = 16  # up to here, comparing with each floor beats a binary search
FLOAT32 = 2e-7


class Behaviour(NamedTuple):
    """A policy's outcome probabilities and mean power in each state, averaged over the gain."""

    send: np.ndarray  # [state, band, outcome]: the probability of an action that aims at it
    leave: np.ndarray  # the probability that it comes about, with failed blocks counted as outcome 0
    power: np.ndarray  # [state, band]: the mean energy of the action, without that of the mode


class ActionTable(ABC):
    """Action 0 is silence. A `future` gives, along its last axis, the cost-to-go after each outcome.

    Attributes:
        packets: How many each action sends.
        outcomes: Each action's outcome unless it fails. For one that sends, that is its number of packets.
        levels: Its place among the power levels, or -1 if it sends nothing.
        can_fail: Whether a failure would turn it into outcome 0.
        energy, fixed: Its power is `energy / gain + fixed`.
        floors: The gain at or below which the peak power forbids it. They rise with the rate.
        error_rate: The chance that a block fails whatever the gain.
        has_curves: Whether a block can also fail because the gain is too low for its action.
        accuracy: The relative error of `best` and `integrals`. The solver lowers its lower bound by as much.
    """

    accuracy, has_curves = 0.0, False

    def __init__(
        self, packets: np.ndarray, energy: Any, fixed: Any, floors: Any, fading: Fading, error_rate: float
    ) -> None:
        self.packets, self.energy, self.fixed, self.fading = packets, energy, fixed, fading
        self.count, self.all, self.error_rate = len(packets), np.arange(len(packets)), error_rate
        self.outcomes, self.outcome_count = packets, int(packets.max()) + 1
        self.levels, self.can_fail = np.where(packets > 0, 0, -1), np.ones(self.count, bool)
        self.has_floors = bool(np.any(floors)) or fading.can_be_off
        self.floors = np.maximum(floors, 2 * limits.OFF) * (packets > 0) * self.has_floors
        if self.has_floors and fading.atoms is not None:
            # An atom observed as float32 must stay on its side of each floor.
            atoms = np.concatenate([[0.0], fading.atoms, [np.inf]])
            above = fading.atoms.searchsorted(self.floors, side="right") + 1
            self.floors = np.clip(self.floors, atoms[above - 1] * (1 + FLOAT32), atoms[above] * (1 - FLOAT32))

    def cap(self, gain: Any) -> Any:
        """The highest action that the peak power allows at this gain."""
        if not self.has_floors:
            return self.count - 1
        if self.count > FEW_ACTIONS + 1:
            return self.floors[1:].searchsorted(gain)
        return sum(np.greater(gain, floor).view(np.int8) for floor in self.floors[1:].tolist())

    def capped(self, action: np.ndarray, cap: Any) -> np.ndarray:
        return np.minimum(action, cap)

    def outcome(self, action: np.ndarray) -> np.ndarray:
        return self.sent(action)

    def sent(self, action: np.ndarray) -> np.ndarray:
        return self.packets.take(action)

    def power(self, action: np.ndarray, gain: Any) -> np.ndarray:
        power = self.energy.take(action) / gain
        return power + self.fixed.take(action) if self.fixed[-1] else power

    def extra_power(self, gain: np.ndarray) -> np.ndarray:
        """Along a new first axis, each action's power above that of silence, or infinity below its floor."""
        energy, fixed, floors = (
            each.reshape(-1, *[1] * gain.ndim) for each in (self.energy, self.fixed, self.floors)
        )
        power = (energy - energy[0]) / gain + fixed
        return np.where(gain > floors, power, np.inf) if self.has_floors else power

    def undecoded(self, gain: np.ndarray) -> np.ndarray:
        """Along a new last axis, each action's chance of failing for want of SNR."""
        return np.zeros((*gain.shape, self.count))

    def failure(self, gain: np.ndarray) -> Any:
        """Each action's chance of failing, along a new last axis, or one number for them all."""
        return self.error_rate

    def draw_luck(self, rng: np.random.Generator, gains: np.ndarray) -> np.ndarray | None:
        """For slots with these gains, the random draws that `fails` reads; None if no block can fail."""
        return rng.random(gains.shape) < self.error_rate if self.error_rate else None

    def fails(self, action: Any, luck: Any) -> Any:
        return luck

    def leaving(self, chances: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """The chances of the actions (last axis) at these gains, as those of the outcomes."""
        return self.by_outcome(after_failures(chances, self.failure(gain)))

    def by_outcome(self, chances: np.ndarray) -> np.ndarray:
        return chances @ np.eye(self.outcome_count)[self.outcomes]

    def costs(self, future: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """`[row, action]`: its power plus the cost-to-go, or infinity below its floor."""
        ahead = mean_over_failures(future.take(self.outcomes, axis=-1), self.failure(gain))
        return np.where(self.floors < gain[:, None], self.power(self.all, gain[:, None]) + ahead, np.inf)

    def integrals(self, band: int, edges: np.ndarray, actions: np.ndarray, low: float, high: float) -> Any:
        """The probability, energy and failures of `[row, piece, choice]` actions, within (low, high]."""
        mass, inverse = (each[..., None] for each in self.fading.laws[band].pieces(edges, low, high))
        return mass, inverse * self.energy[actions] + mass * self.fixed[actions], mass * self.error_rate

    def behaviour(self, edges: np.ndarray, actions: np.ndarray, chances: Any = 1.0) -> Behaviour:
        """Of a policy that is constant on each piece of the gains between `edges`.

        `actions` is `[state, band, piece, choice]`, and `chances` are the choices' probabilities. If the band
        axis has one entry, it serves for all bands.
        """
        count, ends = self.outcome_count, [*np.maximum.accumulate(self.floors).tolist(), np.inf]
        send, leave = np.zeros((2, len(edges), self.fading.bands, count))
        power = np.zeros(send.shape[:2])
        for cap in (cap for cap in range(self.count) if ends[cap] < ends[cap + 1]):
            for band, law in enumerate(self.fading.laws):
                if law.high < ends[cap] or law.low > ends[cap + 1]:
                    continue
                own = band % edges.shape[1]
                taken = self.capped(actions[:, own], cap)
                found = self.integrals(band, edges[:, own], taken, ends[cap], ends[cap + 1])
                (mass, spent, failed), outcomes = (chances * each for each in found), self.outcome(taken)
                send[:, band] += sum_by(outcomes, mass, count)
                leave[:, band] += sum_by(outcomes, mass - failed, count)
                leave[:, band, 0] += failed.sum(axis=(1, 2))
                power[:, band] += spent.sum(axis=(1, 2))
        return Behaviour(send, leave, power)

    def behaviour_of_best(self, best: Pieces) -> Behaviour:
        return self.behaviour(best.edges, best.actions[..., None])

    @abstractmethod
    def best(self, future: np.ndarray, blocked: np.ndarray, error_rate: float | None = None) -> Pieces:
        """The action of least cost at every gain, for a `[state, band, outcome]` future.

        `blocked` is added to each action's cost, and is infinite for one that is not allowed. A learner gives
        its own estimate of the `error_rate`.
        """

    @abstractmethod
    def best_at_any_power(self, future: np.ndarray, blocked: np.ndarray) -> Pieces:
        """The same if power were free."""

    @abstractmethod
    def packet_price(self, rate: int, mean_inverse: float) -> float:
        """A rough energy per packet at this rate, which sets scales without solving anything."""

    @abstractmethod
    def price_range(self, packets: int) -> tuple[float, float]:
        """About the least that one more packet can cost to deliver, and the most that so many can."""


def sum_by(labels: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """`[row, label]`: the total of each row's weights by their labels, which have the same shape."""
    cells = labels.reshape(len(labels), -1) + count * np.arange(len(labels))[:, None]
    return np.bincount(cells.ravel(), weights.ravel(), len(labels) * count).reshape(-1, count)
