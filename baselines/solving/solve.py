"""`solve`, `lower_bound` and `regret`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from delaypower.baselines.bracketing import bracket
from delaypower.baselines.cell_solver.joint_chain import check_solvable
from delaypower.baselines.cell_solver.whittle_relaxation import whittle_relaxation
from delaypower.baselines.link_solver.objectives import solve_link, with_grid_error
from delaypower.baselines.real_fading.relaxation import relaxed_cost
from delaypower.baselines.replays.calibration import solve_on
from delaypower.baselines.results import Solution
from delaypower.baselines.solving.caveats import (
    leaves_a_start_open,
    note_cheap_drops,
    note_coarse_bands,
    note_idle_room,
    note_lasting_errors,
    note_starts,
)
from delaypower.baselines.solving.comparators import find_comparator, with_values
from delaypower.baselines.solving.duality import solve_within
from delaypower.common.checks import DEFAULT_LAM, number
from delaypower.common.errors import NeedsSampling
from delaypower.common.progress import showing_solvers
from delaypower.envs.channels.recorded_gains import as_gains
from delaypower.envs.model.joint_states import groups_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.objective import Limit, Objective, objective_for
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System, SystemLike, as_system


def solve(
    link: SystemLike = None,
    *,
    lam: float | None = None,
    max_delay: Limit = None,
    max_power: float | None = None,
    max_loss: Limit = None,
    replay: ArrayLike | None = None,
    progress: bool = False,
    minimize: str | None = None,
) -> Solution:
    """Find the optimal policy, and its long-run power, delay and loss.

    Give one of `lam`, `max_delay`, `max_power` and `max_loss`, or `max_delay` with `max_loss`. The result's
    `lower_bound` proves that no policy is better by more than a relative 1e-9. On a cell that is 1e-7. Under
    two bounds, or a cell's, it is 1e-6. The exceptions are a result with an `excess` or an `error`.

    Args:
        link: A `Link` or `Cell`, a dict, a scenario name or a TOML path. The paper's link by default.
        lam: Minimise power + lam * queue + drop penalties. This is the default, with 0.05.
        max_delay: Minimise power + drop penalties, with a mean delay of at most so many slots. For a cell,
            give one number for all users, or one for each.
        max_power: Minimise the delay, with power + drop penalties of at most so much. Not for a cell.
        max_loss: Minimise the power, losing at most this share of the packets; for a cell, as `max_delay`.
            The link's own `drop_penalty` is ignored. The result's is the penalty that makes its policy
            optimal.
        replay: Recorded linear gains on which `max_delay` must hold. `lam` is adjusted until it does. The
            result's `recording` has the figures on those gains, and its other figures are the model's.
        progress: Report progress even when stderr is not a terminal. In a terminal, a solve of over three
            seconds always does.
        minimize: With `max_power`, "loss" minimises the share of packets lost in place of the delay. The
            budget is then on the power alone.

    Example:
        >>> best = dp.solve("paper", max_delay=2)
        >>> round(best.power, 4), round(best.lam, 4)
        (0.1922, 0.0337)
    """
    system = as_system(link)
    objective = objective_for(system, lam, max_delay, max_power, max_loss, minimize)
    with showing_solvers(progress):
        if replay is not None:
            return with_values(solve_on(system.one_link("replay"), objective, as_gains("replay", replay)))
        best = with_grid_error(solve_for(system, objective).under(objective))
    for user in dict.fromkeys(best.policy.link.users):
        if objective.frees_drops or user.deadline:
            note_coarse_bands(user)
        note_lasting_errors(user)
    if not objective.frees_drops:
        note_cheap_drops(system, best)
    return with_values(best)


def solve_for(system: System, objective: Objective) -> Solution:
    """The one place that chooses the solver."""
    if system.why_bracketed:
        raise NeedsSampling(system.why_bracketed)
    if isinstance(system, Link):
        best = (solve_within if len(objective.bounds) > 1 else solve_link)(system, objective)
        note_idle_room(system, best)
        if leaves_a_start_open(system):
            note_starts(system, find_comparator(best.policy.link, best.lam).by_start)
        return best
    check_solvable(system, groups_of(system, objective.by_user))
    known: Any = None if objective.bounds else find_comparator(system, objective.lam)
    note_starts(system, known and known.by_start)
    return known.solution if known else solve_within(system, objective)


def lower_bound(cell: SystemLike, *, lam: float = DEFAULT_LAM) -> float:
    """A mean cost that no policy on this cell gets below, for cells too large to solve (up to 256 users).

    It is Whittle's relaxation, and it is loose: on `cell-4` it lies 12.5% below the optimum. A user with real
    fading that cannot be solved is given hindsight, and the bound then holds with 99.9% confidence.

    Example:
        >>> round(dp.lower_bound("cell-16", lam=0.05), 3)
        1.309
    """
    system, lam = as_system(cell), number("lam", lam)
    if not system.why_bracketed:
        return whittle_relaxation(system, lam).bound
    cost, margin = relaxed_cost(system, lam, 0, bracket.EFFORT)
    return max(cost - margin, 0.0)


def regret(
    observations: ArrayLike, actions: ArrayLike, link: SystemLike = None, *, lam: float = DEFAULT_LAM
) -> np.ndarray:
    """How much each action costs in the long run, beyond the best action at its observation.

    This is `Q*(observation, action) - V*(observation)` in costs, so it is never negative. Its mean over a
    policy's slots is that policy's mean cost less the optimum's, for any policy, even one with memory. On a
    cell too large to solve, `lower_bound` takes the place of the optimum's cost.

    Args:
        observations: Raw observations, as the environment gives them before any wrapper.
        actions: One for each observation. They are clipped as the environment clips them.

    Example:
        >>> dp.regret([[3, 5.0], [3, 5.0]], [2, 0], "paper").round(3)  # with 3 packets and a gain of 5
        array([0.   , 0.404])
    """
    system, lam = as_system(link), number("lam", lam)
    if system.why_bracketed:
        raise NeedsSampling(system.why_bracketed)
    sharing = sharing_of(system)
    states, gains = sharing.read(observations)
    shape, (states, gains) = states.shape[1:], (each.reshape(len(each), -1) for each in (states, gains))
    sent = sharing.clip(states, sharing.checked(actions, states.shape[1]), gains)
    return find_comparator(system, lam).regret(states, gains, sent).reshape(shape)
