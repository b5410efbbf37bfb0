"""What the slots of a run cost, for its `online_gap` and `online_violation`. No learner can read it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from delaypower.baselines.averages import Flows
from delaypower.baselines.solving.comparators import find_comparator
from delaypower.envs.model.dynamics import Slots
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System
from delaypower.eval.goals import Goal

HELD_SLOTS, HELD_STEPS = 16_384, 1_024


def empty_totals(system: System, bounded: bool) -> np.ndarray:
    """The sums that a `RegretMeter` adds to: the regret, in units of the optimum's mean cost, and the slots.

    The regret is nan where the optimum is only bracketed.

    Under a bound, the packets that waited, expired and were refused follow, each for every user.
    """
    return np.zeros(2 + 3 * len(system.users) * bounded)


class RegretMeter:
    """Sums the regret of the slots played. It buffers them, since scoring many at once is far quicker.

    Args:
        totals: Where they are added up, as in `empty_totals`.
    """

    def __init__(self, system: System, lam: float, totals: Any) -> None:
        self._comparator, self.totals = find_comparator(system, lam), totals
        self._held: list[Any] = []
        self._slots, self._kept = 0, len(Slots._fields) if len(totals) > 2 else 3

    def add(self, played: Sequence[Any]) -> None:
        """One step: each user's fields of `Slots`, as numbers or as arrays over a vector environment."""
        self._held.append([each[: self._kept] for each in played])
        self._slots += getattr(played[0][0], "size", 1)
        if self._slots >= HELD_SLOTS or len(self._held) >= HELD_STEPS:
            self.settle()

    def settle(self) -> None:
        """Add the buffered slots to `totals`."""
        held, slots, self._held, self._slots = self._held, self._slots, [], 0
        is_solved = self._comparator.solution is not None
        if slots and (is_solved or len(self.totals) > 2):
            by_user = [list(map(_joined, zip(*own, strict=True))) for own in zip(*held, strict=True)]
            states, gains, actions, *packets = map(np.array, zip(*by_user, strict=True))
            regret = (
                self._comparator.regret(states, gains, actions).sum() / self._comparator.cost
                if is_solved
                else np.nan
            )
            self.totals[0] += float(regret)
            self.totals[1] += slots
            if packets:
                users = zip(sharing_of(self._comparator.system).users, states, strict=True)
                queues = [user.states.queue[own] for user, own in users]
                self.totals[2:] += np.array([queues, *packets[1:]]).sum(axis=-1).ravel()


def _joined(parts: Sequence[Any]) -> np.ndarray:
    """An agent may mix single and vector environments. Only `hstack` takes both, but it is slow."""
    kinds = set(map(type, parts))
    if np.ndarray not in kinds:
        return np.array(parts)
    return np.concatenate(parts) if len(kinds) == 1 else np.hstack(parts)


def online_gap(totals: Any) -> float | None:
    """Rounded, so that it does not depend on when the slots were scored."""
    return float(f"{totals[0] / totals[1]:.10g}") if totals[1] > 0 and not np.isnan(totals[0]) else None


def online_violation(totals: Any, goal: Goal) -> float | None:
    """The constraint violation of all the slots together.

    Arrivals count at their mean, as in `info["costs"]`, so packets that a reset discards do not bias it.
    """
    if goal.bound is None or not totals[1] > 0:
        return None
    queue, expired, refused = np.reshape(totals[2:], (3, 1, -1)) / totals[1]
    arrived = np.array([[user.mean_arrival for user in sharing_of(goal.system).users]])
    return goal.bound.violation(Flows(queue, np.maximum(arrived - refused, 0), expired + refused, arrived))
