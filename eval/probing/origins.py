"""What a policy was made for: its link, its objective, and the wrappers that it was trained behind."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

from delaypower.baselines.policies.policy_files import AnyPolicy
from delaypower.common.errors import InputError
from delaypower.envs.model.system import System
from delaypower.envs.scorable import FIXED_KEYS
from delaypower.eval.probing import models
from delaypower.eval.wrapped.drivers import Driver, driver_for
from delaypower.eval.wrapped.layers import active_wrappers

ASSIGNED = "was assigned to a wrapper, where it has no effect"


@dataclass(frozen=True)
class Origin:
    """None stands for what is not recorded.

    Attributes:
        bounds: As keywords. They take the place of `lam`.
        wrappers: The names of those that may have changed what the policy saw or did.
        doubts: By "link" or "lam", why the policy's own cannot be told, so that the caller must give it.
    """

    link: System | None = None
    lam: float | None = None
    bounds: dict[str, Any] = field(default_factory=dict)
    wrappers: tuple[str, ...] | None = None
    doubts: dict[str, str] = field(default_factory=dict)


# With the environment that the model had then. An attribute would be pickled into the model's next zip.
_RECORDED: WeakKeyDictionary[Any, tuple[Origin, Any]] = WeakKeyDictionary()


def record_origin(policy: Any, origin: Origin) -> None:
    """For a model or function out of a run or a file. It holds until the model gets another environment."""
    with suppress(TypeError):  # not every object can be a weak key
        _RECORDED[policy] = origin, models.env_of(policy)


def origin_of(policy: Any) -> Origin:
    policy = models.owner(policy)
    if isinstance(policy, AnyPolicy):
        return Origin(policy.link, policy.lam, dict(policy.bounds), ())
    env = models.env_of(policy)
    origin = Origin()
    if env is not None:
        with suppress(InputError):  # none of ours may be beneath its wrappers
            origin = origin_in(driver_for(env))
    with suppress(TypeError, KeyError):
        recorded, recorded_env = _RECORDED[policy]
        origin = recorded if recorded_env is env else origin
    if env is None:
        return origin
    return replace(origin, wrappers=tuple(active_wrappers(env, besides="VecNormalize")))


def origin_in(driver: Driver) -> Origin:
    """The problem that an environment plays."""
    first, *others = driver.problems()
    doubts = {}
    for key in driver.assigned_to_wrappers(FIXED_KEYS):
        doubts["link"] = f"{key} {ASSIGNED}; make a new environment, or give the link to score on"
    if any(each != first.link for each in driver.assigned("link")):
        doubts["link"] = f"it {ASSIGNED}; make a new environment, or give the link to score on"
    if any(each.link != first.link for each in others):
        doubts["link"] = "the environment's copies play several; give the one to score on"
    if not first.bounded and any(each != first.lam for each in driver.assigned("lam")):
        doubts["lam"] = (
            f"it {ASSIGNED}, and the environment still has {first.lam:g}. Give lam={first.lam:g} to score "
            'that. To change it, assign env.unwrapped.lam, or call env_method("set_wrapper_attr", "lam", '
            "value) on a VecEnv"
        )
    if any(each.bounded != first.bounded or (each.lam != first.lam and not each.bounded) for each in others):
        doubts["lam"] = "the environment's copies differ in it or in their bounds; give the one to score at"
    if not first.has_lam:
        doubts["lam"] = "an environment with a reward vector has none; give it"
    if not first.bounded:
        return Origin(first.link, first.lam, doubts=doubts)
    link = first.link
    if first.bounded.frees_drops:  # its penalties of 0 must not pass for prices under another objective
        link = link.with_users([user.replace(drop_penalty=None) for user in link.users])
    return Origin(link, None, first.bounded.keywords, doubts=doubts)
