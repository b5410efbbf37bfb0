"""The regret of the slots that a run plays, for its `online_gap`. Nothing that learns can read it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from delaypower.baselines.solving.comparators import find_comparator
from delaypower.envs.model.system import System

HELD_SLOTS, HELD_STEPS = 16_384, 1_024


class RegretMeter:
    """Slots are held until there are enough to score at once.

    Args:
        totals: Where the sum of their regrets, over the optimum's cost, and their number are added up.
    """

    def __init__(self, system: System, lam: float, totals: Any) -> None:
        self._comparator, self.totals = find_comparator(system, lam), totals
        self._held: list[Any] = []
        self._slots = 0

    def add(self, played: Sequence[Any]) -> None:
        """Each user's states, gains and actions, first among its figures: numbers, or arrays by copy."""
        self._held.append([each[:3] for each in played])
        self._slots += getattr(played[0][0], "size", 1)
        if self._slots >= HELD_SLOTS or len(self._held) >= HELD_STEPS:
            self.settle()

    def settle(self) -> None:
        held, slots, self._held, self._slots = self._held, self._slots, [], 0
        if slots and self._comparator.solution is not None:
            by_user = [list(map(_joined, zip(*own, strict=True))) for own in zip(*held, strict=True)]
            regrets = self._comparator.regret(*map(np.array, zip(*by_user, strict=True)))
            self.totals[0] += float(regrets.sum()) / self._comparator.cost
            self.totals[1] += slots


def _joined(parts: Sequence[Any]) -> np.ndarray:
    """An agent may mix single and vector environments. The general way is by far the slowest."""
    kinds = set(map(type, parts))
    return (
        np.array(parts)
        if np.ndarray not in kinds
        else np.concatenate(parts)
        if len(kinds) == 1
        else np.hstack(parts)
    )


def online_gap(totals: Any) -> float | None:
    """Rounded, so that it does not depend on when the slots were scored."""
    return float(f"{totals[0] / totals[1]:.10g}") if totals[1] > 0 else None
