"""Tuning a link's classical scheduler under a bound, where the best multiplier is not the optimum's."""

from collections.abc import Callable
from functools import cache
from typing import Any

from delaypower.baselines.classical.by_name import classical_scheduler
from delaypower.envs.model.link import Link
from delaypower.eval.goals import Bound

STEPS = (4.0, 2.0, 2**0.5, 2**0.25)  # factors by which a pattern search moves the multiplier
MOST_MOVES = 6


def tuned_within(name: str, link: Link, bound: Bound, bounded_gap: Callable[[Any], float]) -> Any:
    def policy(factor: float) -> Any:
        price = factor * bound.optimum.multipliers[0]
        if bound.name == "max_delay":
            return classical_scheduler(name, link, lam=price)
        return classical_scheduler(name, link.replace(drop_penalty=price), lam=0.0)

    best, gap_at = 1.0, cache(lambda factor: bounded_gap(policy(factor)))
    for step in STEPS:
        for _ in range(MOST_MOVES):
            last, best = best, min((best, best * step, best / step), key=gap_at)
            if best == last:
                break
    return policy(best)
