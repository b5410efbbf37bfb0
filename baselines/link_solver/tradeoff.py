"""Lagrangian relaxation of a constrained MDP: optima along a multiplier, and the one that meets a bound.

With a density the averages move continuously, so a root search ends on a deterministic policy. With
atoms they jump between vertices of the trade-off, and the optimum randomises between the two on
either side of the bound. They also jump where the optimum changes the states in which it sleeps.

On this trade-off, see Chen, Chen, Lee and Shroff, arXiv:1702.08052.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from delaypower.baselines.averages import Averages
from delaypower.baselines.chains.chain import chain_of
from delaypower.baselines.constraints import SLACK, Weights, cannot_mix, weights_of
from delaypower.baselines.link_solver.grid_policies import without_slivers
from delaypower.baselines.link_solver.policy_iteration import (
    CERTIFIED,
    CONVERGED,
    Optimum,
    PolicyIteration,
    Values,
    iteration_for,
)
from delaypower.baselines.policies.caching import cached
from delaypower.baselines.policies.mixing import JOINING_COST, join, mix
from delaypower.baselines.policies.piecewise import Policy, from_pieces
from delaypower.baselines.results import Solution, figures
from delaypower.common import limits
from delaypower.common.errors import SolverError
from delaypower.envs.actions.pieces import Pieces
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.objective import Bound

TIE_BREAK = CERTIFIED / 10
MOST_STEPS = 200


class Tradeoff:
    """Optima of spending + lam * backlog.

    Spending is power plus drop penalties. Backlog is the cost of the constraint on `delay`. Without drops
    they are power and queue.
    """

    def __init__(self, link: Link, delay: float = 0.0, iteration: PolicyIteration | None = None) -> None:
        self.link, self.iteration = link, iteration or iteration_for(link)
        self._traded = weights_of(Bound("max_delay", (delay * (link.overflow == "drop"),)))

    @cached_property
    def _fixed(self) -> Weights:
        return Weights(power=1.0, dropped=self.link.required_penalty())

    def spending(self, averages: Averages) -> float:
        return self._fixed.of(averages)

    def backlog(self, averages: Averages) -> float:
        return self._traded.of(averages)

    def at(self, lam: float, near: Optimum | None = None) -> Optimum:
        optimum = self.iteration.solve(lam, self._fixed.plus(lam, self._traded), near)
        if not self.link.channel.is_real:
            return optimum
        pieces = without_slivers(self.link, optimum.pieces)
        return replace(optimum, pieces=pieces, averages=from_pieces(self.link, pieces).averages(self.link))

    def best(self, lam: float) -> Optimum:
        return self.at(lam) if lam > 0 else self.cheapest()

    def least_backlog(self) -> Optimum:
        """The least backlog whatever is spent: the limit of an infinite multiplier."""
        return self.iteration.solve(np.inf, self._traded)

    def fastest(self) -> Optimum:
        """The optimum that spends least among those whose backlog is certified to be the least."""
        least, optimum = self.backlog(self.least_backlog().averages), self.hurried()
        while self.backlog(optimum.averages) > least * (1 + SLACK):
            if optimum.lam > limits.GREATEST_PRICE:
                raise SolverError("no multiplier was found at which the optimum has the least delay")
            optimum = self.at(8 * optimum.lam)
        return optimum

    def hurried(self) -> Optimum:
        """Where searches begin: a slot's wait costs more than any packet's energy. It may not be fastest."""
        # Packets in their last slot leave anyway, yet must be sent before those behind them.
        packets = 1 + (self.link.max_arrival if self.link.deadline else 0)
        return self.at(1.25 * dynamics_of(self.link).actions.price_range(packets)[1])

    def cheapest(self, near: Optimum | None = None) -> Optimum:
        """The optimum at lam=0. A tiny multiplier picks the least delay among equals."""
        free = self.at(0.0, near)
        tiny = TIE_BREAK * self.spending(free.averages) / self.backlog(free.averages)
        quickest = self.at(tiny, free)
        if self.spending(quickest.averages) > free.lower_bound * (1 + CERTIFIED):
            return free
        return replace(quickest, lam=0.0, weights=free.weights, lower_bound=free.lower_bound)

    def chord(self, fast: Optimum, slow: Optimum) -> tuple[Optimum, float]:
        """The optimum at the slope between two others, and how far below their chord it lies (relative)."""
        run = self.backlog(slow.averages) - self.backlog(fast.averages)
        slope = (self.spending(fast.averages) - self.spending(slow.averages)) / run if run > 0 else fast.lam
        middle = self.at(min(max(slope, slow.lam), fast.lam), slow)
        on_chord = min(self._cost(end.averages, middle.lam) for end in (fast, slow))
        return middle, 1 - self._cost(middle.averages, middle.lam) / on_chord if on_chord else 0.0

    def problem(self, optimum: Optimum) -> tuple[Link, float]:
        """The link and the price of waiting for which it is the best policy."""
        return self.link, optimum.lam

    def policy(self, optimum: Optimum) -> Policy:
        link, lam = self.problem(optimum)
        return from_pieces(link, optimum.pieces, lam)

    def solution(self, optimum: Optimum, mixture: Policy | None = None) -> Solution:
        link, lam = self.problem(optimum)
        averages = mixture.averages(self.link) if mixture else optimum.averages
        if mixture:
            mixture.link, mixture.lam = link, float(lam)
        lower_bound = optimum.lower_bound - optimum.weights.refused * averages.refused
        found: Any = figures(link, averages, lam) | {"drop_penalty": link.drop_penalty}
        policy = mixture or self.policy(optimum)
        return Solution(**found, lower_bound=lower_bound, policy=policy, multipliers=(optimum.lam,))

    def falling(self, fast: Optimum) -> Iterator[Optimum]:
        """The optima at ever lower multipliers. The last is at 0."""
        while fast.lam * self.backlog(fast.averages) > TIE_BREAK * self.spending(fast.averages) > 0:
            yield (fast := self.at(fast.lam / 8, fast))
        yield self.cheapest(fast)

    def meet(self, lateness: Callable[[Averages], float], fast: Optimum) -> Solution:
        """The optimum at which `lateness`, which is linear and rises as lam falls, reaches 0."""
        for slow in self.falling(fast):
            if lateness(slow.averages) > 0:
                break
            fast = slow
        else:
            return self.solution(fast)
        may_be_smooth = dynamics_of(self.link).fading.atoms is None
        for _ in range(MOST_STEPS):
            if may_be_smooth and np.array_equal(self._sleeps(fast), self._sleeps(slow)):
                (fast, slow), may_be_smooth = self._find_root(lateness, fast, slow), False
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

    def _sleeps(self, optimum: Optimum) -> Any:
        """`[state, band]`: whether sleep takes the place of silence."""
        return (dynamics_of(self.link).actions.outcome(optimum.pieces.actions) > self.link.max_rate).any(
            axis=-1
        )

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
        ends = self.policy(fast), self.policy(slow)
        mixture = mix(
            self.link, ends, [share * fast.averages.occupancy, (1 - share) * slow.averages.occupancy]
        )

        def excess(averages: Averages) -> float:
            return self._cost(averages, tangent.lam) - tangent.lower_bound

        averages = mixture.averages(self.link)
        if abs(lateness(averages)) <= CERTIFIED and excess(averages) <= CERTIFIED * tangent.lower_bound:
            return self.solution(tangent, mixture)
        saved = (1 - share) * (self.spending(fast.averages) - self.spending(slow.averages))
        allowed = min(JOINING_COST * (self.spending(fast.averages) - saved), saved / 10)
        joined = join(self.link, ends, lambda own: (lateness(own), -lateness(own), excess(own) / allowed - 1))
        if not joined or abs(lateness(averages := joined.averages(self.link))) > CERTIFIED:
            delays = f"{fast.averages.delay:.6g} and {slow.averages.delay:.6g}"
            raise cannot_mix(f"this bound: the optima on either side of it (delays {delays})")
        return replace(self.solution(tangent, joined), excess=float(excess(averages)))


def _delivering_most(link: Link) -> Averages:
    """The averages of the policy that gets the most packets through in each slot, whatever the power."""
    dynamics = dynamics_of(link)
    future = np.zeros((*dynamics.start.shape, 1)) - dynamics.departures
    return chain_of(link).averages(
        dynamics.actions.behaviour_of_best(dynamics.actions.best_at_any_power(future, dynamics.blocked))
    )


def least_delay(link: Link) -> float:
    """With drops the delay is a ratio, so this is Dinkelbach's iteration.

    It ends on a certified least backlog, which shows that no policy has a queue below that delay times
    what enters it.
    """
    if link.overflow == "forbid":  # a packet can be sent in the slot in which it arrives
        return 1.0
    # The first step may refuse everything if it starts below the answer, so it starts from a real policy.
    delay = _delivering_most(link).delay
    for _ in range(MOST_STEPS):
        if delay == np.inf:  # a peak power bars every rate
            return delay
        best = Tradeoff(link, delay).least_backlog()
        if best.averages.delay >= delay * (1 - SLACK):
            return delay
        delay = best.averages.delay
    raise SolverError("the search for the least delay did not converge")


class LossTradeoff(Tradeoff):
    """Optima of power + lam * dropped: here the multiplier is the drop penalty, and waiting is free."""

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self._fixed, self._traded = Weights(power=1.0), Weights(dropped=1.0)
        # Unless a higher rate is riskier, sending all that is allowed leaves the fewest and newest packets.
        has_curves = dynamics_of(link).actions.has_curves
        self.least_loss = 0.0 if has_curves else _delivering_most(link).loss
        if has_curves:
            with suppress(SolverError):  # a loss too small to certify is as good as 0
                self.least_loss = self.least_backlog().averages.loss

    def rising(self, factor: float) -> Iterator[Optimum]:
        """From a penalty that is worth hardly any packet's energy, upwards."""
        penalty, optimum = dynamics_of(self.link).actions.price_range(1)[0] * factor, None
        while penalty <= limits.GREATEST_PRICE:
            yield (optimum := self.at(penalty, optimum))
            penalty *= factor

    def problem(self, optimum: Optimum) -> tuple[Link, float]:
        return self.link.replace(drop_penalty=optimum.lam), 0.0


@cached(Optimum, Weights, Pieces, Averages, Values, if_slow=True)
def best_at(link: Link, lam: float) -> Optimum:
    return Tradeoff(link).best(lam)
