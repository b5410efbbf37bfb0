"""The exact score of any policy."""

from typing import Any

from delaypower.baselines.chains.averages import Behaviour
from delaypower.baselines.chains.chain import chain_of
from delaypower.baselines.policies.piecewise import Policy
from delaypower.baselines.probing.asking import Scheduler
from delaypower.baselines.probing.quadrature import integrate
from delaypower.baselines.probing.switches import GRID, as_policy
from delaypower.baselines.probing.vetting import problem_for
from delaypower.baselines.scoring.yardstick import optimum_of
from delaypower.baselines.solver.results import Score, figures, lagrangian
from delaypower.envs.model.link import Link, LinkLike


def evaluate(
    policy: Any, link: LinkLike = None, *, lam: float | None = None, grid: int = GRID, sampled: bool = False
) -> Score:
    """A policy's long-run figures and its gap to the optimum, with no sampling noise.

    A policy with memory, or behind wrappers other than `VecNormalize`, is refused: `simulate` takes it.

    Args:
        policy: One of our policies; a model with Stable-Baselines3's `predict`, scored with its masks
            and normalisation; or a function or torch module from raw observations to actions or logits.
        link: A `Link`, a dict, a scenario name or a TOML path. The paper's link by default.
        lam: The multiplier in the reward, 0.05 by default.
        grid: How many gains a model or function is asked about in each state, before
            bisection. A piece narrower than one cell can be missed.
        sampled: Score the policy that draws from its probabilities, in place of taking the likeliest
            action. A function then returns `(n, rates)` probabilities.
    """
    link, lam = problem_for(policy, link, lam)
    return score_of(behaviour_of(policy, link, grid, sampled), link, lam)


def behaviour_of(policy: Any, link: Link, grid: int, sampled: bool) -> Behaviour:
    if sampled and not isinstance(policy, Policy):
        return integrate(Scheduler(policy, link), link, grid).behaviour
    return as_policy(policy, link, grid).behaviour(link)


def score_of(behaviour: Behaviour, link: Link, lam: float) -> Score:
    averages = chain_of(link).averages(behaviour)
    gap = lagrangian(link, averages, lam) / optimum_of(link, lam).lagrangian - 1
    return Score(*figures(link, averages, lam), gap)
