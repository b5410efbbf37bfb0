"""What a policy is scored for: a multiplier, or bounds with their exact penalty."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from delaypower.baselines.averages import Flows
from delaypower.baselines.bracketing.bracket import bracket
from delaypower.baselines.results import Bracket, Solution, spend_of
from delaypower.baselines.solving.comparators import find_comparator, kept, optimum_of, why_unsolved
from delaypower.baselines.solving.solve import solve_for
from delaypower.common.checks import number
from delaypower.common.errors import InputError, NeedsSampling
from delaypower.common.progress import showing_solvers
from delaypower.envs.model.objective import Objective, objective_for
from delaypower.envs.model.system import System, with_penalties

PENALTY = 2.0  # times the multiplier; any factor above 1 makes breaking the bound a loss
KEPT_WITHIN = 1e-6  # a violation this small is rounding, such as the optimum's own
PASSED, FAILED = "passed", "the bound was not met"  # how a safety test's verdict begins


def has_failed(safety_test: str | None) -> bool:
    return safety_test not in (None, PASSED)


@dataclass(frozen=True)
class Bounded:
    """An objective with bounds, and its optimum or its bracket, whose lower end is then the `least_spend`.

    Its methods take flows as `[group of samples, user]`.
    """

    objective: Objective
    optimum: Solution | Bracket = field(repr=False, compare=False)
    least_spend: float = field(repr=False, compare=False)

    def priced(self, system: System) -> System:
        """With the multipliers of the loss as its drop penalties."""
        if isinstance(self.optimum, Solution):
            return self.optimum.policy.link
        return with_penalties(system, self.optimum.multipliers[-len(system.users) :])

    def violation(self, flows: Flows) -> float:
        """A figure over its bound, less 1, for the worst bound and user."""
        used, allowed = self._sides(flows).mean(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.where(used > 0, used / allowed, allowed == 0).max() - 1)

    def gaps(self, spend: np.ndarray, flows: Flows) -> np.ndarray:
        """By group of samples, so that their mean is the bounded gap."""
        excess = np.subtract(*self._sides(flows))
        fines = PENALTY * np.array(self.optimum.multipliers) * (excess.mean(axis=0) > 0)
        return (spend + excess @ fines) / self.least_spend - 1

    def _sides(self, flows: Flows) -> np.ndarray:
        """`[used or allowed, group, bound and user]`"""
        return np.concatenate([bound.sides(flows) for bound in self.objective.bounds], axis=-1)


@dataclass(frozen=True)
class Goal:
    """The gap is that of `system` at `lam`. Under bounds, those make their optimum the best policy."""

    system: System
    lam: float
    bound: Bounded | None = None

    @property
    def objective(self) -> Objective:
        return Objective("cost", lam=self.lam) if self.bound is None else self.bound.objective

    @property
    def cache_key(self) -> tuple[System, float, Objective]:
        return self.system, self.lam, self.objective

    @property
    def solution(self) -> Solution:
        """Raises `NeedsSampling` where there is only a bracket."""
        if self.bound is None:
            return optimum_of(self.system, self.lam)
        if isinstance(self.bound.optimum, Bracket):
            raise NeedsSampling(why_unsolved(self.paid[0], self.objective))
        return self.bound.optimum

    @property
    def paid(self) -> tuple[System, float]:
        """The link and `lam` of a learner's environments, which under a bound pay the spend alone."""
        return self.objective.charged(self.system), self.objective.lam


def goal_for(system: System, lam: Any = None, **bounds: Any) -> Goal:
    """A `lam` beside a bound sets only where the ordinary gap is taken."""
    objective = objective_for(system, **bounds)
    if not objective.bounds:
        return Goal(system, objective_for(system, lam).lam)
    bound = _bounded(objective.charged(system), objective)
    if lam is not None:
        return Goal(system, number("lam", lam), bound)
    if objective.frees_drops:
        system = bound.priced(system)
        find_comparator(system, bound.optimum.lam).has_own_penalties = False
    return Goal(system, bound.optimum.lam, bound)


_KNOWN: dict[tuple[System, Objective], Bounded] = {}


def remember_bound(system: System, bound: Bounded) -> Bounded:
    """It may have been found in another process."""
    return kept(_KNOWN, (bound.objective.charged(system), bound.objective), bound)


def _bounded(system: System, objective: Objective) -> Bounded:
    if known := _KNOWN.get((system, objective)):
        return known
    if why_unsolved(system, objective):
        found = bracket(system, **objective.keywords)
        if found.lower <= 0:
            raise InputError(f"{objective.name}: the lower end of its bracket is 0, so no gap is defined")
        return remember_bound(system, Bounded(objective, found, found.lower))
    with showing_solvers():
        optimum = solve_for(system, objective)
    spend = spend_of(optimum, system) - optimum.excess
    if spend <= 0:
        raise InputError(f"{objective.name}: it can be met without using any power, so no gap is defined")
    return remember_bound(system, Bounded(objective, optimum, spend))
