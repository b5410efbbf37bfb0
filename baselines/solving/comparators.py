"""The comparator that regret is measured against: the optimum, Whittle's lower bound, or hindsight.

A slot's regret is its action's advantage under the comparator's relative values. It differs from the slot's
cost by the comparator's mean cost and by a control variate, the change in those values, whose mean is 0.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from delaypower.baselines.bracketing import bracket
from delaypower.baselines.bracketing.by_hindsight import NO_GAP
from delaypower.baselines.cell_solver.joint_chain import why_too_large
from delaypower.baselines.cell_solver.policy_iteration import solve_cell
from delaypower.baselines.cell_solver.whittle_relaxation import whittle_relaxation
from delaypower.baselines.link_solver.action_values import ActionValues
from delaypower.baselines.policies.joint_policies import JointPolicy
from delaypower.baselines.policies.piecewise import Policy
from delaypower.baselines.real_fading.relaxation import Relaxation, relaxation_of, relaxed_cost
from delaypower.baselines.replays.passes import hindsight
from delaypower.baselines.results import Solution
from delaypower.baselines.solving.caveats import note_cheap_drops, note_starts
from delaypower.common.errors import InputError, NeedsSampling
from delaypower.common.progress import reporting, showing_solvers
from delaypower.envs.model.cell import Cell
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.joint_states import groups_of, joint_states_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.objective import Objective
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System

ENTRIES_AT_ONCE = 65_536
KEPT = 16
BESIDE = 1e-6  # the share by which a gain lies off an edge, beyond the rounding of an observation


class Comparator:
    """`cost` is that of the optimal `solution`, and without one, Whittle's bound."""

    cost: float
    solution: Solution | None = None
    by_start: Any = None  # the optimum in each communicating class, where that is known
    has_own_penalties = True  # not so where they are the multipliers of a bound on the loss
    relaxation: Relaxation | None = None  # on real fading, where regrets need the true gains, in their order
    noise = 0.0  # the share by which `cost` may be off
    is_slow = True  # and so worth sending to other processes

    def __init__(self, system: System, lam: float) -> None:
        self.system, self.lam = system, lam
        self._width = sharing_of(system).actions  # of the tables that a slot's regret takes

    @cached_property
    def ends(self) -> tuple[float, float]:
        """The optimum lies between them. `gap` is measured against the first, and `least_gap` the second."""
        return self.cost, self.cost

    def regret(self, states: np.ndarray, gains: np.ndarray, sent: np.ndarray) -> np.ndarray:
        """For `[user, row]` arrays. Its long-run mean is a policy's Lagrangian less `cost`."""
        blocks = 1 + states.shape[1] * self._width // ENTRIES_AT_ONCE
        return np.concatenate(
            list(map(self._regret, *(np.array_split(each, blocks, axis=1) for each in (states, gains, sent))))
        )

    def _regret(self, states: np.ndarray, gains: np.ndarray, sent: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def worst_regret(self, policy: Any) -> float:
        """The most that this policy can have in any slot; infinite if that cannot be told."""
        return math.inf


class RecordingComparator(Comparator):
    """On a recording of so many `slots`. It has no values, and so no regret."""

    def __init__(self, link: Link, lam: float, gains: np.ndarray) -> None:
        super().__init__(link, lam)
        with reporting() as report:
            self.slots, self.cost = len(gains), hindsight(link.without_csi(), gains, lam, report)
        if self.cost <= 0:
            raise InputError(NO_GAP)


class LinkComparator(Comparator):
    is_slow = False

    def __init__(self, link: Link, lam: float) -> None:
        super().__init__(link, lam)
        self.values = ActionValues(link, lam)
        self.solution, self.cost = self.values.solution, self.values.solution.lagrangian
        self.by_start = self.values.prices.by_start

    def _regret(self, states: np.ndarray, gains: np.ndarray, sent: np.ndarray) -> np.ndarray:
        return self.values.regret(states[0], gains[0], sent[0])

    def worst_regret(self, policy: Any) -> float:
        """A table holds its action from one edge to the next, so it errs most beside an edge."""
        if not isinstance(policy, Policy):
            return math.inf
        link = self.system.one_link()
        dynamics = dynamics_of(link)
        fading, states = dynamics.fading, dynamics.states
        if fading.atoms is None:
            shared = np.tile([fading.low, *dynamics.cuts, fading.high], (states.count, 1))
            edges = np.hstack([policy.on(link).edges, shared])
            gains = np.hstack([edges * (1 - BESIDE), edges * (1 + BESIDE)]).clip(fading.low, fading.high)
        else:
            gains = np.tile(fading.atoms, (states.count, 1))
        state, gain = states.all.repeat(gains.shape[1]), gains.ravel()
        row, action = np.nonzero(policy.sending(link, state, gain))
        return float(self.regret(state[None, row], gain[None, row], action[None]).max())


class CellComparator(Comparator):
    def __init__(self, cell: Cell, lam: float) -> None:
        super().__init__(cell, lam)
        self.solution, optimum = solve_cell(cell, lam)
        self._excess, self.by_start = optimum.excess, optimum.by_start
        self._policy: JointPolicy = self.solution.policy
        self.cost = self.solution.lagrangian

    def _regret(self, states: np.ndarray, gains: np.ndarray, sent: np.ndarray) -> np.ndarray:
        sharing, surplus = sharing_of(self.system), self._policy.surplus(states, gains)
        joint = joint_states_of(self.system, self._policy.groups)
        excess = self._excess[joint.index(sharing.pairs(states, gains))]
        return surplus.max(axis=1) - surplus[np.arange(len(surplus)), sharing.action_of(sent)] + excess

    def worst_regret(self, policy: Any) -> float:
        is_optimal = isinstance(policy, JointPolicy) and policy.to_dict() == self._policy.to_dict()
        return 0.0 if is_optimal else math.inf


class Bracketed(Comparator):
    """Where there is no `solution`."""

    @cached_property
    def ends(self) -> tuple[float, float]:
        """The bracket's ends. They are slow to find, and a slot's regret does not need them."""
        return bracket.bracket(self.system, lam=self.lam).ends


class FadingComparator(Bracketed):
    """Its `relaxation` gives the regrets."""

    relaxation: Relaxation

    def __init__(self, system: System, lam: float) -> None:
        super().__init__(system, lam)
        self.relaxation = relaxation_of(system, lam)

    @property
    def cost(self) -> float:  # type: ignore[override]
        """Without fees for each slot, it is the lower end, which may be a stored one."""
        is_lower_end = self.system.blocks == len(self.system.users)
        return self.ends[0] if is_lower_end else relaxed_cost(self.system, self.lam, 0, bracket.EFFORT)[0]

    @property
    def noise(self) -> float:  # type: ignore[override]
        cost, margin = relaxed_cost(self.system, self.lam, 0, bracket.EFFORT)
        return margin / cost


class BoundComparator(Bracketed):
    """The users' own regrets at the price of a block, plus that price for each block that goes unused."""

    def __init__(self, cell: Cell, lam: float) -> None:
        super().__init__(cell, lam)
        self._relaxed = whittle_relaxation(cell, lam)
        self.cost, self._width = (
            self._relaxed.bound,
            max(user.actions.count for user in sharing_of(cell).users),
        )

    def _regret(self, states: np.ndarray, gains: np.ndarray, sent: np.ndarray) -> np.ndarray:
        own = np.sum(list(map(ActionValues.regret, self._relaxed.users, states, gains, sent)), axis=0)
        return own + self._relaxed.price * (self.system.blocks - np.count_nonzero(sent, axis=0))


_KNOWN: dict[tuple[System, float], Comparator] = {}


def kept(known: dict[Any, Any], key: Any, value: Any) -> Any:
    known[key] = value
    if len(known) > KEPT:
        del known[next(iter(known))]
    return value


def remember(comparator: Comparator) -> Comparator:
    """Caches a comparator, which may have been computed in another process."""
    return kept(_KNOWN, (comparator.system, comparator.lam), comparator)


def why_unsolved(system: System, objective: Objective | None = None) -> str | None:
    if isinstance(system, Link) or system.why_bracketed:
        return system.why_bracketed
    return why_too_large(system, groups_of(system, objective and objective.by_user))


def find_comparator(system: System, lam: float) -> Comparator:
    if (system, lam) in _KNOWN:
        return remember(_KNOWN.pop((system, lam)))
    with showing_solvers():
        if system.why_bracketed:
            return remember(FadingComparator(system, lam))
        if isinstance(system, Link):
            return remember(LinkComparator(system, lam))
        return remember((BoundComparator if why_unsolved(system) else CellComparator)(system, lam))


def comparator_of(system: System, lam: float) -> Comparator:
    comparator = find_comparator(system, lam)
    if not comparator.relaxation and comparator.cost <= 0:  # its bracket checks that
        raise InputError(NO_GAP)
    note_starts(system, comparator.by_start)
    if lam and comparator.solution and comparator.has_own_penalties:
        note_cheap_drops(system, comparator.solution)
    return comparator


def optimum_of(system: System, lam: float) -> Solution:
    if (solution := comparator_of(system, lam).solution) is None:
        raise NeedsSampling(why_unsolved(system))
    return solution


def with_values(solution: Solution) -> Solution:
    """The solution as public calls return it: its `q_values` finds the optimum's values on first use."""
    return replace(solution, _comparator_of=find_comparator)
