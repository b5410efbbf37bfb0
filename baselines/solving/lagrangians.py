"""What the search for Lagrange multipliers asks of a link's or a cell's solver."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from delaypower.baselines.cell_solver.joint_chain import joint_chain_of
from delaypower.baselines.cell_solver.policy_iteration import CERTIFIED, JointValues, iterate
from delaypower.baselines.constraints import Weights
from delaypower.baselines.link_solver.policy_iteration import Optimum, PolicyIteration
from delaypower.baselines.policies.joint_policies import JointPolicy, MixedPolicy
from delaypower.baselines.policies.mixing import mix
from delaypower.baselines.policies.piecewise import from_pieces
from delaypower.common.progress import reporting
from delaypower.envs.model.joint_states import Groups, groups_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.objective import Objective
from delaypower.envs.model.system import System


class Lagrangian(ABC):
    """The users of each of `groups` are alike and have the same limits, so they share their multipliers."""

    groups: Groups = ()

    @abstractmethod
    def minimise(self, costs: Sequence[Weights], near: Any) -> Any:
        """The optimum of the users' `costs`, with `averages` and `lower_bound`. `near` is a warm start."""

    @abstractmethod
    def mixture(self, priced: System, optima: Sequence[Any], shares: np.ndarray) -> tuple[Any, Any]:
        """The policy for `priced` that has the optima's weighted occupancy measure, and its averages."""


class LinkLagrangian(Lagrangian):
    def __init__(self, link: Link) -> None:
        self._iteration = PolicyIteration(link)

    def minimise(self, costs: Sequence[Weights], near: Optimum | None) -> Optimum:
        return self._iteration.solve(costs[0].queue, costs[0]._replace(power=1.0), near)

    def mixture(self, priced: System, optima: Sequence[Optimum], shares: np.ndarray) -> tuple[Any, Any]:
        link = priced.one_link()
        parts: list[Any] = [
            (from_pieces(link, each.pieces), share * each.averages.occupancy)
            for each, share in zip(optima, shares, strict=True)
        ]
        policy = parts[0][0] if len(parts) == 1 else mix(link, parts, 0.0)
        return policy, policy.averages(link)


class CellLagrangian(Lagrangian):
    def __init__(self, cell: System, groups: Groups) -> None:
        self.groups, self._chain = groups, joint_chain_of(cell, groups)

    def minimise(self, costs: Sequence[Weights], near: JointValues | None) -> JointValues:
        return iterate(self._chain, costs, near.values if near else np.zeros(self._chain.states.size))

    def mixture(self, priced: System, optima: Sequence[JointValues], shares: np.ndarray) -> tuple[Any, Any]:
        first = optima[0]
        mispriced = np.abs(np.subtract(first.penalties, [user.drop_penalty for user in priced.users])).max()
        if len(optima) == 1 and mispriced <= CERTIFIED * first.lower_bound:
            error_rates = [user.error_rate for user in priced.users]
            return JointPolicy(priced, None, first.post_decision, error_rates, self.groups), first.averages
        visits = shares[:, None] * [each.averages.shares for each in optima]
        visits[0, visits.sum(axis=0) == 0] = 1.0
        parts = [{"values": each.post_decision, "penalties": each.penalties} for each in optima]
        policy = MixedPolicy(priced, None, parts, visits / visits.sum(axis=0), self.groups)
        with reporting() as report:
            return policy, self._chain.averages(self._chain.behaviour(policy, report))


def lagrangian_for(system: System, objective: Objective) -> Lagrangian:
    if isinstance(system, Link):
        return LinkLagrangian(system)
    return CellLagrangian(system, groups_of(system, objective.by_user))
