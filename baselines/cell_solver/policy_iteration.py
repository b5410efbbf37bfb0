"""Policy iteration on a cell's joint values, with the same certificate as a link's."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from delaypower.baselines.averages import Averages
from delaypower.baselines.cell_solver.joint_chain import CellAverages, JointChain, joint_chain_of
from delaypower.baselines.cell_solver.order_statistics import TOLERANCE, Served
from delaypower.baselines.cell_solver.whittle_relaxation import whittle_relaxation
from delaypower.baselines.constraints import Weights
from delaypower.baselines.link_solver.policy_iteration import ROUNDING
from delaypower.baselines.policies.caching import cached
from delaypower.baselines.policies.joint_policies import JointPolicy
from delaypower.baselines.results import Solution, figures
from delaypower.common.errors import SolverError
from delaypower.common.progress import reporting
from delaypower.envs.model.joint_states import groups_of
from delaypower.envs.model.system import System

CERTIFIED = 1e-7
QUADRATURE = 2e-9  # the share of the cost that the bound gives up for the integrals' error
ROUNDS = 40
NO_COST = 1e-150
# A greedy policy may split the chain, and its system is then singular. Damping makes the step safe.
DAMPINGS = (1e-12, 1e-4, 1e-2)
LONGEST_STEP = 1e4  # times the residual's range


class JointValues(NamedTuple):
    averages: CellAverages
    lower_bound: float
    values: np.ndarray  # of the joint states
    post_decision: np.ndarray  # the same for what a slot leaves, with its refusals paid for
    excess: np.ndarray  # of each joint state's residual over the optimum: 0 unless the state is a trap
    by_start: Any  # the least cost in each state's class, or one number if there is only one
    penalties: list[float]  # each user's price of a lost packet


@cached(Solution, JointValues, CellAverages, Averages)
def solve_cell(cell: System, lam: float) -> tuple[Solution, JointValues]:
    groups = groups_of(cell)
    chain = joint_chain_of(cell, groups)
    costs = [
        Weights(queue=lam * weight, dropped=user.drop_penalty)
        for user, weight in zip(cell.users, cell.weights, strict=True)
    ]
    # A user that can be trapped in a long queue has all but infinite values there, which are no start.
    alone = whittle_relaxation(cell, lam).users
    optimum = iterate(
        chain, costs, chain.total([each.values * (not each.prices.excess.any()) for each in alone])
    )
    policy = JointPolicy(cell, lam, optimum.post_decision, [user.error_rate for user in cell.users], groups)
    found = figures(cell, optimum.averages, lam)
    multipliers = tuple(each.queue for each in costs)
    return Solution(**found, lower_bound=optimum.lower_bound, policy=policy, multipliers=multipliers), optimum


def iterate(chain: JointChain, costs: Sequence[Weights], values: np.ndarray) -> JointValues:
    """The least power plus each user's `costs`, which are equal within a group, starting from `values`."""
    own = list(zip(chain.users, costs, strict=True))
    silence = chain.silent_power + chain.total(
        [(cost.queue * user.states.queue + cost.dropped * user.expired[:, 0])[:, None] for user, cost in own]
    )
    refusals = chain.total([(cost.dropped + cost.refused) * user.refusals[:, None] for user, cost in own])
    penalties, spread = [costs[seat].dropped for seat in chain.states.seats], np.inf
    with reporting() as report:
        for number in range(1, ROUNDS + 1):
            post_decision = chain.onward @ values + refusals
            ahead = post_decision[chain.left]
            savings = chain.sharing.savings(chain.pairs, ahead, chain.failures, penalties)
            # Early rounds need no fine integrals, but the one that certifies does.
            tolerance = TOLERANCE if spread < 1e-2 else 1e-6
            served = chain.serve(savings.__getitem__, report, f"Solving the cell, round {number}", tolerance)
            saved = (served.chances * np.where(served.chances > 0, savings, 0)).sum(axis=1)
            residual = silence + (ahead[:, 0] - values) + (served.power - saved)
            rounding = ROUNDING * (np.abs(values) + np.abs(ahead[:, 0]) + saved)
            floors = chain.classes.least(residual - rounding)
            least = chain.classes.overall(floors)
            mean, change = _step(chain, served, residual - 2 * rounding)
            spread = (mean - least) / max(abs(mean), NO_COST)
            if tolerance == TOLERANCE and (spread <= CERTIFIED / 100 or number == ROUNDS):
                averages, bound = chain.averages(served), max(least * (1 - QUADRATURE), 0.0)
                cost = averages.power + sum(map(Weights.of, costs, averages.users))
                if 0 <= cost - bound <= CERTIFIED * cost:
                    excess = np.where(residual - floors > CERTIFIED * bound, residual - floors, 0.0)
                    priced = [float(each.dropped) for each in costs]
                    return JointValues(averages, bound, values, post_decision, excess, floors, priced)
            values = values + change - change[0]
    raise SolverError(
        f"the cell's optimum could not be certified: it lies between about {least:.9g} and {mean:.9g}"
    )


def _step(chain: JointChain, served: Served, residual: np.ndarray) -> tuple[float, np.ndarray]:
    """The greedy policy's mean cost, and the change of values that flattens the residual."""
    leaving = chain.leaving(served)
    for damping in DAMPINGS:
        mean, change, settled = chain.ladder.correct(leaving, residual, damping)
        if settled and np.ptp(change) <= LONGEST_STEP * np.ptp(residual):
            break
    return mean, change
