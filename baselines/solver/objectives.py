"""The exact optimum on the continuous channel, for a multiplier or under a bound."""

from delaypower.baselines.chains.averages import Averages
from delaypower.baselines.solver.bounds import SLACK, check_attainable, check_can_lose
from delaypower.baselines.solver.iteration import CERTIFIED
from delaypower.baselines.solver.results import Solution
from delaypower.baselines.solver.tradeoff import MOST_STEPS, LossTradeoff, Tradeoff
from delaypower.common.errors import SolverError
from delaypower.envs.model.link import Link


def solve_link(link: Link, name: str, value: float) -> Solution:
    """For one of `solve`'s objectives."""
    if name == "lam":
        tradeoff = Tradeoff(link)
        return tradeoff.solution(tradeoff.best(value))
    return {"max_delay": _within_delay, "max_power": _within_power, "max_loss": _within_loss}[name](
        link, value
    )


def _within_delay(link: Link, bound: float) -> Solution:
    tradeoff = Tradeoff(link, bound if link.overflow == "drop" else 0.0)
    fastest = Tradeoff(link, 1.0).fastest() if bound < 1 else tradeoff.fastest()
    check_attainable(link, "max_delay", bound, fastest.averages.delay)
    if fastest.averages.delay >= bound * (1 - SLACK):
        return tradeoff.solution(fastest)
    return tradeoff.meet(lambda averages: _overrun(averages, bound), fastest)


def _overrun(averages: Averages, bound: float) -> float:
    """The queue's excess over what the bound allows, relative to what it allows without drops."""
    return (averages.queue / bound - averages.entered) / (averages.entered + averages.refused)


def _within_power(link: Link, budget: float) -> Solution:
    """Delay is a ratio when packets drop, so it is lowered by Dinkelbach's iteration."""
    tradeoff = Tradeoff(link, 1.0 if link.overflow == "drop" else 0.0)
    fastest = tradeoff.fastest()
    if tradeoff.spending(fastest.averages) <= budget * (1 + SLACK):
        return tradeoff.solution(fastest)
    cheapest = tradeoff.cheapest()
    least = tradeoff.spending(cheapest.averages)
    check_attainable(link, "max_power", budget, least)
    if budget <= least * (1 + SLACK):
        return tradeoff.solution(cheapest)
    delay = 0.0
    for _ in range(MOST_STEPS):
        solution = tradeoff.meet(lambda averages: 1 - tradeoff.spending(averages) / budget, fastest)  # noqa: B023
        if link.overflow == "forbid" or abs(solution.delay - delay) <= CERTIFIED * delay:
            return solution
        delay = solution.delay
        tradeoff = Tradeoff(link, delay)
        fastest = tradeoff.fastest()
    raise SolverError("the search for the least delay within max_power did not converge")


def _within_loss(link: Link, bound: float) -> Solution:
    check_can_lose(link, "max_loss")
    tradeoff = LossTradeoff(link)
    check_attainable(link, "max_loss", bound, tradeoff.least_loss)
    for optimum in tradeoff.rising(8):
        if optimum.averages.loss <= bound * (1 + SLACK):
            if bound <= tradeoff.least_loss * (1 + SLACK):
                return tradeoff.solution(optimum)
            return tradeoff.meet(lambda averages: averages.loss / bound - 1, optimum)
    raise SolverError("no drop penalty was found that meets max_loss")
