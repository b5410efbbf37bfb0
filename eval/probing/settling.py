"""The one place that settles which problem a policy is scored on.

What the caller gives comes first, then what the policy was made for, and last the paper's link at the default
`lam`. The link and the objective are settled apart: giving one leaves the other the policy's own.
"""

from typing import Any

from delaypower.common.checks import number
from delaypower.common.errors import InputError
from delaypower.envs.model.objective import Limit, bound_text
from delaypower.envs.model.system import System, SystemLike, as_system
from delaypower.eval.goals import Goal, goal_for
from delaypower.eval.probing.origins import Origin, origin_in, origin_of
from delaypower.eval.wrapped.drivers import Driver


def settle_link(policy: Any, link: SystemLike) -> System:
    return _system(origin_of(policy), link) if link is None else as_system(link)


def settle(
    policy: Any,
    link: SystemLike = None,
    lam: float | None = None,
    max_delay: Limit = None,
    max_loss: Limit = None,
    replays: bool = False,
) -> Goal:
    """`replays` says that the score is on a recording, where the prices of its own bounds stand for them."""
    origin = origin_of(policy)
    system = _system(origin, link)
    if max_delay is not None or max_loss is not None:
        if replays:
            raise InputError("replay: a bound is scored against the model's optimum, so not on a recording")
        return goal_for(system, lam, max_delay=max_delay, max_loss=max_loss)
    if lam is not None:
        return goal_for(system, lam)
    _check_known(origin, "lam")
    if not origin.bounds:
        return goal_for(system, origin.lam)
    try:
        goal = goal_for(system, **origin.bounds)
    except InputError as error:
        own = bound_text(**origin.bounds)
        raise InputError(f"{error}. The policy was made for {own}; give lam or another bound") from None
    return Goal(goal.system, goal.lam) if replays else goal


def settle_in(
    driver: Driver, link: SystemLike, lam: float | None, max_delay: Limit, max_loss: Limit, replay: Any
) -> Goal:
    """The problem of an environment that is played. What the caller gives must agree with it."""
    played, origin = driver.problem(), origin_in(driver)
    if max_delay is None and max_loss is None:
        max_delay, max_loss = map(origin.bounds.get, ("max_delay", "max_loss"))
    is_bounded, system = max_delay is not None or max_loss is not None, _system(origin, link)
    if lam is None and not is_bounded:
        _check_known(origin, "lam")
        lam = played.lam
    differing = {
        "link": (played.bounded.charged(system) if played.bounded else system) != played.link,
        "lam": played.has_lam and not is_bounded and number("lam", lam) != played.lam,
        "replay": replay is not None,
    }
    for name in filter(differing.get, differing):
        raise InputError(f"{name}: with env, it is the environment's own; give it to gym.make instead")
    return settle(None, system, lam, max_delay, max_loss, played.replays)


def _system(origin: Origin, link: SystemLike) -> System:
    if link is None:
        _check_known(origin, "link")
    return as_system(origin.link if link is None else link)


def _check_known(origin: Origin, name: str) -> None:
    if name in origin.doubts:
        raise InputError(f"{name}: {origin.doubts[name]}")
