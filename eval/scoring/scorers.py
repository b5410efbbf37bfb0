"""The one place that chooses how a policy is scored on a link or on a cell."""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from delaypower.baselines.cell_solver.joint_chain import (
    QUICKLY_EXACT,
    check_solvable,
    joint_chain_of,
    why_too_large,
)
from delaypower.baselines.chains.chain import chain_of
from delaypower.baselines.classical.by_name import classical_kinds, classical_scheduler
from delaypower.baselines.policies.cell_policies import CellPolicy, SavingsPolicy
from delaypower.baselines.policies.joint_policies import MixedPolicy
from delaypower.baselines.policies.piecewise import Policy
from delaypower.baselines.policies.policy_files import AnyPolicy
from delaypower.baselines.results import Score, figures
from delaypower.baselines.solving.comparators import optimum_of
from delaypower.baselines.trials import Trial
from delaypower.common.errors import NeedsSampling
from delaypower.common.notices import note, notes_muted
from delaypower.common.progress import reporting
from delaypower.envs.actions.table import Behaviour
from delaypower.envs.model.joint_states import Groups, groups_of, joint_states_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System, as_cell
from delaypower.eval.goals import Goal
from delaypower.eval.probing.asking import Scheduler, check_is_policy
from delaypower.eval.probing.memory import check_memoryless
from delaypower.eval.probing.models import has_memory, owner
from delaypower.eval.probing.quadrature import TOLERANCE, integrate
from delaypower.eval.probing.switches import GRID, as_policy
from delaypower.eval.scoring.appraisal import Appraisal, played
from delaypower.eval.scoring.simulation import simulate
from delaypower.eval.scoring.slices import CellSlice, LinkSlice
from delaypower.eval.scoring.structures import structure_of

CHECKPOINT_POINTS, COARSEST_GRID, CHECKPOINT_TOLERANCE = 30_000, 128, 1e-6
LONGEST_CHECKPOINT, SLOTS_A_LENGTH = 10, 30_000
MOST_STATES_TO_COMPARE = 1_000  # beyond it, tuning every scheduler takes longer than training


class Scorer(ABC):
    """Scores policies against the optimum of one goal.

    Attributes:
        is_quick: Whether an exact score costs little beside the training that led to it.
        quick_schedulers: How many of the classical schedulers, in their order, are that cheap to tune.
    """

    is_quick, checkpoint_length = True, 1
    slice: Any = LinkSlice  # the observations that a picture shows
    quick_schedulers: int

    def __init__(self, goal: Goal) -> None:
        self.goal, self.system, self.lam = goal, goal.system, goal.lam

    @abstractmethod
    def exact(self, policy: Any, grid: int = GRID, sampled: bool = False) -> Score: ...

    @abstractmethod
    def _appraise(self, policy: Any, asked: Any, draws: bool, final: bool, seed: int) -> Appraisal: ...

    def classical(self, name: str) -> Any:
        """The classical scheduler of this name, tuned for the goal."""
        if self.goal.bound and getattr(found := self.goal.bound.optimum, "scheduler", None) == name:
            return found.policy
        return classical_scheduler(name, self.goal.paid[0], **self.goal.objective.keywords)

    def best_effort(self, policy: Any, steps: int | None = None, seed: int = 0) -> Score:
        """The exact score if there is one, and otherwise an `Estimate`."""
        try:
            return self.exact(policy)
        except NeedsSampling:
            return simulate(policy, self.system, **self.goal.objective.keywords, steps=steps, seed=seed)

    def _score(self, averages: Any) -> Score:
        found = figures(self.system, averages, self.lam)
        if (bound := self.goal.bound) is not None:
            exact = Trial.exact(averages)
            flows, spend = exact.flows, exact.spend(self.goal.paid[0])
            found |= {"violation": bound.violation(flows), "bounded_gap": float(bound.gaps(spend, flows)[0])}
        return Score(**found, gap=found["lagrangian"] / optimum_of(self.system, self.lam).lagrangian - 1)

    def _played(self, policy: Any, draws: bool, final: bool, seed: int) -> Appraisal:
        aim = self.goal.objective.keywords
        return played(policy, draws, final, self.checkpoint_length, link=self.system, seed=seed, **aim)

    def appraise(self, policy: Any, *, final: bool = True, seed: int = 0) -> Appraisal:
        """Raises `NeedsSampling` for a policy with memory or wrappers."""
        if isinstance(policy, AnyPolicy):
            policy.check_fits(self.system)
        if has_memory(policy):
            found = self._played(policy, False, final, seed)
            return replace(found, policy=policy) if isinstance(policy, AnyPolicy) else found
        asked = policy if isinstance(policy, AnyPolicy) else Scheduler(policy, self.system)
        draws = isinstance(asked, Scheduler) and asked.finds_probabilities()
        found = self._appraise(policy, asked, draws, final, seed)
        if draws or found.policy is None:
            return replace(found, chances=slice_of(self.system, self.lam).chances(asked, draws))
        return found


class LinkScorer(Scorer):
    def __init__(self, goal: Goal) -> None:
        super().__init__(goal)
        self._link = link = goal.system.one_link()
        is_small = sharing_of(link).size <= MOST_STATES_TO_COMPARE
        self.quick_schedulers = len(classical_kinds(link)) if is_small else 1

    def exact(self, policy: Any, grid: int = GRID, sampled: bool = False) -> Score:
        return self._score(chain_of(self._link).averages(behaviour_of(policy, self._link, grid, sampled)))

    def _appraise(self, policy: Any, asked: Any, draws: bool, final: bool, seed: int) -> Appraisal:
        link, lam = self._link, self.lam
        affordable = CHECKPOINT_POINTS // sharing_of(link).users[0].states.count
        grid = GRID if final else min(max(affordable, COARSEST_GRID), GRID)
        probed = as_policy(asked, link, grid, lam)
        drawn = (
            integrate(asked, link, grid, TOLERANCE if grid == GRID else CHECKPOINT_TOLERANCE)
            if draws
            else None
        )
        shape = structure_of(probed, link, lam, drawn)
        sampled = None if drawn is None else self._score(chain_of(link).averages(drawn.behaviour))
        score, is_rough = self._score(probed.averages(link)), grid < GRID and probed is not asked
        return Appraisal(score, probed, shape, sampled, shape.randomness, is_rough=is_rough)


class CellScorer(Scorer):
    slice = CellSlice

    def __init__(self, goal: Goal) -> None:
        super().__init__(goal)
        cell = as_cell(goal.system)
        self._cell, is_small = cell, joint_states_of(cell, groups_of(cell)).size <= QUICKLY_EXACT
        self.is_quick = is_small and not cell.why_bracketed
        self.quick_schedulers = 1 + self.is_quick

    def exact(self, policy: Any, grid: int = GRID, sampled: bool = False) -> Score:
        cell, policy = self._cell, owner(policy)
        check_is_policy(policy)
        if isinstance(policy, AnyPolicy):
            policy.check_fits(cell)
        if cell.why_bracketed:
            raise NeedsSampling(cell.why_bracketed)
        if not isinstance(policy, SavingsPolicy | MixedPolicy) or not _weighs_power_alike(policy.link, cell):
            raise NeedsSampling(
                "policy: on a cell, only one that serves the largest saving by that cell's own energies and "
                "bands has an exact score; use simulate(policy, cell)"
            )
        chain = joint_chain_of(cell, _groups_for(policy, cell))
        with reporting() as report:
            return self._score(chain.averages(chain.behaviour(policy, report)))

    def _is_quick_for(self, policy: Any) -> bool:
        is_alike = isinstance(policy, SavingsPolicy) and policy.treats_alike(groups_of(self._cell))
        return self.is_quick if is_alike else joint_states_of(self._cell, ()).size <= QUICKLY_EXACT

    def _appraise(self, policy: Any, asked: Any, draws: bool, final: bool, seed: int) -> Appraisal:
        if not isinstance(policy, CellPolicy):
            # Only a policy without memory can play many copies at once.
            check_memoryless(asked.sent, self._cell, not asked.is_trusted)
            return self._played(policy, draws, final, seed)
        if final or self._is_quick_for(policy):
            with suppress(NeedsSampling), notes_muted():
                return Appraisal(self.exact(policy), policy)
        return replace(self._played(policy, False, final, seed), policy=policy)


class BracketedLinkScorer(Scorer):
    is_quick, quick_schedulers = False, 2

    def __init__(self, goal: Goal, budget: float) -> None:
        super().__init__(goal)
        self.checkpoint_length = int(min(LONGEST_CHECKPOINT, 1 + budget / SLOTS_A_LENGTH))

    def exact(self, policy: Any, grid: int = GRID, sampled: bool = False) -> Score:
        raise NeedsSampling(self.system.one_link().why_bracketed)

    def _appraise(self, policy: Any, asked: Any, draws: bool, final: bool, seed: int) -> Appraisal:
        if isinstance(policy, Policy):
            return replace(self._played(policy, False, final, seed), policy=policy)
        check_memoryless(asked.sent, self.system, not asked.is_trusted)
        return self._played(policy, draws, final, seed)


def scorer_for(goal: Goal, budget: float = math.inf) -> Scorer:
    """`budget` is the slots of a run, beside which a checkpoint must cost little."""
    if not isinstance(goal.system, Link):
        return CellScorer(goal)
    return BracketedLinkScorer(goal, budget) if goal.system.why_bracketed else LinkScorer(goal)


@lru_cache(maxsize=4)
def slice_of(system: System, lam: float) -> Any:
    return scorer_for(Goal(system, lam)).slice(system, lam)


def note_idle_grid(policy: Any, grid: int, replay: Any = None) -> None:
    if grid != GRID and replay is not None:
        note("grid: it has no effect with replay, where the policy is asked about the recorded gains")
    elif grid != GRID and isinstance(owner(policy), AnyPolicy):
        note("grid: it has no effect on one of our policies, whose thresholds are known")


def behaviour_of(policy: Any, link: Link, grid: int, sampled: bool) -> Behaviour:
    link.check_solved()
    if sampled and not isinstance(policy, Policy):
        return integrate(Scheduler(policy, link), link, grid).behaviour
    return as_policy(policy, link, grid).behaviour(link)


def _groups_for(policy: SavingsPolicy | MixedPolicy, cell: System) -> Groups:
    """The users that both the cell and the policy treat alike."""
    groups = groups_of(cell)
    check_solvable(cell, groups)
    own = {member: group[0] for group in getattr(policy, "groups", ()) for member in group}
    within_its_own = groups_of(
        cell, tuple((weight, own.get(user, user)) for user, weight in enumerate(cell.weights))
    )
    for each in (groups, within_its_own, ()):
        if policy.treats_alike(each) and not why_too_large(cell, each):
            return each
    raise NeedsSampling(
        "policy: it tells alike users apart, and counting them apart gives too many states for an exact "
        "score; simulate(policy, cell) measures it against the true optimum"
    )


def _weighs_power_alike(own: System, cell: System) -> bool:
    def keys(cell: System) -> list[Any]:
        tables = [user.actions for user in sharing_of(cell).users]
        return [
            np.hstack([each.energy, each.fixed, each.floors, each.fading.edges]).tolist() for each in tables
        ]

    return not own.why_bracketed and keys(own) == keys(cell)
