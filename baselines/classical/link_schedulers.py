"""The schedulers of the literature, each tuned on its exact cost for the link and multiplier."""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from delaypower.baselines.policies.piecewise import ThresholdPolicy, from_thresholds
from delaypower.baselines.solver.envelope import best_thresholds
from delaypower.baselines.solver.objectives import solve
from delaypower.baselines.solver.results import lagrangian
from delaypower.common.checks import DEFAULT_LAM, number
from delaypower.common.errors import InputError
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link, LinkLike, as_link

GRID_POINTS = 128
ZOOM_POINTS = 9
ZOOMS = 10
BASINS = 3


def send_at_once(link: Link, lam: float) -> ThresholdPolicy:
    return ThresholdPolicy(link, [], [link.max_rate], lam)


def channel_blind(link: Link, lam: float) -> ThresholdPolicy:
    """A queue that ignores the gain is independent of it, so every slot is priced at the mean 1/gain."""
    dynamics = dynamics_of(link)
    gain = float(np.clip(1 / dynamics.fading.mean_inverse, dynamics.fading.low, dynamics.fading.high))
    flat = link.replace(channel={"kind": "discrete", "gains": [gain], "probs": [1.0]})
    rates = solve(flat, lam=lam).policy.act(dynamics.queues, np.full(link.buffer + 1, gain))
    return ThresholdPolicy(link, [], rates[:, None], lam)


def single_threshold(link: Link, lam: float) -> ThresholdPolicy:
    """All that is allowed above one gain, and nothing below it."""
    fading = dynamics_of(link).fading

    def policy(gain: float) -> ThresholdPolicy:
        return ThresholdPolicy(link, fading.settle(np.array([gain])), [0, link.max_rate], lam)

    gains = fading.spread(GRID_POINTS)
    gains = np.unique(gains[np.linspace(0, len(gains) - 1, 4 * GRID_POINTS).astype(int)])
    return _tune(policy, np.append(fading.low / 2, gains), link, lam)


def drift_plus_penalty(link: Link, lam: float) -> ThresholdPolicy:
    """The feasible rate that minimises weight * energy / gain - queue * rate."""
    dynamics = dynamics_of(link)
    drift = np.where(dynamics.allowed, -np.outer(dynamics.queues, dynamics.rates), np.inf)
    unit = np.repeat(best_thresholds(dynamics.energy, drift)[:, None], dynamics.fading.bands, axis=1)
    # Thresholds grow in proportion to the weight, so outside this range nothing changes.
    moving = unit[(unit > 0) & np.isfinite(unit)]
    least = dynamics.fading.low / moving.max(initial=1.0) / 2
    most = dynamics.fading.high / moving.min(initial=1.0) * 2
    weights = np.geomspace(least, most, GRID_POINTS * (1 if dynamics.fading.atoms is None else 4))
    return _tune(lambda weight: from_thresholds(link, unit * weight, lam), weights, link, lam)


def _tune(
    policy: Callable[[float], ThresholdPolicy], grid: np.ndarray, link: Link, lam: float
) -> ThresholdPolicy:
    """Zoom in on the grid's best basins. With atoms the cost is a staircase, which defeats Brent's method."""

    @cache
    def cost(parameter: float) -> float:
        return lagrangian(link, policy(parameter).averages(link), lam)

    def zoom(points: np.ndarray, best: int) -> float:
        for _ in range(ZOOMS):
            points = np.linspace(
                points[max(best - 1, 0)], points[min(best + 1, len(points) - 1)], ZOOM_POINTS
            )
            best = int(np.argmin([cost(point) for point in points]))
        return float(points[best])

    costs = np.array([np.inf, *map(cost, grid), np.inf])
    basins = np.flatnonzero((costs[1:-1] < costs[:-2]) & (costs[1:-1] <= costs[2:]))
    basins = basins[np.argsort(costs[1:-1][basins])[:BASINS]]
    return policy(min([grid[basins[0]], *(zoom(grid, int(basin)) for basin in basins)], key=cost))


CLASSICAL = {
    "send-at-once": send_at_once,
    "channel-blind": channel_blind,
    "single-threshold": single_threshold,
    "drift-plus-penalty": drift_plus_penalty,
}


def classical_scheduler(name: str, link: LinkLike = None, *, lam: float = DEFAULT_LAM) -> ThresholdPolicy:
    """The best "send-at-once", "channel-blind", "single-threshold" or "drift-plus-penalty" scheduler."""
    if name not in CLASSICAL:
        raise InputError(f"name: must be one of {', '.join(CLASSICAL)}, not {name!r}")
    return _tuned(name, as_link(link), number("lam", lam))


@lru_cache(maxsize=64)
def _tuned(name: str, link: Link, lam: float) -> ThresholdPolicy:
    return CLASSICAL[name](link, lam)
