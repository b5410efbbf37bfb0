"""The one place that chooses how a link or a cell is solved, and finds each problem's comparator once."""

from abc import ABC, abstractmethod
from typing import Any

from delaypower.baselines.cells.duality import solve_within
from delaypower.baselines.cells.joint_chain import check_solvable, why_too_large
from delaypower.baselines.cells.whittle_relaxation import whittle_relaxation
from delaypower.baselines.optimum.caveats import warn_of_coarse_bands, warn_of_idle_room
from delaypower.baselines.optimum.comparators import (
    BoundComparator,
    CellComparator,
    Comparator,
    LinkComparator,
)
from delaypower.baselines.optimum.starts import (
    leaves_a_start_open,
    warn_of_drifting_offsets,
    warn_of_open_start,
)
from delaypower.baselines.solver.link_optimum import LinkOptimum
from delaypower.baselines.solver.objectives import solve_link
from delaypower.baselines.solver.results import Solution
from delaypower.common.errors import InputError
from delaypower.common.progress import showing_solvers
from delaypower.envs.model.cell import Cell, as_cell
from delaypower.envs.model.joint_states import groups_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.system import System, not_for_a_cell

KEPT = 16


class Solver(ABC):
    is_slow = False  # whether a comparator is worth sending to other processes

    @abstractmethod
    def solve(self, objective: str, value: Any) -> Solution:
        """Under "max_delay" and "max_loss", `value` has a bound for each user."""

    @abstractmethod
    def lower_bound(self, lam: float) -> float: ...

    @abstractmethod
    def comparator(self, lam: float) -> Comparator: ...

    def check_solvable(self) -> None:  # noqa: B027
        """A link past its limits cannot even be made."""


class LinkSolver(Solver):
    def __init__(self, link: Link) -> None:
        self._link = link

    def solve(self, objective: str, value: Any) -> Solution:
        best = solve_link(self._link, objective, value if objective in ("lam", "max_power") else value[0])
        if leaves_a_start_open(self._link):
            find_comparator(best.policy.link, best.lam).warn_of_starts()
        warn_of_idle_room(self._link, best)
        return best

    def lower_bound(self, lam: float) -> float:
        return LinkOptimum(self._link, lam).solution.lower_bound

    def comparator(self, lam: float) -> Comparator:
        return LinkComparator(self._link, lam)


class CellSolver(Solver):
    is_slow = True

    def __init__(self, cell: Cell) -> None:
        self._cell = cell

    def solve(self, objective: str, value: Any) -> Solution:
        if objective == "max_power":
            raise not_for_a_cell(objective)
        if objective != "lam":
            check_solvable(self._cell, groups_of(self._cell, value))
            with showing_solvers():
                best = solve_within(self._cell, objective, value)
            warn_of_drifting_offsets(self._cell)
            if leaves_a_start_open(self._cell):
                warn_of_open_start(None)
            return best
        self.check_solvable()
        comparator = find_comparator(self._cell, value)
        comparator.warn_of_starts()
        assert comparator.solution is not None
        return comparator.solution

    def lower_bound(self, lam: float) -> float:
        return whittle_relaxation(self._cell, lam).bound

    def comparator(self, lam: float) -> Comparator:
        return (BoundComparator if why_too_large(self._cell, groups_of(self._cell)) else CellComparator)(
            self._cell, lam
        )

    def check_solvable(self) -> None:
        check_solvable(self._cell, groups_of(self._cell))


def solver_for(system: System) -> Solver:
    return LinkSolver(system) if isinstance(system, Link) else CellSolver(as_cell(system))


_KNOWN: dict[tuple[System, float], Comparator] = {}


def remember(comparator: Comparator) -> Comparator:
    """Also for one that was found in another process."""
    _KNOWN[comparator.system, comparator.lam] = comparator
    if len(_KNOWN) > KEPT:
        del _KNOWN[next(iter(_KNOWN))]
    return comparator


def find_comparator(system: System, lam: float) -> Comparator:
    if (system, lam) in _KNOWN:
        return remember(_KNOWN.pop((system, lam)))
    with showing_solvers():
        return remember(solver_for(system).comparator(lam))


def comparator_of(system: System, lam: float) -> Comparator:
    comparator = find_comparator(system, lam)
    if comparator.cost <= 0:
        raise InputError("lam: at 0, with no drop_penalty, never sending costs nothing, so no gap is defined")
    comparator.warn_of_starts()
    return comparator


def optimum_of(system: System, lam: float) -> Solution:
    solver_for(system).check_solvable()
    solution = comparator_of(system, lam).solution
    assert solution is not None
    return solution
