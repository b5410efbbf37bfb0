"""The optimum under several bounds, by Lagrangian duality: two on a link, or any on a cell's users.

The dual function is concave, with one multiplier for each bound and group of alike users. Its gradient is
the excess over the bounds. With densities it is smooth, and Broyden's method on the multipliers' logarithms
ends on a deterministic policy. With atoms it has corners, so Dantzig-Wolfe column generation finds the best
mixture of optima. Either way the dual value certifies the result.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from delaypower.baselines.averages import Flows
from delaypower.baselines.cell_solver.joint_chain import joint_chain_of
from delaypower.baselines.cell_solver.policy_iteration import CERTIFIED, JointValues, iterate
from delaypower.baselines.constraints import Weights, cannot_mix, check_attainable, weights_of
from delaypower.baselines.link_solver.objectives import NO_LOSS, within_delay
from delaypower.baselines.link_solver.policy_iteration import Optimum, iteration_for
from delaypower.baselines.link_solver.tradeoff import LossTradeoff, least_delay
from delaypower.baselines.policies.caching import cached
from delaypower.baselines.policies.joint_policies import JointPolicy, MixedPolicy
from delaypower.baselines.policies.mixing import JOINING_COST, join, mix
from delaypower.baselines.policies.piecewise import from_pieces
from delaypower.baselines.results import Solution, drop_penalties, figures, packet_prices
from delaypower.common.errors import InputError, SolverError
from delaypower.common.progress import reporting
from delaypower.envs.model.joint_states import Groups, groups_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.objective import Bound, Objective, raised_bounds
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System, with_penalties

MET = 1e-7  # relative to the bound
ROOM = 1e-4  # a bound that is kept by this share is slack, and its multiplier is 0
KNEE = 0.03  # of its scale: above it a multiplier moves by ratios, and below it in a straight line to 0
NEGLIGIBLE = 1e-10  # of its scale; the least multiplier, which still breaks ties
BROYDEN_STEPS, COLUMNS, DOUBLINGS = 60, 400, 16
LONGEST_STEP = np.log(10)
NUDGE = 0.02
PRICIEST = 1e9  # times a multiplier's scale
DWARFING, NEAR, LEAST_RAISED = 1e3, 2e-3, 1e-4
TIGHTEST = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


@dataclass(frozen=True)
class Point:
    """The optimum at some multipliers. Arrays have an entry for each bound and group, bound after bound."""

    multipliers: np.ndarray
    optimum: Any
    spend: float
    sides: np.ndarray  # used and allowed, summed over each group's users; linear in the occupancy measure
    ratios: np.ndarray  # each figure over its bound
    dual: float

    @property
    def excess(self) -> np.ndarray:
        return self.sides[0] - self.sides[1]


@cached(Solution)
def solve_within(system: System, objective: Objective) -> Solution:
    """The least spend within bounds on the delay, the loss or both."""
    for name, limits in objective.bounds:
        for (user, limit), index in {
            kind: i for i, kind in enumerate(zip(system.users, limits, strict=True))
        }.items():
            least = least_delay(user) if name == "max_delay" else LossTradeoff(user).least_loss
            if len(system.users) == 1:
                check_attainable(user, name, limit, least)
            elif limit < least * (1 - MET):
                raise InputError(
                    f"{name}: user {index}'s bound of {limit:g} cannot be met: even alone, its least is "
                    f"{least:.9g}"
                )
    dual = Dual(system, objective)
    if all(user.fading.atoms is None for user in sharing_of(system).users) and (point := dual.by_broyden()):
        return dual.solution([point], np.ones(1), point)
    return dual.by_column_generation()


class Dual:
    def __init__(self, system: System, objective: Objective) -> None:
        self._system, self._objective = system, objective
        self._lagrangian: Any = (
            LinkLagrangian(system) if isinstance(system, Link) else CellLagrangian(system, objective)
        )
        users = sharing_of(system).users
        leader = {member: group[0] for group in self._lagrangian.groups for member in group}
        leaders = [leader.get(index, index) for index in range(len(users))]
        self._leaders, group_of = np.unique(leaders, return_inverse=True)
        # [bound, user]: the place of its multiplier, and its limit
        self._places = group_of + len(self._leaders) * np.arange(len(objective.bounds))[:, None]
        self._limits = np.array([bound.limits for bound in objective.bounds])
        self._loads = np.array([user.mean_arrival for user in users])
        self._penalties = drop_penalties(objective.charged(system))
        self._allowed = self._limits * self._loads
        self._units = np.bincount(
            self._places.ravel(), np.where(self._allowed > 0, self._allowed, self._loads).ravel()
        )
        prices = packet_prices(system)
        scales = [
            prices / np.square(limits) if name == "max_delay" else 8 * prices
            for name, limits in objective.bounds
        ]
        self._scales = np.array(scales)[:, self._leaders].ravel()
        dearest = [user.actions.power(user.actions.all, 1 / user.fading.mean_inverse).max() for user in users]
        dearest += [user.mode_power.max() for user in users]
        self._most_spend = sum(dearest) + self._penalties @ self._loads
        self._points: list[Point] = []

    def at(self, multipliers: np.ndarray) -> Point:
        point = self._solve(multipliers)
        if point.dual > self._most_spend:  # by weak duality, so would any policy within the bounds
            # No share would raise a limit of 0, and a tiny one would spoil the scaling.
            bounds = [
                Bound(name, tuple(max(each, LEAST_RAISED) for each in own))
                for name, own in self._objective.bounds
            ]
            nearest = Dual(self._system, replace(self._objective, bounds=tuple(bounds)))._nearest()
            raise InputError(
                f"{self._objective.name}: the bounds cannot be met together, although each could be alone. "
                + (f"Raised together, the nearest that can are {nearest}" if nearest else "Raise them")
            )
        return point

    def _nearest(self) -> str | None:
        """The least common raise of the limits, by column generation at prices that dwarf the power."""
        self._solve(self._scales)
        for _ in range(COLUMNS):
            columns = len(self._points)
            master = self._master(np.append(np.zeros(columns), 1), np.ones((len(self._units), 1)))
            if not master.success:
                return None
            prices = np.maximum(-master.ineqlin.marginals, 0) / self._units / (1 + master.fun)
            try:
                found = self._solve(DWARFING * self._most_spend * prices)
            except SolverError:  # the mixture so far can be met, if it is not the nearest
                break
            if found.excess @ prices >= master.fun / (1 + master.fun) - NEAR:
                break
        used, allowed = np.tensordot(master.x[:columns], [each.sides for each in self._points[:columns]], 1)
        share = max(np.max(used / allowed), 1) * (1 + NEAR)
        return raised_bounds({name: np.ravel(own) * share for name, own in self._objective.keywords.items()})

    def _master(self, costs: np.ndarray, slacks: np.ndarray, **options: float) -> Any:
        """The cheapest mixture of the optima so far. `slacks` are further columns, which relax the bounds."""
        from scipy.optimize import linprog

        excesses = np.transpose([each.excess / self._units for each in self._points])
        total = [[1.0] * len(self._points) + [0.0] * slacks.shape[1]]
        rows = np.hstack([excesses, -slacks])
        return linprog(costs, rows, np.zeros(len(rows)), total, [1.0], options=options)

    def _solve(self, multipliers: np.ndarray) -> Point:
        own, costs = multipliers[self._places], [Weights(dropped=penalty) for penalty in self._penalties]
        for bound, prices in zip(self._objective.bounds, own, strict=True):
            costs = [cost.plus(prices[user], weights_of(bound, user)) for user, cost in enumerate(costs)]
        optimum = self._lagrangian.minimise(costs, self._points[-1].optimum if self._points else None)
        dual = optimum.lower_bound - np.vdot(own, self._allowed)
        self._points.append(Point(multipliers, optimum, *self._figures(optimum.averages), dual))
        return self._points[-1]

    def _figures(self, averages: Any) -> tuple[float, np.ndarray, np.ndarray]:
        bounds, flows = self._objective.bounds, Flows.of(averages.users)
        sides = [
            np.bincount(self._places.ravel(), each)
            for each in np.hstack([bound.sides(flows) for bound in bounds])
        ]
        ratios = [[getattr(user, bound.figure) for user in averages.users] for bound in bounds] / np.where(
            self._limits > 0, self._limits, NO_LOSS
        )
        spend = float(averages.power + self._penalties @ flows.dropped)
        return spend, np.array(sides), ratios[:, self._leaders].ravel()

    def by_broyden(self) -> Point | None:
        """None if it stalls."""
        floor, place = np.log(KNEE), np.zeros(len(self._scales))

        def look(place: np.ndarray) -> tuple[Point, np.ndarray]:
            point = self.at(self._scales * (KNEE * np.expm1(place - floor) + NEGLIGIBLE))
            return point, np.log(np.clip(point.ratios, 1e-9, 1e3))

        (point, errors), slopes, shortening = look(place), None, 1.0
        for _ in range(BROYDEN_STEPS):
            free = (place > floor) | (errors > 0)
            if np.abs(errors[free]).max(initial=0) <= MET:
                return point
            if slopes is None:
                nudged = [look(place + NUDGE * each)[1] for each in np.eye(len(place))]
                slopes = (np.transpose(nudged) - errors[:, None]) / NUDGE - 1e-3 * np.eye(len(place))
            step = _newton_step(slopes, errors, floor - place, free)
            step *= min(1, LONGEST_STEP / max(step.max(), -step.min() / 2, MET))
            if step @ (self._scales * np.exp(place) * point.excess) <= 0:  # it would not climb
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
        units, price, points = self._units, 4.0, self._points
        self.at(self._scales)
        while len(points) < COLUMNS and price < PRICIEST:
            spends = np.array([each.spend for each in points])
            scale = spends.max() or 1.0
            costs = np.append(spends, price * self._scales * units) / scale
            master = self._master(costs, np.eye(len(units)), **TIGHTEST)
            if not master.success:
                break
            best = max(points, key=lambda each: each.dual)
            weights, broken = np.split(master.x, [len(points)])
            if master.fun * scale - best.dual > CERTIFIED * best.optimum.lower_bound:
                self.at(np.maximum(-master.ineqlin.marginals * scale / units, 0))
            elif broken.max() > MET / 10:
                price *= 8
            else:
                return self.solution(list(compress(points, weights > 0)), weights[weights > 0], best)
        raise SolverError(
            f"the search for the multipliers of {self._objective.name} did not converge; the bounds may be "
            "barely attainable"
        )

    def solution(self, points: list[Point], weights: np.ndarray, best: Point) -> Solution:
        """The mixture of these optima that has their weighted occupancy, certified by `best`."""
        used, allowed = np.tensordot(weights, [each.sides for each in points], 1)
        own = (best.multipliers * (used >= allowed * (1 - ROOM)))[self._places]
        prices = dict(zip(dict(self._objective.bounds), own, strict=True))
        priced = with_penalties(self._system, prices["max_loss"]) if "max_loss" in prices else self._system
        policy, averages = self._lagrangian.mixture(priced, [each.optimum for each in points], weights)
        spend, _, ratios = self._figures(averages)
        excess = 0.0
        if ratios.max() > 1 + 10 * MET or spend - best.dual > 10 * CERTIFIED * best.optimum.lower_bound:
            policy, averages = self._nearly(priced, points, weights @ [each.spend for each in points])
            spend = self._figures(averages)[0]
            excess = float(spend - best.dual)
        # One `lam` that gives the same Lagrangian as the users' own multipliers.
        queues = np.array([user.queue for user in averages.users])
        weighted = float(queues @ priced.weights)
        policy.lam = lam = float(prices.get("max_delay", 0 * queues) @ queues) / weighted if weighted else 0.0
        found = figures(priced, averages, lam)
        found["drop_penalty"] = priced.users[0].drop_penalty if len(priced.users) == 1 else 0.0
        bound = found["lagrangian"] - max(spend - best.dual, 0.0)
        found["multipliers"] = tuple(own.ravel().tolist())
        return Solution(**found, lower_bound=float(bound), policy=policy, excess=excess)

    def _nearly(self, priced: System, points: list[Point], least: float) -> tuple[Any, Any]:
        """A policy and its averages, where the `least` spend mixes optima of separate closed classes."""

        def excesses(averages: Any) -> list[float]:
            spend, (used, allowed), _ = self._figures(averages)
            return [*(used - allowed) / self._units, (spend / least - 1) / JOINING_COST - 1]

        def keeps_bounds(policy: Any) -> bool:
            return policy is not None and self._figures(policy.averages(priced))[2].max() <= 1 + 10 * MET

        if isinstance(priced, Link):
            policy = self._without_outages(priced)
            if not policy or excesses(policy.averages(priced))[-1] > 0:
                joined = join(priced, [from_pieces(priced, each.optimum.pieces) for each in points], excesses)
                policy = joined if keeps_bounds(joined) else policy
            if policy:
                return policy, policy.averages(priced)
        raise cannot_mix("these bounds: the optima that meet them together")

    def _without_outages(self, priced: Link) -> Any:
        """The optimum for the delay alone, at a drop penalty just high enough to keep the loss, or None."""
        (delay,), (loss,) = self._limits
        lowest = max(priced.drop_penalty, sharing_of(priced).users[0].packet_price / 16)
        for penalty in lowest * np.exp2(np.arange(1, DOUBLINGS)):
            with suppress(SolverError):
                found = within_delay(priced.replace(drop_penalty=penalty), delay)
                if not found.excess and found.loss <= loss:
                    found.policy.link = priced
                    return found.policy
        return None


def _newton_step(slopes: np.ndarray, errors: np.ndarray, least: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The step that zeroes the `free` errors. An entry that would fall below its `least` is held there."""
    step = np.where(free, 0.0, least)
    step[free] = np.linalg.lstsq(slopes[np.ix_(free, free)], -(errors + slopes @ step)[free])[0]
    is_held = (step < least) & (errors < 0)
    return _newton_step(slopes, errors, least, free & ~is_held) if is_held.any() else step


class LinkLagrangian:
    """What the search for the multipliers asks of a link's solver."""

    groups: Groups = ()

    def __init__(self, link: Link) -> None:
        self._iteration = iteration_for(link)

    def minimise(self, costs: Sequence[Weights], near: Optimum | None) -> Optimum:
        """The optimum of the users' `costs`. `near` is a warm start."""
        return self._iteration.solve(costs[0].queue, costs[0]._replace(power=1.0), near)

    def mixture(self, priced: System, optima: Sequence[Optimum], shares: np.ndarray) -> tuple[Any, Any]:
        """The policy for `priced` that has the optima's weighted occupancy measure, and its averages."""
        link = priced.one_link()
        policies = [from_pieces(link, each.pieces) for each in optima]
        occupancies = shares[:, None, None] * [each.averages.occupancy for each in optima]
        policy = policies[0] if len(optima) == 1 else mix(link, policies, occupancies)
        return policy, policy.averages(link)


class CellLagrangian:
    """The same of a cell's. A group's users are alike, with the same limits and multipliers."""

    def __init__(self, cell: System, objective: Objective) -> None:
        self.groups = groups_of(cell, objective.by_user)
        self._chain = joint_chain_of(cell, self.groups)

    def minimise(self, costs: Sequence[Weights], near: JointValues | None) -> JointValues:
        return iterate(self._chain, costs, near.values if near else np.zeros(self._chain.states.size))

    def mixture(self, priced: System, optima: Sequence[JointValues], shares: np.ndarray) -> tuple[Any, Any]:
        first = optima[0]
        mispriced = np.abs(first.penalties - drop_penalties(priced)).max()
        if len(optima) == 1 and mispriced <= CERTIFIED * first.lower_bound:
            error_rates = [user.error_rate for user in priced.users]
            return JointPolicy(priced, None, first.post_decision, error_rates, self.groups), first.averages
        visits = shares[:, None] * [each.averages.shares for each in optima]
        visits[0, visits.sum(axis=0) == 0] = 1.0
        parts = [{"values": each.post_decision, "penalties": each.penalties} for each in optima]
        policy = MixedPolicy(priced, None, parts, visits / visits.sum(axis=0), self.groups)
        with reporting() as report:
            return policy, self._chain.averages(self._chain.behaviour(policy, report))
