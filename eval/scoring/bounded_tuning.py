"""Tuning a link's classical scheduler under bounds, where the best multipliers are not the optimum's."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from delaypower.baselines.classical.by_name import classical_scheduler
from delaypower.envs.model.link import Link
from delaypower.eval.goals import Bounded

STEPS = (2, 1, 0.5, 0.25)  # the powers of 2 by which a pattern search moves a multiplier
MOST_MOVES = 6


def tuned_within(name: str, link: Link, bound: Bounded, bounded_gap: Callable[[Any], float]) -> Any:
    def policy(doublings: tuple[float, ...]) -> Any:
        prices = dict(zip(bound.prices, np.exp2(doublings) * bound.optimum.multipliers, strict=True))
        priced = link.replace(drop_penalty=prices["max_loss"]) if "max_loss" in prices else link
        return classical_scheduler(name, priced, lam=prices.get("max_delay", 0.0))

    axes = np.eye(len(bound.prices))
    best, gap_at = (0.0,) * len(axes), cache(lambda doublings: bounded_gap(policy(doublings)))
    for step in STEPS:
        for _ in range(MOST_MOVES):
            last, best = best, min(best, *map(tuple, best + step * np.vstack([axes, -axes])), key=gap_at)
            if best == last:
                break
    return policy(best)
