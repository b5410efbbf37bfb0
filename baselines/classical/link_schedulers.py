"""The schedulers of the literature, each tuned on its exact cost at `lam`, or on a given `cost`.

Link adaptation, after that of cellular schedulers, aims at throughput and knows nothing of that cost. It
keeps to one power level, the best for the cost.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from delaypower.baselines.link_solver.policy_iteration import PolicyIteration
from delaypower.baselines.link_solver.tradeoff import Tradeoff
from delaypower.baselines.policies.bins import Bins
from delaypower.baselines.policies.piecewise import ThresholdPolicy, from_pieces, rows_for
from delaypower.baselines.results import lagrangian
from delaypower.envs.actions.error_curves import AT_THE_NEED
from delaypower.envs.actions.failures import mean_over_failures
from delaypower.envs.actions.inversion import best_thresholds
from delaypower.envs.actions.pieces import Pieces
from delaypower.envs.actions.table import Behaviour
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link

GRID_POINTS = 128
ZOOM_POINTS = 9
ZOOMS = 10
BASINS = 3

Cost = Callable[[ThresholdPolicy], float]
TARGET_BLER = 0.1
MOST_OFFSET_DB = 30.0


def cost_at(link: Link, lam: float) -> Cost:
    return lambda policy: lagrangian(link, policy.averages(link), lam)


def send_at_once(link: Link, lam: float, cost: Cost | None = None) -> ThresholdPolicy:
    return ThresholdPolicy(link, [], [link.max_rate], lam)


def channel_blind(link: Link, lam: float) -> ThresholdPolicy:
    """A queue that ignores the gain is independent of it, so a slot is priced at the mean 1/gain.

    A peak power still clips by the gain, so there is one such mean for each highest allowed rate.
    On a Markov channel, the tuning then takes those clippings as independent.
    """
    dynamics, bins = dynamics_of(link), Bins(link, 1)
    shares = bins.mass * dynamics.fading.stationary[bins.band]
    mass, inverse = (np.bincount(bins.cap, weights) for weights in (shares, shares * bins.inverse))
    gains = Bins.gain_of(inverse[mass > 0] / mass[mass > 0], link)
    flat = link.replace(channel={"kind": "discrete", "gains": gains, "probs": mass[mass > 0] / mass.sum()})
    requests = Tradeoff(flat, iteration=_BlindIteration(flat)).best(lam).pieces.actions[:, 0]
    return ThresholdPolicy(link, [], requests[rows_for(link, flat)], lam, by_state=True)


class _BlindIteration(PolicyIteration):
    """The best of the policies that make one request in each state, whatever the gain."""

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        always = [ThresholdPolicy(link, [], [rate]).behaviour(link) for rate in self._dynamics.rates]
        self._always = Behaviour(*map(np.array, zip(*always, strict=True)))

    def _greedy(self, future: np.ndarray, power_weight: float) -> tuple[Pieces, Behaviour]:
        costs = self._always.power + (self._always.leave * future).sum(axis=3)
        request = (costs + self._dynamics.blocked.transpose(2, 0, 1)[: len(costs)]).argmin(axis=0)
        behaviour = Behaviour(*(each[request[:, 0], self._states.all] for each in self._always))
        return Pieces(np.empty((*request.shape, 0)), request[..., None]), behaviour


def single_threshold(link: Link, lam: float, cost: Cost | None = None) -> ThresholdPolicy:
    """All that is allowed above one gain, and nothing below it."""
    fading = dynamics_of(link).fading

    def policy(gain: float) -> ThresholdPolicy:
        return ThresholdPolicy(link, fading.settle(np.array([gain])), [0, link.max_rate], lam)

    gains = np.maximum(fading.spread(GRID_POINTS), fading.low)
    gains = np.unique(gains[np.linspace(0, len(gains) - 1, 4 * GRID_POINTS).astype(int)])
    return _tune(policy, np.append(fading.low / 2, gains), cost or cost_at(link, lam))


def drift_plus_penalty(
    link: Link, lam: float, wake_at: int | None = None, cost: Cost | None = None
) -> ThresholdPolicy:
    """Lyapunov optimisation: the feasible action that minimises weight * power - queue * packets delivered.

    See "A Simple Convergence Time Analysis of Drift-Plus-Penalty", arXiv:1412.0791.
    """
    dynamics, policy = dynamics_of(link), partial(_least_drift, link, lam, wake_at)
    actions, fading = dynamics.actions, dynamics.fading
    if link.powers:  # past the last of these weights, no action is worth its power
        points = GRID_POINTS // (4 if fading.atoms is None else 1)
        most = dynamics.states.longest * link.max_rate
        weights = np.geomspace(0.01 / actions.fixed.max(), most / actions.fixed[1], points)
        # At a limit the cost has a kink, and so needs the finer search.
        return (
            _tune(policy, weights, cost) if cost else _tune(policy, weights, cost_at(link, lam), ZOOMS // 3)
        )
    drift = mean_over_failures(-np.outer(dynamics.states.queue, dynamics.rates), link.error_rate)
    unit = best_thresholds(np.array(link.energy), drift + dynamics.blocked[:, 0, dynamics.rates])
    # Thresholds grow at least in proportion to the weight, so outside this range nothing changes.
    moving = unit[(unit > 0) & np.isfinite(unit)]
    least, most = fading.low / moving.max(initial=1.0) / 2, fading.high / moving.min(initial=1.0) * 2
    least /= 1 + link.circuit_power * fading.low / np.diff(np.unique(actions.energy)).min()
    weights = np.geomspace(least, most, GRID_POINTS * (1 if fading.atoms is None else 4))
    return _tune(policy, weights, cost or cost_at(link, lam))


def _least_drift(link: Link, lam: float, wake_at: int | None, weight: float) -> ThresholdPolicy:
    """With `wake_at`, it sleeps from when its queue is empty until it holds so many packets."""
    dynamics = dynamics_of(link)
    states = dynamics.states
    drift = -np.outer(states.queue, dynamics.departures) / weight
    if wake_at:
        drift[:, -1] -= states.queue < np.where(states.mode > 0, wake_at, 1)
    future = np.repeat(drift[:, None], dynamics.fading.bands, axis=1)
    return from_pieces(link, dynamics.actions.best(future, dynamics.blocked), lam)


def n_policy(link: Link, lam: float, cost: Cost | None = None) -> ThresholdPolicy:
    """Queueing theory's N-policy: sleep when the queue is empty, and wake when it holds N packets.

    Awake, it acts as `drift_plus_penalty`. The weight is tuned for each N that a bisection tries.
    """
    tuned = cache(partial(drift_plus_penalty, link, lam, cost=cost))
    least = cache(lambda wake_at: (cost or cost_at(link, lam))(tuned(wake_at)))
    low, high = 1, dynamics_of(link).states.longest
    while low < high:
        middle = int((low * high) ** 0.5)
        low, high = (low, middle) if least(middle) <= least(middle + 1) else (middle + 1, high)
    return tuned(low)


def _tune(
    policy: Callable[[float], ThresholdPolicy], grid: np.ndarray, cost_of: Cost, zooms: int = ZOOMS
) -> ThresholdPolicy:
    """Zoom in on the grid's best basins. With atoms the cost is a staircase, which defeats Brent's method."""

    @cache
    def cost(parameter: float) -> float:
        return cost_of(policy(parameter))

    def zoom(points: np.ndarray, best: int) -> float:
        for _ in range(zooms):
            points = np.linspace(
                points[max(best - 1, 0)], points[min(best + 1, len(points) - 1)], ZOOM_POINTS
            )
            best = int(np.argmin([cost(point) for point in points]))
        return float(points[best])

    costs = np.array([np.inf, *map(cost, grid), np.inf])
    basins = np.flatnonzero((costs[1:-1] < costs[:-2]) & (costs[1:-1] <= costs[2:]))
    basins = basins[np.argsort(costs[1:-1][basins])[:BASINS]]
    return policy(min([grid[basins[0]], *(zoom(grid, int(basin)) for basin in basins)], key=cost))


def illa(link: Link, lam: float, cost: Cost | None = None) -> ThresholdPolicy:
    """Inner-loop link adaptation: the highest rate whose need the report meets.

    If it meets none, the link stays silent, whereas Sionna's sends at the lowest rate.
    """
    policies = [adapted(link, level, 0.0, lam) for level in range(len(link.powers or ()))]
    return min(policies, key=cost or cost_at(link, lam))


def olla(link: Link, lam: float, cost: Cost | None = None) -> ThresholdPolicy:
    """Outer-loop link adaptation: the same, with the report lowered until one block in ten fails.

    That is Sionna's default target; srsRAN's is one in a hundred. They move the offset after each
    acknowledgement, whereas this one is fixed where the target is met.
    """
    levels = range(len(link.powers or ()))
    policies = [adapted(link, level, settled_offset(link, level), lam) for level in levels]
    return min(policies, key=cost or cost_at(link, lam))


def adapted(link: Link, level: int, offset_db: float, lam: float | None = None) -> ThresholdPolicy:
    assert link.powers
    edges = np.array(link.energy[1:]) / link.powers[level] * 10 ** (offset_db / 10) * AT_THE_NEED
    actions = [0, *(level * link.max_rate + rate for rate in range(1, link.max_rate + 1))]
    return ThresholdPolicy(link, dynamics_of(link).fading.settle(edges), actions, lam)


def settled_offset(link: Link, level: int) -> float:
    """Where the outer loop comes to rest. If no offset gives its target, it runs to an end of its range."""
    from scipy.optimize import brentq

    def excess(offset_db: float) -> float:
        return adapted(link, level, offset_db).averages(link).bler - TARGET_BLER

    if excess(-MOST_OFFSET_DB) <= 0 or excess(MOST_OFFSET_DB) > 0:
        return math.copysign(MOST_OFFSET_DB, excess(-MOST_OFFSET_DB))
    return brentq(excess, -MOST_OFFSET_DB, MOST_OFFSET_DB, xtol=1e-6)


FOR_POWER_LEVELS: dict[str, Callable[..., ThresholdPolicy]] = {
    "illa": illa,
    "olla": olla,
    "drift-plus-penalty": drift_plus_penalty,
}
FOR_LINKS: dict[str, Callable[..., ThresholdPolicy]] = {
    "send-at-once": send_at_once,
    "channel-blind": channel_blind,
    "single-threshold": single_threshold,
    "drift-plus-penalty": drift_plus_penalty,
}
FOR_SLEEP: dict[str, Callable[..., ThresholdPolicy]] = {"n-policy": n_policy}
