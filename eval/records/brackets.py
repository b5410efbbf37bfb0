"""Stored gaps on a cell too large to solve, which are measured against the two ends of its bracket.

Runs and benchmarks store those ends, since they are slow to find. Before release 0.5, gaps were
measured against Whittle's bound.
"""

from typing import Any

from delaypower.baselines.solving.comparators import find_comparator
from delaypower.common.checks import number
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


def todays_ends(system: System, lam: float, name: object) -> Ends:
    """The ends to convert older gaps to. If the cell can be solved by now, both are its optimum."""
    note(f"{name}: its gaps were stored against Whittle's bound, and are converted to today's yardstick")
    return find_comparator(system, lam).ends


def read_ends(stored: Any) -> Ends | None:
    if stored is None:
        return None
    ends = [number("ends", each) for each in stored] if isinstance(stored, list) else []
    if len(ends) != 2 or not 0 < ends[0] <= ends[1]:
        raise InputError(f"ends: must be two costs above 0, the lower one first, not {stored!r:.60}")
    return ends[0], ends[1]


def rebased(gap: Any, old: float, new: float) -> Any:
    """A gap to the cost `old`, as one to `new`. None stays None."""
    return gap if gap is None or old == new else (1 + gap) * old / new - 1


def least_gap(gap: Any, ends: Ends | None) -> Any:
    return rebased(gap, *ends) if ends else gap
