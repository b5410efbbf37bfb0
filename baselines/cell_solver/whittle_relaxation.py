"""Whittle's relaxation of a restless bandit: the blocks need only suffice on average, and each has a price.

Each is then a link with that price, the Lagrange multiplier, as extra circuit power. Their optima, less the
price, bound every policy's cost from below, for a cell of any size. The best price makes them ask for just
the blocks that there are.

See Avrachenkov, Borkar and Shah, "Lagrangian Index Policy for Restless Bandits with Average Reward",
arXiv:2412.12641.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cache, lru_cache

from delaypower.baselines.link_solver.action_values import ActionValues
from delaypower.common.progress import reporting
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.system import System


@dataclass(frozen=True)
class WhittleRelaxation:
    bound: float
    price: float
    users: list[ActionValues]


@lru_cache(maxsize=4)
def whittle_relaxation(cell: System, lam: float) -> WhittleRelaxation:
    from scipy.optimize import brentq

    everyone = list(zip(cell.users, cell.weights, strict=True))
    alike = Counter(everyone)

    def at(price: float) -> dict[tuple[Link, float], ActionValues]:
        optima: dict[tuple[Link, float], ActionValues] = {}
        for link, weight in alike:
            report(len(optima) / len(alike) or None, f"Bounding the cell, at a price of {price:.4g}")
            optima[link, weight] = ActionValues(
                link.replace(circuit_power=link.circuit_power + price), lam * weight
            )
        return optima

    @cache
    def overbooking(price: float) -> float:
        return sum(alike[user] * optimum.averages.blocks for user, optimum in at(price).items()) - cell.blocks

    with reporting() as report:
        price, high = 0.0, min(dynamics_of(link).packet_price for link, _ in alike)
        if overbooking(price) > 1e-12:
            while overbooking(high) > 0:
                price, high = high, 4 * high
            price = brentq(overbooking, price, high, xtol=1e-9 * high)
        optima = at(price)
    users = [optima[user] for user in everyone]
    return WhittleRelaxation(
        sum(each.solution.lower_bound for each in users) - price * cell.blocks, price, users
    )
