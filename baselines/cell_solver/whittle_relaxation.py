"""Whittle's relaxation of a restless bandit: the blocks need only suffice on average, and each has a price.

Each is then a link with that price, the Lagrange multiplier, as extra circuit power. Their optima, less the
price, bound every policy's cost from below, for a cell of any size. The best price makes them ask for just
the blocks that there are.

See Avrachenkov, Borkar and Shah, "Lagrangian Index Policy for Restless Bandits with Average Reward",
arXiv:2412.12641.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

from delaypower.baselines.link_solver.action_values import ActionValues
from delaypower.baselines.policies.caching import cached
from delaypower.common.progress import reporting
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.system import System


@dataclass(frozen=True)
class WhittleRelaxation:
    bound: float
    price: float
    users: list[ActionValues]


def with_fee(link: Link, fee: float) -> Link:
    return link.replace(circuit_power=link.circuit_power + fee) if fee else link


@cached(if_slow=True)
def clearing_fee(
    cell: System, lam: float, alone: Callable[[Link, float], Any], tolerance: float = 1e-15
) -> float:
    """At which the users ask for just the blocks that there are. `alone` gives a user's `averages`."""
    from scipy.optimize import brentq

    alike = Counter(zip(cell.users, cell.weights, strict=True))

    @cache
    def overbooking(fee: float) -> float:
        asked: list[float] = []
        for (link, weight), count in alike.items():
            report(len(asked) / len(alike) or None, f"Bounding the cell, at a price of {fee:.4g}")
            asked.append(count * alone(with_fee(link, fee), lam * weight).averages.blocks)
        return sum(asked) - cell.blocks

    with reporting() as report:
        low, high = 0.0, min(dynamics_of(link).packet_price for link, _ in alike)
        if overbooking(low) <= 1e-12:
            return low
        while overbooking(high) > 0:
            low, high = high, 4 * high
        return brentq(overbooking, low, high, xtol=1e-9 * high, rtol=tolerance)


@lru_cache(maxsize=4)
def whittle_relaxation(cell: System, lam: float) -> WhittleRelaxation:
    price, everyone = clearing_fee(cell, lam, ActionValues), list(zip(cell.users, cell.weights, strict=True))
    optima = {user: ActionValues(with_fee(user[0], price), lam * user[1]) for user in dict.fromkeys(everyone)}
    users = [optima[user] for user in everyone]
    return WhittleRelaxation(
        sum(each.solution.lower_bound for each in users) - price * cell.blocks, price, users
    )
