"""The exact score of any policy."""

import warnings
from functools import lru_cache
from typing import Any

from delaypower.baselines.policies import Policy
from delaypower.baselines.probing import GRID, as_policy
from delaypower.baselines.results import Score, Solution, figures, lagrangian
from delaypower.baselines.solver import solve
from delaypower.envs.checks import DEFAULT_LAM, number
from delaypower.envs.errors import InputError
from delaypower.envs.link import Link, LinkLike, as_link


@lru_cache(maxsize=16)
def optimum_of(link: Link, lam: float) -> Solution:
    optimum = solve(link, lam=lam)
    if optimum.lagrangian == 0:
        raise InputError("lam: at 0, with no drop_penalty, never sending costs nothing, so no gap is defined")
    return optimum


def evaluate(policy: Any, link: LinkLike = None, *, lam: float = DEFAULT_LAM, grid: int = GRID) -> Score:
    """A policy's long-run figures and its gap to the optimum, with no sampling noise.

    Args:
        policy: One of our policies, a model with Stable-Baselines3's `predict` (scored on its
            deterministic actions, with its masks and normalisation), or a function from an (n, 2)
            array of observations to n actions.
        link: A `Link`, a dict, a scenario name or a TOML path.
        lam: The multiplier in the reward.
        grid: How many gains a model or function is asked about at each queue length, before
            bisection. A piece narrower than one cell can be missed.
    """
    is_default, link, lam = link is None, as_link(link), number("lam", lam)
    averages = as_policy(policy, link, grid).averages(link)
    if is_default and isinstance(policy, Policy) and policy.link != link:
        warnings.warn(
            "the policy was made for another link, but none was given: using the paper's", stacklevel=2
        )
    gap = lagrangian(link, averages, lam) / optimum_of(link, lam).lagrangian - 1
    return Score(*figures(link, averages, lam), gap)
