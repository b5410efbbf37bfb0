"""All that exact scoring says of one policy, from asking it once."""

from dataclasses import dataclass
from typing import Any

from delaypower.baselines.policies.piecewise import Policy
from delaypower.baselines.probing.asking import Scheduler
from delaypower.baselines.probing.quadrature import integrate
from delaypower.baselines.probing.switches import as_policy
from delaypower.baselines.probing.vetting import problem_for
from delaypower.baselines.scoring.exact import score_of
from delaypower.baselines.scoring.structures import Structure, structure_of
from delaypower.baselines.solver.results import Score
from delaypower.envs.model.link import Link, LinkLike, as_link


@dataclass(frozen=True)
class Appraisal:
    """`sampled` is the score of a network that draws from its probabilities, if it has any."""

    policy: Policy
    score: Score
    shape: Structure
    sampled: Score | None


def appraise(policy: Any, link: Link, lam: float) -> Appraisal:
    asked = policy if isinstance(policy, Policy) else Scheduler(policy, link)
    probed = as_policy(asked, link, lam=lam)
    drawn = integrate(asked, link) if isinstance(asked, Scheduler) and asked.has_probabilities else None
    return Appraisal(
        probed,
        score_of(probed.behaviour(link), link, lam),
        structure_of(probed, link, lam, drawn),
        None if drawn is None else score_of(drawn.behaviour, link, lam),
    )


def structure(policy: Any, link: LinkLike = None, *, lam: float | None = None) -> Structure:
    """Compare the shape of anything that `evaluate` takes with the optimum's."""
    system, lam = problem_for(policy, link, lam)
    return appraise(policy, as_link(system), lam).shape
