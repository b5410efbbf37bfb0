"""Stored gaps on a cell too large to solve, which are measured against the two ends of its bracket.

Runs and benchmarks store those ends, since they are slow to find.
"""

import math
from collections.abc import Iterable
from typing import Any

from delaypower.baselines.solving.comparators import find_comparator
from delaypower.common.errors import InputError
from delaypower.common.notices import note
from delaypower.envs.model.system import System

Ends = tuple[float, float]  # the lower and the upper


def ends_for(system: System, lam: float, stored: Ends | None = None) -> Ends | None:
    """None where the optimum is known. From now on, scores are measured against any `stored` ends."""
    comparator = find_comparator(system, lam)
    if comparator.solution is not None:
        return None
    comparator.ends = stored or comparator.ends
    return comparator.ends


def common_ends(system: System, lam: float, stored: Iterable[Ends], name: object) -> Ends:
    """One of the `stored` brackets, or a new one if none has an upper end. At an optimum, both are equal."""
    if closed := [ends for ends in stored if ends[1] < math.inf]:
        return min(closed)
    note(f"{name}: its gaps were stored against a lower bound alone, and are converted to today's yardstick")
    return find_comparator(system, lam).ends


def read_ends(stored: Any) -> Ends | None:
    match stored:
        case None:
            return None
        case [float() | int() as lower, float() | int() as upper] if 0 < lower <= upper:
            return lower, upper
    raise InputError(f"ends: must be two costs above 0, the lower one first, not {stored!r:.60}")


def rebased(gap: Any, old: float, new: float) -> Any:
    """A gap to the cost `old`, as one to `new`. None stays None."""
    return gap if gap is None or old == new else (1 + gap) * old / new - 1


def least_gap(gap: Any, ends: Ends | None) -> Any:
    return rebased(gap, *ends) if ends else gap
