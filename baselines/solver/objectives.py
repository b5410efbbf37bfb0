"""The exact optimum on the continuous channel, for a multiplier or under a bound.

A bound is met by searching the multiplier. With a density the delay moves continuously, so a root
search ends on a deterministic policy. With atoms it jumps between vertices of the trade-off, and
the optimum randomises between the two on either side of the bound.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from delaypower.baselines.chains.chain import Averages
from delaypower.baselines.policies.mixing import mix
from delaypower.baselines.policies.piecewise import Policy, from_thresholds
from delaypower.baselines.solver.bounds import SLACK, check_attainable
from delaypower.baselines.solver.iteration import CERTIFIED, CONVERGED, Optimum, PolicyIteration, Prices
from delaypower.baselines.solver.results import Solution, figures, spending
from delaypower.common.checks import objective
from delaypower.common.errors import SolverError
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link, LinkLike, as_link

TIE_BREAK = CERTIFIED / 10
MOST_STEPS = 200


def solve(
    link: LinkLike = None,
    *,
    lam: float | None = None,
    max_delay: float | None = None,
    max_power: float | None = None,
) -> Solution:
    """The best of all policies, with a lower bound within a relative 1e-9 of its Lagrangian.

    Give at most one objective:
        lam: Minimise power + lam * queue + drop penalties (the default, at 0.05).
        max_delay: Minimise power + drop penalties within this mean delay.
        max_power: Minimise the delay with power + drop penalties within this budget.
    """
    link = as_link(link)
    name, value = objective(lam, max_delay, max_power)
    if name == "lam":
        tradeoff = Tradeoff(link)
        return tradeoff.solution(tradeoff.best(value))
    return _within_delay(link, value) if name == "max_delay" else _within_power(link, value)


class Tradeoff:
    """Optima of spending + lam * backlog.

    Spending is power plus drop penalties. Backlog is queue + delay * dropped, because the bound
    queue <= delay * (arrivals - dropped) is linear in it. Without drops they are power and queue.
    """

    def __init__(self, link: Link, delay: float = 0.0) -> None:
        self.link, self._delay = link, delay
        self._iteration = PolicyIteration(link)

    def spending(self, averages: Averages) -> float:
        return spending(self.link, averages)

    def backlog(self, averages: Averages) -> float:
        return averages.queue + self._delay * averages.dropped

    def at(self, lam: float, near: Optimum | None = None) -> Optimum:
        return self._iteration.solve(lam, self.link.drop_penalty + lam * self._delay, near)

    def best(self, lam: float) -> Optimum:
        return self.at(lam) if lam > 0 else self.cheapest()

    def prices(self, optimum: Optimum) -> Prices:
        return self._iteration.prices(optimum, self.link.drop_penalty)

    def fastest(self) -> Optimum:
        """Past this multiplier a slot's wait costs more than any packet's energy: send at once."""
        dynamics = dynamics_of(self.link)
        return self.at(1.25 * float(np.diff(dynamics.energy).max()) / dynamics.fading.low)

    def cheapest(self, near: Optimum | None = None) -> Optimum:
        """The optimum at lam=0. A tiny multiplier picks the least delay among equals."""
        free = self.at(0.0, near)
        tiny = TIE_BREAK * self.spending(free.averages) / self.backlog(free.averages)
        return replace(self.at(tiny, free), lam=0.0, lower_bound=free.lower_bound)

    def chord(self, fast: Optimum, slow: Optimum) -> tuple[Optimum, float]:
        """The optimum at the slope between two others, and how far below their chord it lies (relative)."""
        run = self.backlog(slow.averages) - self.backlog(fast.averages)
        slope = (self.spending(fast.averages) - self.spending(slow.averages)) / run if run > 0 else fast.lam
        middle = self.at(min(max(slope, slow.lam), fast.lam), slow)
        on_chord = min(self._cost(end.averages, middle.lam) for end in (fast, slow))
        return middle, 1 - self._cost(middle.averages, middle.lam) / on_chord if on_chord else 0.0

    def policy(self, optimum: Optimum) -> Policy:
        return from_thresholds(self.link, optimum.thresholds, optimum.lam)

    def solution(self, optimum: Optimum, mixture: Policy | None = None) -> Solution:
        averages = mixture.averages(self.link) if mixture else optimum.averages
        lower_bound = optimum.lower_bound - optimum.lam * self._delay * averages.dropped
        policy = mixture or self.policy(optimum)
        return Solution(*figures(self.link, averages, optimum.lam), lower_bound, policy)

    def meet(self, lateness: Callable[[Averages], float], fast: Optimum) -> Solution:
        """The optimum at which `lateness`, which is linear and rises as lam falls, reaches 0."""
        while True:
            spent, backlog = self.spending(fast.averages), self.backlog(fast.averages)
            is_last = fast.lam * backlog <= TIE_BREAK * spent or spent == 0
            slow = self.cheapest(fast) if is_last else self.at(fast.lam / 8, fast)
            if lateness(slow.averages) > 0:
                break
            if is_last:
                return self.solution(slow)
            fast = slow
        if dynamics_of(self.link).fading.atoms is None:
            fast, slow = self._find_root(lateness, fast, slow)
        for _ in range(MOST_STEPS):
            closest = min(fast, slow, key=lambda end: abs(lateness(end.averages)))
            if abs(lateness(closest.averages)) <= SLACK:
                return self.solution(closest)
            middle, depth = self.chord(fast, slow)
            if depth <= CONVERGED:
                return self._randomise(lateness, fast, slow, middle)
            fast, slow = (fast, middle) if lateness(middle.averages) > 0 else (middle, slow)
        raise SolverError("the search for the bound's multiplier did not converge")

    def _cost(self, averages: Averages, lam: float) -> float:
        return self.spending(averages) + lam * self.backlog(averages)

    def _find_root(
        self, lateness: Callable[[Averages], float], fast: Optimum, slow: Optimum
    ) -> tuple[Optimum, Optimum]:
        from scipy.optimize import brentq

        ends = {False: fast, True: slow}
        known = {end.lam: lateness(end.averages) for end in (fast, slow)}

        def late_at(lam: float) -> float:
            if lam not in known:
                optimum = self.at(lam, ends[False])
                known[lam] = lateness(optimum.averages)
                ends[known[lam] > 0] = optimum
            return 0.0 if abs(known[lam]) <= SLACK / 100 else known[lam]

        brentq(late_at, slow.lam, fast.lam, xtol=1e-15 * fast.lam, maxiter=MOST_STEPS, disp=False)
        return ends[False], ends[True]

    def _randomise(
        self, lateness: Callable[[Averages], float], fast: Optimum, slow: Optimum, tangent: Optimum
    ) -> Solution:
        early, late = lateness(fast.averages), lateness(slow.averages)
        if dynamics_of(self.link).fading.atoms is None and -early <= CERTIFIED / 10:
            return self.solution(fast)
        share = late / (late - early)
        parts = [
            (self.policy(end), w * end.averages.occupancy) for end, w in ((fast, share), (slow, 1 - share))
        ]
        mixture = mix(self.link, parts, tangent.lam)
        averages = mixture.averages(self.link)
        excess = self._cost(averages, tangent.lam) - tangent.lower_bound
        if abs(lateness(averages)) > CERTIFIED or excess > CERTIFIED * tangent.lower_bound:
            raise SolverError(
                f"no stationary policy was found for this bound: the optima on either side of it (delays "
                f"{fast.averages.delay:.6g} and {slow.averages.delay:.6g}) keep to separate queue lengths"
            )
        return self.solution(tangent, mixture)


def _within_delay(link: Link, bound: float) -> Solution:
    tradeoff = Tradeoff(link, bound if link.overflow == "drop" else 0.0)
    fastest = Tradeoff(link, 1.0).fastest() if bound < 1 else tradeoff.fastest()
    check_attainable(link, "max_delay", bound, fastest.averages.delay)
    if fastest.averages.delay >= bound * (1 - SLACK):
        return tradeoff.solution(fastest)
    return tradeoff.meet(lambda averages: _overrun(averages, bound), fastest)


def _overrun(averages: Averages, bound: float) -> float:
    """The queue's excess over what the bound allows, relative to what it allows without drops."""
    return (averages.queue / bound - averages.sent) / (averages.sent + averages.dropped)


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
