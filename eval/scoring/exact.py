"""The exact score and shape of any policy."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from delaypower.baselines.policies.piecewise import Policy
from delaypower.baselines.policies.policy_files import AnyPolicy
from delaypower.baselines.replays.passes import Sender, score_on
from delaypower.baselines.results import Score
from delaypower.baselines.solving.comparators import why_unsolved
from delaypower.common.errors import NeedsSampling
from delaypower.envs.model.draws import replay_on
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link, LinkLike
from delaypower.envs.model.objective import Limit
from delaypower.envs.model.system import SystemLike
from delaypower.eval.probing.asking import Scheduler
from delaypower.eval.probing.memory import SAMPLE, check_memoryless
from delaypower.eval.probing.models import PolicyLike, owner
from delaypower.eval.probing.settling import settle, settle_link
from delaypower.eval.probing.switches import GRID
from delaypower.eval.scoring.scorers import note_idle_grid, scorer_for
from delaypower.eval.scoring.structures import Structure


def evaluate(
    policy: PolicyLike,
    link: SystemLike = None,
    *,
    lam: float | None = None,
    grid: int = GRID,
    sampled: bool = False,
    replay: ArrayLike | None = None,
    max_delay: Limit = None,
    max_loss: Limit = None,
    lag: int | None = None,
) -> Score:
    """A policy's long-run power, delay and loss, and its gap to the optimum, with no sampling noise.

    A gap of 0.02 means that the policy costs 2% more than the optimal one.

    Use `simulate` for a policy that has memory, or that was trained behind wrappers other than
    `VecNormalize`. Use it too for your own policy on a cell. `evaluate` refuses those.

    Args:
        policy: One of our policies; a model with Stable-Baselines3's `predict`, scored with its masks
            and normalisation; or a function or torch module from raw observations to actions or logits.
        link: A `Link` or `Cell`, a dict, a scenario name or a TOML path. By default, the one that the
            policy was made for or that a model's environment plays, and otherwise the paper's.
        lam: The price of one packet waiting one slot. Without it or a bound, the objective too is the
            policy's own, and otherwise `lam=0.05`.
        grid: At how many gains, in each state, a model or function is asked for its action. An action that
            it takes only between two neighbouring gains can be missed.
        sampled: Score a policy that draws its actions from its probabilities, in place of taking the
            likeliest. A function must then return `(n, actions)` probabilities.
        replay: Recorded linear gains, to use in place of the link's channel. The figures are then the exact
            means of one pass over them. The gap is to `hindsight`, the cost of a scheduler that knows them
            all.
        max_delay, max_loss: A bound, as for `solve`. The score then has a `violation` and a `bounded_gap`.
            Unless you give `lam`, `gap` uses the Lagrange multiplier of this bound.
        lag: The age of the reports, in slots, for a link with `powers` and a `replay`. The first `lag` gains
            serve only as reports. A link with `csi` needs it.

    Example:
        >>> score = dp.evaluate(lambda seen: np.digitize(seen[:, 1], [3, 6]), "paper", lam=0.05)
        >>> round(score.delay, 3), round(score.gap, 4)
        (2.907, 0.1166)
    """
    if replay is None and (cause := why_unsolved(settle_link(policy, link))):
        raise NeedsSampling(cause)  # before a bound's bracket is searched for
    goal = settle(policy, link, lam, max_delay, max_loss, replay is not None)
    link, lam = goal.system, goal.lam
    note_idle_grid(policy, grid, replay)
    if (recording := replay_on(link, replay, lag)) is None:
        return scorer_for(goal).exact(policy, grid, sampled)
    link = link.one_link()
    return score_on(_sender_for(policy, link, recording.reports, sampled), link, recording, lam)


def structure(policy: PolicyLike, link: LinkLike = None, *, lam: float | None = None) -> Structure:
    """Compare a policy's thresholds with the optimal ones. The arguments are as for `evaluate`.

    Example:
        >>> dp.structure(lambda seen: np.digitize(seen[:, 1], [3, 6]), "paper").monotone_in_gain
        True
    """
    shape = (
        scorer_for(settle(policy, settle_link(policy, link).one_link().check_solved(), lam))
        .appraise(policy)
        .shape
    )
    assert shape is not None
    return shape


def _sender_for(policy: Any, link: Link, gains: np.ndarray, sampled: bool) -> Sender:
    """The policy is asked at the recorded gains, which may lie off the link's own."""
    policy = owner(policy)
    if isinstance(policy, AnyPolicy):
        policy.check_fits(link)
    if isinstance(policy, Policy):
        return Sender.of(policy, link)
    dynamics, scheduler = dynamics_of(link), Scheduler(policy, link)
    certain = np.eye(dynamics.actions.count)

    def ask(state: np.ndarray, gain: np.ndarray) -> np.ndarray:
        return scheduler.sending(state, gain) if sampled else certain.take(scheduler.sent(state, gain), 0)

    # A recording may hold too few distinct gains to show memory, so the link's own are added.
    tried = np.concatenate([gains[:: 1 + len(gains) // SAMPLE], dynamics.fading.spread(SAMPLE)])
    check_memoryless(ask, link, not scheduler.is_trusted, np.unique(tried))
    return Sender(link, ask)
