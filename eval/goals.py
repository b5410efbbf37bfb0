"""What a policy is scored for: a multiplier, or a bound with its exact penalty."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from delaypower.baselines.constraints import Constraint
from delaypower.baselines.policies.joint_policies import with_penalties
from delaypower.baselines.results import Solution
from delaypower.baselines.solving.solve import solve_for
from delaypower.common.checks import number, objective_for
from delaypower.common.errors import InputError
from delaypower.common.progress import showing_solvers
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System

PENALTY = 2.0  # times the multiplier; any factor above 1 makes breaking the bound a loss


class Flows(NamedTuple):
    """Means per slot, by user, with any further axes for groups of samples."""

    queue: np.ndarray
    entered: np.ndarray
    dropped: np.ndarray
    arrived: np.ndarray


@dataclass(frozen=True)
class Bound:
    """`name` is "max_delay" or "max_loss", with one of `values` for each user."""

    name: str
    values: tuple[float, ...]
    optimum: Solution = field(repr=False, compare=False)
    least_spend: float = field(repr=False, compare=False)

    @property
    def given(self) -> float | tuple[float, ...]:
        return self.values[0] if len(set(self.values)) == 1 else self.values

    def violation(self, flows: Flows) -> float:
        """The worst user's figure over its bound, less 1."""
        used, allowed = (each.mean(axis=-1) for each in self._sides(flows))
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.where(used > 0, used / allowed, allowed == 0).max() - 1)

    def gaps(self, spend: np.ndarray, flows: Flows) -> np.ndarray:
        """By group of samples, so that their mean is the bounded gap."""
        excess = np.subtract(*self._sides(flows))
        prices = PENALTY * np.array(self.optimum.multipliers) * (excess.mean(axis=-1) > 0)
        return (spend + prices @ excess) / self.least_spend - 1

    def _sides(self, flows: Flows) -> tuple[np.ndarray, np.ndarray]:
        return Constraint(self.name, np.array(self.values)[:, None]).sides(flows)


@dataclass(frozen=True)
class Goal:
    """The gap is that of `system` at `lam`. Under a bound, those are where its optimum is the best policy."""

    system: System
    lam: float
    bound: Bound | None = None

    @property
    def keywords(self) -> dict[str, Any]:
        """How `evaluate` and `simulate` are told it."""
        return {"lam": self.lam} if self.bound is None else {self.bound.name: self.bound.given}

    @property
    def paid(self) -> tuple[System, float]:
        """The link and `lam` of a learner's environments, which under a bound pay the spend alone."""
        if self.bound is None:
            return self.system, self.lam
        return _unpriced(self.system, self.bound.name), 0.0


def goal_for(system: System, lam: Any = None, max_delay: Any = None, max_loss: Any = None) -> Goal:
    """A `lam` beside a bound sets only where the ordinary gap is taken."""
    if max_delay is None and max_loss is None:
        return Goal(system, objective_for(1, lam)[1])
    name, values = objective_for(len(system.users), max_delay=max_delay, max_loss=max_loss)
    bound = _bound(_unpriced(system, name), name, values)
    if lam is not None:
        return Goal(system, number("lam", lam), bound)
    return Goal(bound.optimum.policy.link if name == "max_loss" else system, bound.optimum.lam, bound)


def _unpriced(system: System, name: str) -> System:
    return with_penalties(system, np.zeros(len(system.users))) if name == "max_loss" else system


@lru_cache(maxsize=16)
def _bound(system: System, name: str, values: tuple[float, ...]) -> Bound:
    with showing_solvers():
        optimum = solve_for(system, name, values)
    users = zip(sharing_of(system).users, optimum.losses, strict=True)
    spend = optimum.power + sum(user.drop_penalty * user.mean_arrival * loss for user, loss in users)
    if spend <= 0:
        raise InputError(f"{name}: it can be met without using any power, so no gap is defined")
    return Bound(name, values, optimum, spend)
