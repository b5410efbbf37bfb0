"""Judging tunings under bounds: by their spend if they keep the limits, and otherwise by their excess."""

from typing import Any

import numpy as np

from delaypower.baselines.averages import Flows
from delaypower.baselines.cell_solver.joint_chain import joint_chain_of, why_too_large
from delaypower.baselines.classical.cell_schedulers import COPIES, trial_slots
from delaypower.baselines.policies.cell_policies import SavingsPolicy
from delaypower.baselines.unseen import drop_penalties, unseen_losses
from delaypower.envs.interface import BY_USER
from delaypower.envs.model.joint_states import groups_of, joint_states_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.objective import Objective
from delaypower.envs.model.system import System

BROKEN = 1e100  # above any spend
ROUNDING = 1e-12
QUICKLY_EXACT = 5_000  # joint states
SLOTS = 1_000
# A simulated tuning must also keep the limits in the simulation that scores it, which has noise of its own.
STANDARD_ERRORS, CONFIDENCE = 4.5, 0.999


class Trials:
    """Remembers the `best` policy tried, and its `least_cost`."""

    def __init__(self, system: System, objective: Objective) -> None:
        self._system, self._objective = objective.charged(system), objective
        self.best: Any = None
        self.least_cost = np.inf

    def cost(self, policy: Any) -> float:
        return self.judge(policy)[0]

    def judge(self, policy: Any) -> tuple[float, float, np.ndarray]:
        """Its cost, its spend, and each figure over its limit, as `[bound, user]`."""
        power, flows = self._exactly(policy) or self._simulated(policy)
        used, allowed = np.stack([bound.sides(flows) for bound in self._objective.bounds], axis=1)
        errors = (used - allowed).std(axis=1) / np.sqrt(len(flows.queue))
        shares = (used.mean(axis=1) + STANDARD_ERRORS * errors) / allowed.mean(axis=1).clip(1 / BROKEN)
        spend = float(power + flows.dropped.mean(axis=0) @ drop_penalties(self._system))
        cost = spend if shares.max() <= 1 + ROUNDING else BROKEN * float(shares.max())
        if cost < self.least_cost:
            self.best, self.least_cost = policy, cost
        return cost, spend, shares

    def _exactly(self, policy: Any) -> tuple[float, Flows] | None:
        """The power and the flows, in one group of samples."""
        system = self._system
        if isinstance(system, Link):
            averages = policy.averages(system)
        elif isinstance(policy, SavingsPolicy) and not why_too_large(system, groups_of(system)):
            groups = groups_of(system, self._objective.by_user)
            groups = groups if policy.treats_alike(groups) else ()
            if joint_states_of(system, groups).size > QUICKLY_EXACT:
                return None
            chain = joint_chain_of(system, groups)
            averages = chain.averages(chain.behaviour(policy, lambda *_: None))
        else:
            return None
        return averages.power, Flows(*np.array(Flows.of(averages.users))[:, None])

    def _simulated(self, policy: Any) -> tuple[float, Flows]:
        """The same, with a group for each copy."""
        power, packets = 0.0, np.zeros((len(BY_USER), COPIES, len(self._system.users)))
        for _, info in trial_slots(policy, 0.0, SLOTS):
            power += info["power"].mean() / SLOTS
            packets += [info[name] for name in BY_USER]
        queue, _, delivered, lost, refused = packets / SLOTS
        unseen = unseen_losses(self._system, COPIES * SLOTS, COPIES, CONFIDENCE) / (COPIES * SLOTS)
        return power, Flows(queue, delivered + lost - refused, lost + unseen, delivered + lost)
