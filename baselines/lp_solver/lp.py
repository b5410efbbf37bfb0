"""The paper's linear program: the best policy that sees only which bin the gain is in.

Its variables are the occupancy measure g(state, bin, rate): the long-run shares of slots. The bin must be
independent of the state, so the sum of g over rates is π(state) f(bin) for every state. The paper's (9.c)
fixes only the sum over queues too, which would let the queue foresee the channel.

No solving code is shared with `solve`, so that each can check the other.

On linear programs for constrained average-cost MDPs, see arXiv:1905.12095.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from delaypower.baselines.averages import Averages
from delaypower.baselines.chains.chain import chain_of
from delaypower.baselines.constraints import check_attainable
from delaypower.baselines.policies.bins import Bins, BinsLike
from delaypower.baselines.policies.piecewise import RandomizedPolicy, ThresholdPolicy
from delaypower.baselines.results import Solution, figures, lagrangian
from delaypower.baselines.solving.comparators import with_values
from delaypower.common import limits
from delaypower.common.errors import InputError, SolverError
from delaypower.envs.actions.failures import after_failures, mean_over_failures
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link, LinkLike, as_link
from delaypower.envs.model.objective import objective_for

TOLERANCE = 1e-10  # the tightest that HiGHS accepts
VERIFIED = 1e-7
UNVISITED = 1e-9
DINKELBACH_STEPS = 50
RESCALINGS = 2
# Method, tolerance and presolve, tried in turn.
ATTEMPTS = (
    ("highs-ipm", TOLERANCE, True),
    ("highs-ds", TOLERANCE, True),
    ("highs-ds", TOLERANCE, False),
    ("highs-ds", 10 * TOLERANCE, False),
)


def solve_lp(
    link: LinkLike = None,
    *,
    bins: BinsLike = 16,
    lam: float | None = None,
    max_delay: float | None = None,
    max_power: float | None = None,
    max_loss: float | None = None,
) -> Solution:
    """The paper's linear program: the best policy that sees only which bin the gain is in.

    The objective is as for `solve`. The result's figures are the policy's true ones on the continuous
    channel, and its `lower_bound` holds for all policies on these bins.

    Args:
        bins: A number of equal bins, or their edges. Bins are also split at a Markov channel's band edges,
            and at the gains where a peak power allows another rate.

    Example:
        >>> round(dp.solve_lp("paper", bins=16, max_delay=2).power, 4)
        0.1926
    """
    link = as_link(link)
    objective = objective_for(link, lam, max_delay, max_power, max_loss)
    if len(objective.bounds) > 1:
        raise InputError(f"{objective.name}: solve_lp takes one bound; solve takes both")
    ((name, value),) = objective.keywords.items()
    link = objective.charged(link).one_link().without_sleep("the linear program")
    link.without_real_fading("the linear program")
    program = _Program(link, Bins(link, bins))
    solvers = {
        "lam": program.at,
        "max_loss": program.within_loss,
        "max_delay": program.within_delay,
        "max_power": program.within_power,
    }
    return solvers[name](value).under(objective)


@dataclass(frozen=True)
class _Answer:
    shares: np.ndarray
    value: float
    price: float  # of the bound, if there was one
    tied: np.ndarray  # the variables that other optima may use


class _Program:
    """Variables: g for each feasible (state, rate, bin), π(state, band), and the leftovers' law."""

    def __init__(self, link: Link, bins: Bins) -> None:
        self.link, self._bins = link, bins
        self._dynamics = dynamics = dynamics_of(link)
        state, rate = np.nonzero(dynamics.allowed)
        limits.refuse_above(limits.LP_VARIABLES, len(state) * len(bins.mass), "bins: bins * states * rates")
        choice, self._bin = np.nonzero(rate[:, None] <= bins.cap)
        self._state, self._rate = state[choice], rate[choice]
        self._pairs = dynamics.start.size
        tables = dynamics.refusals[dynamics.left], dynamics.expired
        refused, expired = (
            mean_over_failures(table, link.error_rate)[self._state, self._rate] for table in tables
        )
        # g is stored over its bin's mass, or HiGHS would discard the rows of rare bins.
        self._weight = bins.mass[self._bin]
        self.power = self._average(dynamics.actions.power(self._rate, 1 / bins.inverse[self._bin]))
        self.queue, self.refused = self._average(dynamics.states.queue[self._state]), self._average(refused)
        self.entered = self._average(
            mean_over_failures(dynamics.rates, link.error_rate)[self._rate] + expired
        )
        self.dropped = self._average(refused + expired)
        self.spending = dynamics.cost(self.power, 0, self.dropped, 0.0)
        self._equalities = self._balance()

    def at(self, lam: float) -> Solution:
        answer = self._least(self.spending + lam * self.queue)
        shares = answer.shares if lam > 0 else self._least(self.queue, among=answer.tied).shares
        return self._solution(shares, lam, answer.value)

    def within_delay(self, bound: float) -> Solution:
        check_attainable(self.link, "max_delay", bound, self._least_delay())
        # queue <= bound * (arrivals - refused); a bound above any delay would only spoil the scaling.
        if self.link.overflow == "forbid":
            bound = min(bound, self.link.buffer / self._dynamics.mean_arrival + 1)
        backlog, allowed = self.queue + bound * self.refused, bound * self._dynamics.mean_arrival
        answer = self._least(self.spending, (backlog, allowed))
        shares = answer.shares
        if answer.price == 0:
            shares = self._least(backlog, among=answer.tied).shares
        floor = answer.value + answer.price * (allowed - bound * (self.refused @ shares))
        return self._solution(shares, answer.price, floor)

    def within_power(self, budget: float) -> Solution:
        cheapest = self._least(self.spending)
        if budget <= cheapest.value * (1 + VERIFIED / 100):
            check_attainable(self.link, "max_power", budget, cheapest.value * (1 - VERIFIED / 100))
            return self.at(0.0)
        # Rounding can put the planned delay a hair below the least attainable.
        return self.within_delay(max(self._least_delay((self.spending, budget)), self._least_delay()))

    def within_loss(self, bound: float) -> Solution:
        least = ThresholdPolicy(self.link, [], [self.link.max_rate]).averages(self.link).loss
        check_attainable(self.link, "max_loss", bound, least)
        allowed = bound * self._dynamics.mean_arrival
        answer = self._least(self.power, (self.dropped, allowed))
        self.link = self.link.replace(drop_penalty=answer.price)
        self.spending = self.power + answer.price * self.dropped
        found = self._solution(answer.shares, 0.0, answer.value + answer.price * allowed)
        return replace(found, multipliers=(answer.price,))

    def _least_delay(self, bound: tuple[np.ndarray, float] | None = None) -> float:
        """With drops the delay is a ratio, which Dinkelbach's iteration lowers until it stays."""
        link = self.link
        is_reliable = not link.error_rate and not self._dynamics.actions.has_floors
        if bound is None and is_reliable and link.max_rate >= min(link.max_arrival, link.buffer):
            return 1.0
        delay = 1.0
        for _ in range(DINKELBACH_STEPS):
            shares = self._least(self.queue + delay * self.refused, bound).shares
            if self.entered @ shares <= 0:
                delay *= 2
                continue
            # Without a bound the answer decides what is attainable, so it is scored exactly.
            planned = (self.queue @ shares) / (self.entered @ shares)
            last, delay = delay, max(planned if bound else self._policy(shares, 0.0)[1].delay, 1.0)
            if self.link.overflow == "forbid" or abs(delay - last) <= VERIFIED / 100 * delay:
                return float(delay)
        raise SolverError("the linear program's search for the least delay did not converge")

    def _average(self, per_slot: np.ndarray) -> np.ndarray:
        return np.concatenate([per_slot * self._weight, np.zeros(2 * self._pairs)])

    def _balance(self) -> Any:
        dynamics, bins = self._dynamics, self._bins
        bands, count = dynamics.fading.bands, len(self._bin)
        rows, states = dynamics.states.count * len(bins.mass), self._pairs
        columns = np.arange(count)

        def matrix(values: Any, row: np.ndarray, column: np.ndarray, shape: tuple[int, int]) -> Any:
            return sparse.csr_array(
                (np.broadcast_to(values, row.shape).ravel(), (row.ravel(), column.ravel())), shape
            )

        chosen = matrix(1.0, self._state * len(bins.mass) + self._bin, columns, (rows, count))
        seen = matrix(1.0, np.arange(rows), dynamics.states.all[:, None] * bands + bins.band, (rows, states))
        leave = after_failures(np.eye(len(dynamics.rates)), dynamics.error_rate)
        column, gone = np.nonzero((leave > 0)[self._rate])
        pair = dynamics.left[self._state[column], gone] * bands + bins.band[self._bin[column]]
        left = matrix(leave[self._rate[column], gone] * self._weight[column], pair, column, (states, count))
        onward = chain_of(self.link).onward.T.tocsr()
        same = sparse.eye_array(states, format="csr")
        # The first balance follows from the rest. Kept, it would make the program infeasible whenever
        # HiGHS discards a probability of 1e-9 or less.
        blocks = [
            [chosen, -seen, None],
            [left, None, -same],
            [None, same[1:], -onward[1:]],
            [None, sparse.csr_array(np.ones((1, states))), None],
        ]
        return sparse.block_array(blocks, format="csc")

    def _least(
        self, cost: np.ndarray, bound: tuple[np.ndarray, float] | None = None, among: np.ndarray | None = None
    ) -> _Answer:
        """Scaled so that the optimum is near the number of bins, and each variable's cost near 1."""
        upper = np.full(len(cost), np.inf) if among is None else np.where(among, np.inf, 0.0)
        positive, bins = cost[cost > 0], len(self._bins.mass)
        scale = float(np.median(positive)) if positive.size else 1.0
        bound_scale = bound[1] / bins if bound else 1.0
        limit = {"A_ub": sparse.csr_array(bound[0][None] / bound_scale), "b_ub": [bins]} if bound else {}
        result = self._highs(cost / scale, upper, limit)
        for _ in range(RESCALINGS):
            if 0 < result.fun < 0.1:
                scale *= result.fun / bins
                result = self._highs(cost / scale, upper, limit)
        price = -result.ineqlin.marginals[0] * scale / bound_scale if bound else 0.0
        tied = result.lower.marginals <= 10 * TOLERANCE * max(result.fun, 1)
        return _Answer(
            np.maximum(result.x, 0), result.fun * scale, max(float(price), 0.0), tied | (result.x > 0)
        )

    def _highs(self, cost: np.ndarray, upper: np.ndarray, limit: dict[str, Any]) -> Any:
        totals = np.append(np.zeros(self._equalities.shape[0] - 1), 1.0)
        ranges = np.column_stack([np.zeros(len(cost)), upper])
        for method, tolerance, presolve in ATTEMPTS:
            options = {"primal_feasibility_tolerance": tolerance, "dual_feasibility_tolerance": tolerance}
            options["presolve"] = presolve
            result = linprog(
                cost,
                A_eq=self._equalities,
                b_eq=totals,
                **limit,
                bounds=ranges,
                method=method,
                options=options,
            )
            if result.success:
                return result
        raise SolverError(f"HiGHS could not solve the linear program: {result.message}")

    def _policy(self, shares: np.ndarray, lam: float) -> tuple[RandomizedPolicy, Averages]:
        """Where the program never goes, head for where it does: send above its busiest queue, wait below."""
        dynamics, link = self._dynamics, self.link
        weights = np.zeros((dynamics.states.count, len(self._bins.mass), link.max_rate + 1))
        weights[self._state, self._bin, self._rate] = shares[: len(self._bin)]
        visits = weights.sum(axis=2, keepdims=True)
        queue = dynamics.states.queue
        busiest = queue[(visits[..., 0] @ self._bins.mass).argmax()]
        heading = dynamics.clipped[dynamics.states.all, np.where(queue >= busiest, link.max_rate, 0)]
        anything = dynamics.allowed / dynamics.allowed.sum(axis=1, keepdims=True)
        planned, tried = (self.spending + lam * self.queue) @ shares, []
        for fallback in (np.eye(link.max_rate + 1)[heading], anything):
            for trusted in (visits > 0, visits > UNVISITED, visits * self._bins.mass[:, None] > UNVISITED):
                probs = np.where(trusted, weights / np.maximum(visits, 1e-300), fallback[:, None, :])
                policy = RandomizedPolicy(
                    link, self._bins.edges, probs / probs.sum(axis=2, keepdims=True), lam, by_state=True
                )
                averages = policy.averages(link)
                error = max(
                    abs(lagrangian(link, averages, lam) - planned) / max(planned, 1e-300),
                    abs(averages.queue / (self.queue @ shares) - 1),
                )
                tried.append((error, policy, averages))
                if error <= VERIFIED / 100:
                    return policy, averages
        error, policy, averages = min(tried, key=lambda attempt: attempt[0])
        if error > 10 * VERIFIED:
            raise SolverError(
                f"the linear program's policy, scored exactly, is {error:.1e} away from its plan. "
                "Its shares span more decades than HiGHS resolves, or the queue cannot reach the lengths "
                "that it plans for; use solve"
            )
        return policy, averages

    def _solution(self, shares: np.ndarray, lam: float, floor: float) -> Solution:
        policy, averages = self._policy(shares, lam)
        found: Any = figures(self.link, averages, lam) | {"drop_penalty": self.link.drop_penalty}
        return with_values(
            Solution(**found, lower_bound=min(float(floor), found["lagrangian"]), policy=policy)
        )
