"""A cell's optimum under a bound for each user, by Lagrangian duality.

The dual function is concave, with one multiplier for each group, and its gradient is the groups' excess
over their bounds. With densities it is smooth, and Broyden's method on the multipliers' logarithms ends on
a deterministic policy. With atoms it has corners, so Dantzig-Wolfe column generation finds the best
mixture of optima. Either way the dual value certifies the result.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from delaypower.baselines.cell_solver.joint_chain import CellAverages, joint_chain_of
from delaypower.baselines.cell_solver.policy_iteration import CERTIFIED, JointValues, iterate
from delaypower.baselines.constraints import Constraint, Weights
from delaypower.baselines.link_solver.tradeoff import LossTradeoff, least_delay
from delaypower.baselines.policies.joint_policies import JointPolicy, MixedPolicy, with_penalties
from delaypower.baselines.results import Solution, figures
from delaypower.common.errors import InputError, SolverError
from delaypower.common.progress import reporting
from delaypower.envs.model.joint_states import groups_of
from delaypower.envs.model.system import System

MET = 1e-7  # relative to the bound
NEGLIGIBLE = 1e-10  # a multiplier this far below its scale counts as 0
BROYDEN_STEPS, COLUMNS = 60, 400
LONGEST_STEP = np.log(10)
NUDGE = 0.02
PRICIEST = 1e9  # times a multiplier's scale


@dataclass(frozen=True)
class Point:
    """The optimum at some multipliers. Arrays have an entry for each group."""

    multipliers: np.ndarray
    optimum: JointValues
    spend: float
    excess: np.ndarray  # the constraints, summed over each group's users; linear in the occupancy measure
    ratios: np.ndarray  # each figure over its bound
    dual: float


def solve_within(cell: System, name: str, bounds: tuple[float, ...]) -> Solution:
    """`name` is "max_delay" or "max_loss"."""
    for index in {kind: index for index, kind in enumerate(zip(cell.users, bounds, strict=True))}.values():
        user = cell.users[index]
        least = least_delay(user) if name == "max_delay" else LossTradeoff(user).least_loss
        if bounds[index] < least * (1 - MET):
            raise InputError(
                f"{name}: user {index}'s bound of {bounds[index]:g} cannot be met: even alone, "
                f"its least is {least:.9g}"
            )
    dual = Dual(cell, name, bounds)
    if all(user.fading.atoms is None for user in dual.chain.users) and (point := dual.by_broyden()):
        return dual.solution([point], np.ones(1), point)
    return dual.by_column_generation()


class Dual:
    def __init__(self, cell: System, name: str, bounds: tuple[float, ...]) -> None:
        self._cell, self._name, self._bounds = cell, name, np.array(bounds)
        self._is_delay, self._groups = name == "max_delay", groups_of(cell, bounds)
        self.chain = joint_chain_of(cell, self._groups)
        users, leader = self.chain.users, {member: group[0] for group in self._groups for member in group}
        leaders = [leader.get(index, index) for index in range(len(users))]
        self._leaders, self._group_of = np.unique(leaders, return_inverse=True)
        self._loads = np.array([user.mean_arrival for user in users])
        self._penalties = np.array([user.drop_penalty * self._is_delay for user in users])
        self._constraints = [Constraint(name, each) for each in bounds]
        self._allowed = self._bounds * self._loads
        prices = np.array([min(user.packet_price, user.drop_penalty or np.inf) for user in users])
        self._scales = (prices / self._bounds**2 if self._is_delay else 8 * prices)[self._leaders]
        dearest = [user.actions.power(user.rates, 1 / user.fading.mean_inverse)[-1] for user in users]
        self._most_spend = sum(dearest) + self._penalties @ self._loads
        self._points: list[Point] = []

    def at(self, multipliers: np.ndarray) -> Point:
        own, weights = multipliers[self._group_of], [each.weights for each in self._constraints]
        costs = [
            Weights(0.0, price * traded.queue, penalty + price * traded.dropped, price * traded.refused)
            for price, traded, penalty in zip(own, weights, self._penalties, strict=True)
        ]
        near = self._points[-1].optimum.values if self._points else np.zeros(self.chain.states.size)
        optimum = iterate(self.chain, costs, near)
        point = Point(
            multipliers, optimum, *self._figures(optimum.averages), optimum.lower_bound - own @ self._allowed
        )
        if (
            point.dual > self._most_spend
        ):  # by weak duality, a policy within the bounds would spend more than any can
            raise InputError(
                f"{self._name}: the users' bounds cannot be met together, although each could be alone"
            )
        self._points.append(point)
        return point

    def _figures(self, averages: CellAverages) -> tuple[float, np.ndarray, np.ndarray]:
        spend = averages.power + self._penalties @ [user.dropped for user in averages.users]
        excess = np.subtract(*np.transpose(list(map(Constraint.sides, self._constraints, averages.users))))
        figures = np.array([user.delay if self._is_delay else user.loss for user in averages.users])
        ratios = figures / np.maximum(self._bounds, 1e-300)
        return float(spend), np.bincount(self._group_of, excess), ratios[self._leaders]

    def by_broyden(self) -> Point | None:
        """None if it stalls."""
        floor, place = np.log(NEGLIGIBLE), np.zeros(len(self._scales))

        def look(place: np.ndarray) -> tuple[Point, np.ndarray]:
            point = self.at(self._scales * np.exp(place))
            return point, np.log(np.clip(point.ratios, 1e-9, 1e3))

        (point, errors), slopes, shortening = look(place), None, 1.0
        for _ in range(BROYDEN_STEPS):
            free = (place > floor) | (errors > 0)
            if np.abs(errors[free]).max(initial=0) <= MET:
                return replace(point, multipliers=point.multipliers * free)
            if slopes is None:
                nudged = [look(place + NUDGE * each)[1] for each in np.eye(len(place))]
                slopes = (np.transpose(nudged) - errors[:, None]) / NUDGE - 1e-3 * np.eye(len(place))
            step = np.zeros(len(place))
            step[free] = np.linalg.lstsq(slopes[np.ix_(free, free)], -errors[free])[0]
            step = step.clip(-2 * LONGEST_STEP, LONGEST_STEP)
            if step @ (point.multipliers * point.excess) <= 0:  # it would not climb
                step = errors.clip(-LONGEST_STEP, LONGEST_STEP) * free
            step = np.maximum(place + shortening * step, floor) - place
            if shortening < 1e-3 or (place + step).max() > np.log(PRICIEST) or not step.any():
                return None
            trial, found = look(place + step)
            if trial.dual < point.dual - CERTIFIED * point.optimum.lower_bound:
                slopes, shortening = slopes if shortening < 1 else None, shortening / 3
                continue
            slopes += np.outer(found - errors - slopes @ step, step) / (step @ step)
            place, point, errors, shortening = np.maximum(place + step, floor), trial, found, 1.0
        return None

    def by_column_generation(self) -> Solution:
        """The master program mixes the optima so far. It may break a bound, at a price that keeps rising."""
        units = np.bincount(self._group_of, np.where(self._allowed > 0, self._allowed, self._loads))
        price, points = 4.0, self._points
        self.at(self._scales)
        while len(points) < COLUMNS and price < PRICIEST:
            spends, excesses = (
                np.array([each.spend for each in points]),
                np.transpose([each.excess / units for each in points]),
            )
            scale = spends.max() or 1.0
            master = linprog(
                np.append(spends, price * self._scales * units) / scale,
                np.hstack([excesses, -np.eye(len(units))]),
                np.zeros(len(units)),
                [[1.0] * len(points) + [0.0] * len(units)],
                [1.0],
                options=dict.fromkeys(("primal_feasibility_tolerance", "dual_feasibility_tolerance"), 1e-10),
            )
            if not master.success:
                break
            best, (weights, broken) = (
                max(points, key=lambda each: each.dual),
                np.split(master.x, [len(points)]),
            )
            if master.fun * scale - best.dual > CERTIFIED * best.optimum.lower_bound:
                self.at(np.maximum(-master.ineqlin.marginals * scale / units, 0))
            elif broken.max() > MET / 10:
                price *= 8
            else:
                return self.solution(
                    [each for each, weight in zip(points, weights, strict=True) if weight > 0],
                    weights[weights > 0],
                    best,
                )
        raise SolverError(
            f"the search for the multipliers of {self._name} did not converge; the bounds may be "
            "barely attainable"
        )

    def solution(self, points: list[Point], weights: np.ndarray, best: Point) -> Solution:
        """The mixture of these optima that has their weighted occupancy, certified by `best`."""
        own, averages = best.multipliers[self._group_of], points[0].optimum.averages
        cell = self._cell if self._is_delay else with_penalties(self._cell, own)
        policy: JointPolicy | MixedPolicy
        if len(points) == 1 and (self._is_delay or points[0] is best):
            error_rates = [user.error_rate for user in cell.users]
            policy = JointPolicy(cell, None, points[0].optimum.post_decision, error_rates, self._groups)
        else:
            policy = self._mixture(cell, points, weights)
            with reporting() as report:
                averages = self.chain.averages(self.chain.behaviour(policy, report))
        spend, _, ratios = self._figures(averages)
        if ratios.max() > 1 + 10 * MET or spend - best.dual > 10 * CERTIFIED * best.optimum.lower_bound:
            raise SolverError(
                "no stationary policy was found for these bounds: the optima that meet them together "
                "visit no common state, so they cannot be mixed. Give lam, or other bounds"
            )
        # One `lam` that gives the same Lagrangian as the users' own multipliers.
        queues = np.array([user.queue for user in averages.users])
        weighted = float(queues @ cell.weights)
        policy.lam = lam = float(own @ queues) / weighted if self._is_delay and weighted else 0.0
        found = figures(cell, averages, lam)
        bound = found["lagrangian"] - max(spend - best.dual, 0.0)
        return Solution(**found, lower_bound=bound, policy=policy, multipliers=tuple(own.tolist()))

    def _mixture(self, cell: System, points: list[Point], weights: np.ndarray) -> MixedPolicy:
        shares = weights[:, None] * [each.optimum.averages.shares for each in points]
        shares[0, shares.sum(axis=0) == 0] = 1.0
        parts = [
            {
                "values": each.optimum.post_decision,
                "penalties": self._penalties if self._is_delay else each.multipliers[self._group_of],
            }
            for each in points
        ]
        return MixedPolicy(cell, None, parts, shares / shares.sum(axis=0), self._groups)
