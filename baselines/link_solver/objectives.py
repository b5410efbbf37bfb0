"""The exact optimum on the continuous channel, for a multiplier or under a bound."""

import math
from dataclasses import replace
from functools import partial

from delaypower.baselines.constraints import SLACK, check_attainable, overrun
from delaypower.baselines.link_solver.policy_iteration import CERTIFIED
from delaypower.baselines.link_solver.tradeoff import MOST_STEPS, LossTradeoff, Tradeoff, best_at, least_delay
from delaypower.baselines.policies.caching import cached
from delaypower.baselines.results import Solution
from delaypower.common.errors import SolverError
from delaypower.envs.channels.kinds import CoarseGaussMarkov, GaussMarkov
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.objective import Bound, Objective

NO_LOSS = 1e-14


def optimum_at(link: Link, lam: float) -> Solution:
    return Tradeoff(link).solution(best_at(link, lam))


def with_grid_error(best: Solution) -> Solution:
    """On Gauss-Markov fading, with how far its Lagrangian moves from a grid half as fine to its own."""
    link = best.policy.link
    if not isinstance(link, Link) or not link.channel.is_real:
        return best
    fine, coarse = (
        optimum_at(link.replace(channel=kind(**dict(link.channel))), best.lam).lagrangian
        for kind in (GaussMarkov, CoarseGaussMarkov)
    )
    error = abs(coarse / fine - 1) if fine else 0.0
    return replace(best, error=error, lower_bound=best.lower_bound * (1 - error))


@cached(Solution, if_slow=True)
def solve_link(link: Link, objective: Objective) -> Solution:
    """For an objective with at most one bound."""
    if not objective.bounds:
        return optimum_at(link, objective.lam)
    ((name, (limit,)),) = objective.bounds
    if objective.minimize == "loss":
        return least_loss_within(link, limit)
    return {"max_delay": within_delay, "max_power": within_power, "max_loss": within_loss}[name](link, limit)


def within_delay(link: Link, bound: float) -> Solution:
    tradeoff = Tradeoff(link, bound)
    fast = tradeoff.hurried()
    if fast.averages.delay >= bound * (1 - SLACK):
        check_attainable(link, "max_delay", bound, least_delay(link))
        fast = tradeoff.fastest()
        if fast.averages.delay >= bound * (1 - SLACK):
            return tradeoff.solution(fast)
    return tradeoff.meet(partial(overrun, Bound("max_delay", (bound,))), fast)


def within_power(link: Link, budget: float) -> Solution:
    """Delay is a ratio when packets drop, so it is lowered by Dinkelbach's iteration."""
    delay = least_delay(link)
    for _ in range(MOST_STEPS):
        solution = _least_backlog_within(Tradeoff(link, delay if delay < math.inf else 1.0), budget)
        if link.overflow == "forbid" or math.isclose(solution.delay, delay, rel_tol=CERTIFIED):
            return solution
        delay = solution.delay
    raise SolverError("the search for the least delay within max_power did not converge")


def _least_backlog_within(tradeoff: Tradeoff, budget: float) -> Solution:
    fastest = tradeoff.fastest()
    if tradeoff.spending(fastest.averages) <= budget * (1 + SLACK):
        return tradeoff.solution(fastest)
    cheapest = tradeoff.cheapest()
    least = tradeoff.spending(cheapest.averages)
    check_attainable(tradeoff.link, "max_power", budget, least)
    if budget <= least * (1 + SLACK):
        return tradeoff.solution(cheapest)
    return tradeoff.meet(lambda averages: 1 - tradeoff.spending(averages) / budget, fastest)


def within_loss(link: Link, bound: float) -> Solution:
    tradeoff = LossTradeoff(link)
    check_attainable(link, "max_loss", bound, tradeoff.least_loss)
    for optimum in tradeoff.rising(8):
        if optimum.averages.loss <= bound * (1 + SLACK):
            if bound <= tradeoff.least_loss * (1 + SLACK):
                return tradeoff.solution(optimum)
            return tradeoff.meet(partial(overrun, Bound("max_loss", (bound,))), optimum)
    raise SolverError("no drop penalty was found that meets max_loss")


def least_loss_within(link: Link, budget: float) -> Solution:
    """The drop penalty is raised until the power reaches its budget, or the loss its least."""
    tradeoff, idle_power = LossTradeoff(link), link.energy[0] * dynamics_of(link).fading.mean_inverse
    check_attainable(link, "max_power", budget, idle_power, "power")
    if budget <= idle_power * (1 + SLACK):
        return tradeoff.solution(tradeoff.cheapest())
    for optimum in tradeoff.rising(8):
        if optimum.averages.power > budget:
            return tradeoff.meet(lambda averages: 1 - averages.power / budget, optimum)
        if optimum.averages.loss <= tradeoff.least_loss * (1 + CERTIFIED) + NO_LOSS:
            return tradeoff.solution(optimum)
    raise SolverError("no drop penalty was found that spends max_power")
