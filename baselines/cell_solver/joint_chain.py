"""The chain of all users' states. Arrivals act on one axis at a time, so no joint matrix is needed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from delaypower.baselines.averages import Averages
from delaypower.baselines.cell_solver.axis_moves import moves_along, onward_along, start_along
from delaypower.baselines.cell_solver.order_statistics import TOLERANCE, Served, serve_largest_surplus
from delaypower.baselines.chains.chain import chain_of, sparse_rows
from delaypower.baselines.chains.communicating_classes import CommunicatingClasses
from delaypower.baselines.chains.ladder import Ladder
from delaypower.baselines.policies.cell_policies import SavingsPolicy
from delaypower.baselines.policies.joint_policies import MixedPolicy
from delaypower.baselines.trials import Trial
from delaypower.common import limits
from delaypower.common.errors import NeedsSampling
from delaypower.common.progress import Report, solver_progress
from delaypower.envs.actions.failures import after_failures
from delaypower.envs.model.cell import Cell
from delaypower.envs.model.joint_states import Groups, groups_of, joint_states_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.objective import Objective
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System

ROWS_AT_ONCE = 16_384
CYCLES = 60
QUICKLY_EXACT = 5_000  # joint states
ANY_CELL = "bracket(cell), lower_bound(cell) and simulate(policy, cell) work on any cell"


def why_too_large(cell: System, groups: Groups) -> str | None:
    """Why it has no exact solution, if so."""
    if cell.why_bracketed:
        return cell.why_bracketed
    if cell.blocks > 1:
        return f"blocks: only a cell with one block is solved exactly; {ANY_CELL}"
    if sharing_of(cell).has_curves:
        return f"powers: a cell of radios is not solved exactly; {ANY_CELL}"
    states = joint_states_of(cell, groups)
    seated = [sharing_of(cell).users[seat] for seat in states.seats]
    actions = 1 + sum(user.max_rate for user in seated)
    atoms = sum(len(user.fading.atoms) for user in seated if user.fading.atoms is not None)
    moves = sum(map(moves_along, states.axes)) if states.size <= limits.CELL_STATES else 0
    for size, limit, what in (
        (states.size, limits.CELL_STATES, "joint states"),
        (states.size * actions, limits.CELL_CHOICES, "joint states * actions"),
        (states.size * atoms, limits.CELL_ATOMS, "joint states * discrete gains"),
        (moves, limits.CELL_MOVES, "moves between joint states"),
    ):
        if size > limit:
            shown = f"{size:,}" if size < 10**15 else f"about {str(size)[0]}e{len(str(size)) - 1}"
            return f"users: the cell's {what} number {shown}, above the limit of {limit:,}; {ANY_CELL}"
    return None


def check_solvable(cell: System, groups: Groups) -> None:
    if cause := why_too_large(cell, groups):
        raise NeedsSampling(cause)


@dataclass(frozen=True)
class CellAverages:
    """`users` count no power, which the cell pays as a whole."""

    shares: np.ndarray  # [joint state]
    power: float
    users: list[Averages]


class JointChain:
    """The users of each of `groups` are counted together.

    Attributes:
        sharing: That of the seats, whose actions are the chain's.
        pairs: `[seat, state]`
    """

    def __init__(self, cell: System, groups: Groups) -> None:
        check_solvable(cell, groups)
        self._everyone, self.states = sharing_of(cell), joint_states_of(cell, groups)
        states, self.users = self.states, self._everyone.users
        solver_progress(f"Listing the moves between {states.size:,} joint states")
        self.sharing = sharing = sharing_of(Cell(users=[cell.users[seat] for seat in states.seats]))
        self.pairs, self.left = states.pairs, states.left_by_seat()
        self.failures = sharing.failures(sharing.error_rates)
        forward = list(map(onward_along, states.axes))
        self.start = reduce(np.kron, map(start_along, states.axes, forward))
        self.classes = CommunicatingClasses(sharing.users, self.pairs, self.start)
        clocks = [clock[states.along(axis)] for axis in states.axes if (clock := axis.clock) is not None]
        moves = math.prod(getattr(each, "nnz", math.inf) for each in forward) * sharing.actions
        phases = max(clocks, key=np.max) if clocks and moves <= limits.TABLE_ENTRIES else None
        if phases is None:
            backward = [each.T.tocsr() if sparse.issparse(each) else each.H for each in forward]
            along = partial(_along_axes, forward), partial(_along_axes, backward)
            self.onward = LinearOperator((states.size, states.size), *along, dtype=float)
        else:
            self.onward = reduce(partial(sparse.kron, format="csr"), forward)
        self.ladder = Ladder(self.onward, self.start, self.classes, phases, cycles=CYCLES)
        self.silent_power = self.total(
            [
                user.link.energy[0] * np.array([law.mean_inverse for law in user.fading.laws])
                for user in self.users
            ]
        )

    def total(self, tables: list[Any]) -> np.ndarray:
        """For each joint state, the sum of its users' entries. A table broadcasts to `[state, band]`."""
        own = zip(self.states.seats, self.sharing.users, self.pairs, self.states.counts, strict=True)
        return np.sum(
            [
                np.broadcast_to(tables[seat], user.start.shape).ravel()[pair] * count
                for seat, user, pair, count in own
            ],
            axis=0,
        )

    def behaviour(self, policy: SavingsPolicy | MixedPolicy, report: Report) -> Served:
        """Who is served in every joint state, by a policy that treats the users of each group alike."""
        if isinstance(policy, MixedPolicy):
            blocks = np.array_split(np.arange(self.states.size), 1 + self.states.size // ROWS_AT_ONCE)
            weights = np.hstack([policy.chances_in(self.states.unseated(rows)[0]) for rows in blocks])
            parts = [self.behaviour(part, report) for part in policy.parts]
            return Served(
                np.einsum("ks,ksa->sa", weights, [each.chances for each in parts]),
                np.einsum("ks,ks->s", weights, [each.power for each in parts]),
            )
        before = np.array([span.start - 1 for span in self._everyone.spans])
        seat, rate = self.sharing.user_of, self.sharing.request_of

        def savings(rows: np.ndarray) -> np.ndarray:
            pairs, seated = self.states.unseated(rows)
            actions = np.where(rate > 0, before[seated[seat].T] + rate, 0)
            return np.take_along_axis(policy.savings(pairs), actions, axis=1)

        return self.serve(savings, report, "Scoring on the cell", TOLERANCE)

    def serve(
        self, savings: Callable[[np.ndarray], np.ndarray], report: Report, text: str, tolerance: float
    ) -> Served:
        """Who is served in every joint state. `savings` is asked for some of those states at a time."""
        size, parts = self.states.size, []
        for first in range(0, size, ROWS_AT_ONCE):
            report(first / size if size > ROWS_AT_ONCE else None, text)
            rows = np.arange(first, min(first + ROWS_AT_ONCE, size))
            parts.append(
                serve_largest_surplus(
                    self.sharing, self.pairs[:, rows], savings(rows), tolerance, self.states.counts[:, rows]
                )
            )
        return Served(np.vstack([each.chances for each in parts]), np.hstack([each.power for each in parts]))

    def leaving(self, served: Served) -> Any:
        return sparse_rows(self.left, after_failures(served.chances, self.failures))

    def averages(self, served: Served) -> CellAverages:
        shares = self.ladder.long_run(self.leaving(served))
        by_seat = {}
        own = zip(
            self.states.seats,
            self.sharing.users,
            self.pairs,
            self.states.counts,
            self.sharing.spans,
            strict=True,
        )
        for seat, user, pair, count, span in own:
            # Not `count` less the chance of being served, which would lose a small remainder.
            waiting = np.where(count > 0, count - 1 + np.delete(served.chances, span, axis=1).sum(axis=1), 0)
            by_rate = [
                np.bincount(pair, shares * each, user.start.size)
                for each in (waiting, *served.chances[:, span].T)
            ]
            by_seat[seat] = np.reshape(np.transpose(by_rate), (*user.start.shape, -1))
        together = {member: group for group in self.states.groups for member in group}
        users = []
        for index, user in enumerate(self.users):
            group = together.get(index, (index,))
            sending = np.sum([by_seat[seat] for seat in group if seat in by_seat], axis=0) / len(group)
            occupancy, send = sending.sum(axis=2), sending.sum(axis=1)
            users.append(
                chain_of(user.link).totals(occupancy, send, after_failures(send, user.error_rate), 0)
            )
        return CellAverages(shares, float(shares @ (served.power + self.silent_power)), users)


def _along_axes(matrices: list[Any], values: np.ndarray) -> np.ndarray:
    for matrix in matrices:  # each turn moves the first axis to the end
        values = (matrix @ values.reshape(matrix.shape[1], -1)).T
    return values.ravel()


@lru_cache(maxsize=2)
def joint_chain_of(cell: System, groups: Groups) -> JointChain:
    return JointChain(cell, groups)


def exact_trial(policy: Any, system: System, objective: Objective) -> Trial | None:
    """What a trial would find, without its noise. None unless that is quick."""
    if isinstance(system, Link):
        return None if system.why_bracketed else Trial.exact(policy.averages(system))
    if not isinstance(policy, SavingsPolicy) or why_too_large(system, groups_of(system)):
        return None
    groups = groups_of(system, objective.by_user)
    groups = groups if policy.treats_alike(groups) else ()
    if joint_states_of(system, groups).size > QUICKLY_EXACT:
        return None
    chain = joint_chain_of(system, groups)
    return Trial.exact(chain.averages(chain.behaviour(policy, lambda *_: None)))
