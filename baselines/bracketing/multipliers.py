"""The Lagrangian of a problem under bounds, and dual ascent on its multipliers.

At any multipliers, it is the ordinary cost of the same users at other prices. By weak duality, its least
value, less multipliers * limits, is at most the spend of any policy that keeps the limits.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from delaypower.baselines.averages import Flows
from delaypower.baselines.cell_solver.whittle_relaxation import with_fee
from delaypower.baselines.real_fading.yardsticks import yardstick_of
from delaypower.baselines.results import drop_penalties, lagrangian, packet_prices
from delaypower.baselines.trials import BROKEN
from delaypower.envs.model.cell import Cell
from delaypower.envs.model.joint_states import alike_users, kind_of_each
from delaypower.envs.model.objective import Objective
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System, with_penalties

# A multiplier's **place** is its logarithm, less that of its usual size. At the floor, the multiplier is 0.
FLOOR, CEILING, LONGEST_STEP = np.log([1e-4, 1e4, 5])
FIRST_GAIN = 2.0  # a figure falls with about the square root of its multiplier
RELAXED_TOLERANCE, RELAXED_STEPS = 0.01, 30


class Found(NamedTuple):
    """`shares` are each figure over its limit. A `cost` of `BROKEN` or more means that one is above 1."""

    cost: float
    shares: np.ndarray
    places: np.ndarray
    result: Any = None


def dual_ascent(
    judge: Callable[[np.ndarray], Found], places: np.ndarray, tolerance: float, steps: int
) -> Found:
    """The least cost on the way to where each share is just under 1, or its multiplier is 0.

    Each place has a gain of its own, as in Rprop. While no limits were kept, more steps only raise places.
    """
    gains, last, best = np.full(places.shape, FIRST_GAIN), np.zeros(places.shape), None
    for done in range(2 * steps):
        found = judge(places)
        best = found if best is None or found.cost < best.cost else best
        errors = np.log(found.shares.clip(1e-3, 1e3)) + tolerance
        errors *= np.where(errors > 0, places < CEILING, places > FLOOR)
        if np.abs(errors).max() <= tolerance or (done + 1 >= steps and best.cost < BROKEN):
            break
        left = np.divide(errors, last, out=np.zeros(places.shape), where=np.abs(last) > tolerance / 2)
        gains = (gains / (1 - left).clip(0.5, 3)).clip(0.1, 300)  # the secant method, within reason
        step = np.where(found.shares > 1, 2 * gains * errors, 0) if done + 1 >= steps else gains * errors
        places, last = (places + step.clip(-LONGEST_STEP, LONGEST_STEP)).clip(FLOOR, CEILING), errors
        if np.array_equal(places, found.places):
            break
    assert best is not None
    return best


class Lagrangian:
    """Users with equal links and limits are of one kind, and share their multipliers.

    Places are flat, with an entry for each bound and kind. Multipliers are `[bound, user]`.
    """

    def __init__(self, system: System, objective: Objective) -> None:
        self.system, self.objective = objective.charged(system), objective
        self._kinds = alike_users(self.system, objective.by_user)
        self._kind_of, prices = kind_of_each(self._kinds), packet_prices(self.system)
        self.limits = np.array([bound.limits for bound in objective.bounds])
        self.loads = np.array([user.mean_arrival for user in sharing_of(self.system).users])
        self._packet_price, self._is_delay = prices.min(), np.equal([*dict(objective.bounds)], "max_delay")
        self._usual = prices / np.where(self._is_delay[:, None], np.maximum(self.limits, 1) ** 2, 1)

    def multipliers(self, places: np.ndarray) -> np.ndarray:
        return self._usual * _factors(places).reshape(len(self.limits), -1)[:, self._kind_of]

    def prices(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each user's, of a packet that waits for a slot and of one that is lost."""
        multipliers = self.multipliers(places)
        return self._is_delay @ multipliers, drop_penalties(self.system) + ~self._is_delay @ multipliers

    def problem(self, places: np.ndarray) -> tuple[Any, float]:
        """The users and the `lam` whose ordinary cost is the Lagrangian.

        A refused packet uses none of the delay that it is allowed, so it pays for that too. With a deadline,
        an expired one would pay the same, so the charge is left out. That only lowers the bound.
        """
        waiting, losing = self.prices(places)
        is_refused = [user.overflow == "drop" and not user.deadline for user in self.system.users]
        priced = with_penalties(self.system, losing + waiting * self.limits[0] * is_refused)
        if isinstance(priced, Cell) and waiting.any():
            priced = priced.replace(weights=(waiting / waiting.max()).tolist())
        return priced, float(waiting.max())

    def allowance(self, places: np.ndarray) -> float:
        """Multipliers * limits, for a slot."""
        return float(np.vdot(self.multipliers(places), self.limits * self.loads))

    def by_kind(self, shares: np.ndarray) -> np.ndarray:
        """The worst of each kind's `[bound, user]` shares, laid out as places are."""
        return np.transpose([shares[:, members].max(axis=1) for members in self._kinds]).ravel()

    def relaxed(self) -> Found:
        """The best multipliers for Whittle's relaxation, whose fee is one more. Its bound is minus `cost`."""
        blocks = self.system.blocks

        def judge(places: np.ndarray) -> Found:
            (priced, lam), fee = self.problem(places[:-1]), self._packet_price * float(_factors(places)[-1])
            own = [
                (with_fee(priced.users[user], fee), lam * priced.weights[user]) for user, *_ in self._kinds
            ]
            averages = [yardstick_of(*each).averages for each in own]
            costs = np.array(
                [lagrangian(link, each, price) for (link, price), each in zip(own, averages, strict=True)]
            )
            users = [averages[kind] for kind in self._kind_of]
            used, allowed = np.stack(
                [bound.sides(Flows.of(users)) for bound in self.objective.bounds], axis=1
            )
            shares = np.append(
                self.by_kind(used / allowed.clip(1 / BROKEN)), sum(u.blocks for u in users) / blocks
            )
            return Found(
                fee * blocks + self.allowance(places[:-1]) - costs[self._kind_of].sum(), shares, places
            )

        start = np.append(np.zeros(len(self.limits) * len(self._kinds)), FLOOR * (blocks == len(self.loads)))
        best = dual_ascent(judge, start, RELAXED_TOLERANCE, RELAXED_STEPS)
        return best._replace(places=best.places[:-1])


def _factors(places: np.ndarray) -> np.ndarray:
    return np.exp(places) * (places > FLOOR)
