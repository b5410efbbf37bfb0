"""The exact score of any policy."""

from typing import Any

import numpy as np

from delaypower.baselines.cells.joint_chain import joint_chain_of
from delaypower.baselines.chains.averages import Behaviour
from delaypower.baselines.chains.chain import chain_of
from delaypower.baselines.optimum.yardstick import optimum_of
from delaypower.baselines.policies.cell_policies import SavingsPolicy
from delaypower.baselines.policies.piecewise import Policy
from delaypower.baselines.policies.policy_files import AnyPolicy
from delaypower.baselines.probing.asking import Scheduler, check_is_policy
from delaypower.baselines.probing.models import owner
from delaypower.baselines.probing.quadrature import integrate
from delaypower.baselines.probing.switches import GRID, as_policy
from delaypower.baselines.probing.vetting import problem_for
from delaypower.baselines.replays.passes import score_on
from delaypower.baselines.scoring.replayed import sender_for
from delaypower.baselines.solver.results import Score, cell_figures, figures, lagrangian
from delaypower.common.errors import NeedsSampling
from delaypower.common.progress import reporting
from delaypower.envs.model.cell import Cell, SystemLike
from delaypower.envs.model.link import Link
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.recordings.replays import replay_on


def evaluate(
    policy: Any,
    link: SystemLike = None,
    *,
    lam: float | None = None,
    grid: int = GRID,
    sampled: bool = False,
    replay: Any = None,
) -> Score:
    """A policy's long-run figures and its gap to the optimum, with no sampling noise.

    A policy with memory, or behind wrappers other than `VecNormalize`, is refused: `simulate` takes it.
    So is any on a cell, except ours that serve the largest saving.

    Args:
        policy: One of our policies; a model with Stable-Baselines3's `predict`, scored with its masks
            and normalisation; or a function or torch module from raw observations to actions or logits.
        link: A `Link` or `Cell`, a dict, a scenario name or a TOML path. The paper's link by default.
        lam: The multiplier in the reward, 0.05 by default.
        grid: How many gains a model or function is asked about in each state, before
            bisection. A piece narrower than one cell can be missed.
        sampled: Score the policy that draws from its probabilities, in place of taking the likeliest
            action. A function then returns `(n, rates)` probabilities.
        replay: Linear gains in place of the link's channel. The figures are then the exact means of one
            pass over them, and the gap is against the result's `hindsight`.
    """
    link, lam = problem_for(policy, link, lam)
    if replay is not None:
        link, gains = replay_on(link, replay)
        return score_on(sender_for(policy, link, gains, sampled), link, gains, lam)
    if isinstance(link, Cell):
        return _score_on_cell(owner(policy), link, lam)
    return score_of(behaviour_of(policy, link, grid, sampled), link, lam)


def behaviour_of(policy: Any, link: Link, grid: int, sampled: bool) -> Behaviour:
    if sampled and not isinstance(policy, Policy):
        return integrate(Scheduler(policy, link), link, grid).behaviour
    return as_policy(policy, link, grid).behaviour(link)


def score_of(behaviour: Behaviour, link: Link, lam: float) -> Score:
    averages = chain_of(link).averages(behaviour)
    gap = lagrangian(link, averages, lam) / optimum_of(link, lam).lagrangian - 1
    return Score(*figures(link, averages, lam), gap)


def _score_on_cell(policy: Any, cell: Cell, lam: float) -> Score:
    check_is_policy(policy)
    if isinstance(policy, AnyPolicy):
        policy.check_fits(cell)
    if not isinstance(policy, SavingsPolicy) or not _weighs_power_alike(policy.link, cell):
        raise NeedsSampling(
            "policy: on a cell, only one that serves the largest saving by that cell's own energies and "
            "bands has an exact score; use simulate(policy, cell)"
        )
    chain = joint_chain_of(cell)
    with reporting() as report:
        averages = chain.averages(chain.behaviour(policy, report))
    found = cell_figures(cell, averages.power, averages.users, lam)
    return Score(**found, gap=found["lagrangian"] / optimum_of(cell, lam).lagrangian - 1)


def _weighs_power_alike(own: Cell, cell: Cell) -> bool:
    return all(
        all(
            map(
                np.array_equal,
                *((user.energy, user.circuit, user.floors, user.fading.edges) for user in pair),
            )
        )
        for pair in zip(sharing_of(own).users, sharing_of(cell).users, strict=True)
    )
