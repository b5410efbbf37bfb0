"""Whether a model can be asked about raw observations, and whether it was made for this problem.

Exact scoring asks a policy directly, so a wrapper that stood between it and the link would make the
score that of another policy. Where the model has its environment, that is borrowed and played to find
out. Otherwise only the model's spaces and last observations can tell.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from delaypower.baselines.policies.policy_files import AnyPolicy
from delaypower.common.checks import DEFAULT_LAM, number
from delaypower.common.errors import InputError, NeedsSampling
from delaypower.common.generators import global_generators_kept
from delaypower.common.notices import note, warn
from delaypower.envs.model.link import PAPER_LINK, Link, LinkLike, as_link
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System, SystemLike, as_system
from delaypower.envs.scorable import Problem
from delaypower.eval.goals import Goal, goal_for
from delaypower.eval.probing import models
from delaypower.eval.probing.answers import logit_shape
from delaypower.eval.wrapped.borrowing import borrowed
from delaypower.eval.wrapped.drivers import Driver, driver_for
from delaypower.eval.wrapped.layers import active_wrappers

TRIAL_SLOTS = 1_200
HOLDING_BACK = (0.0, 1.0, 0.5, 0.0)  # the share of requests for 0 in each stretch, to reach all queues
IN_ITS_ENV = "use simulate(model, env=model.get_env())"
IN_YOUR_ENV = "use simulate(model, env=env), with env wrapped as in training"


def problem_for(policy: Any, link: SystemLike, lam: float | None) -> tuple[System, float]:
    """The link and multiplier to score at, with a warning if a default is not the policy's own.

    A cell's policy cannot play the paper's link, so its own cell is its default.
    """
    chosen, price = as_system(link), number("lam", DEFAULT_LAM if lam is None else lam)
    if link is None or lam is None:
        own_link, own_lam = _made_for(models.owner(policy))
        if link is None and own_link is not None and type(own_link) is not type(chosen):
            chosen = own_link
        if link is None and own_link not in (None, chosen):
            warn("the policy was made for another link, but none was given: using the paper's; pass link=")
        if lam is None and own_lam not in (None, price):
            warn(f"the policy was made for lam = {own_lam:g}, but none was given: using {price:g}; pass lam=")
    return chosen, price


def goal_of(policy: Any, link: SystemLike, lam: Any, max_delay: Any, max_loss: Any, replay: Any) -> Goal:
    """As `problem_for`, with any bound. With no objective given, those of a model's environment apply."""
    if all(each is None for each in (lam, max_delay, max_loss, replay)):
        for own in _played_by(models.env_of(models.owner(policy)))[:1]:
            if own.bounded:
                note(f"the model's environment has {own.bounded}, so it is scored under that")
                return goal_for(own.link if link is None else as_system(link), **own.bounded.keywords)
    if max_delay is None and max_loss is None:
        return Goal(*problem_for(policy, link, lam))
    if replay is not None:
        raise InputError("replay: a bound is scored against the model's optimum, so not on a recording")
    return goal_for(problem_for(policy, link, DEFAULT_LAM)[0], lam, max_delay=max_delay, max_loss=max_loss)


def link_for(policy: Any, link: LinkLike) -> Link:
    return as_link(problem_for(policy, link, DEFAULT_LAM)[0])


def _made_for(policy: Any) -> tuple[System | None, float | None]:
    if isinstance(policy, AnyPolicy):
        return policy.link, policy.lam
    if problems := _played_by(models.env_of(policy)):
        # Of a mix of links, the default is no surprise if it is among them.
        problem = next((each for each in problems if each.link == PAPER_LINK), problems[0])
        return problem.link, problem.lam if problem.has_lam else None
    origin = models.origin_of(policy)
    return origin.link, origin.lam


def _played_by(env: Any) -> list[Problem]:
    try:
        return [] if env is None else driver_for(env).problems()
    except InputError:
        return []


def check_has_no_state(model: Any) -> None:
    if models.is_recurrent(model):
        advice = IN_YOUR_ENV if models.env_of(model) is None else IN_ITS_ENV
        raise NeedsSampling(f"policy: it keeps a hidden state, so it has no exact score; {advice}")


def check_view(model: Any, link: System) -> None:
    """Refuse a model that does not see and act on the link directly, and say so if that is unknown."""
    env = models.env_of(model)
    advice = IN_YOUR_ENV if env is None else IN_ITS_ENV
    _check_spaces(model, link, advice)
    if models.is_network(model):
        warn(
            "a model's policy does not show its VecNormalize or other wrappers, so this score is wrong if "
            "it was trained behind any; pass the model itself"
        )
    if not models.is_algorithm(model):
        return
    check_statistics(model, advice)
    if env is None or not _agrees_with_its_env(model, env):
        _check_traces_of_wrappers(model, link, advice)


def check_statistics(model: Any, advice: str) -> None:
    if (normaliser := models.normaliser_of(model)) is not None:
        _check_statistics_saw_training(model, normaliser)
        return
    normalised = models.was_normalised(model)
    remedy = f"open it with load_policy(path, normalization=statistics), or {advice}"
    if normalised:
        raise NeedsSampling(f"policy: it was trained behind VecNormalize, but has no statistics; {remedy}")
    if normalised is None:
        note(f"The model does not show whether it was trained behind VecNormalize. If it was, {remedy}.")


def _check_statistics_saw_training(model: Any, normaliser: Any) -> None:
    """A zip holds no statistics, so loading it on a new `VecNormalize` gives it ones that are not its own."""
    remedy = (
        "load the saved ones with VecNormalize.load(statistics, env), or open the model with "
        "load_policy(path, normalization=statistics)"
    )
    for statistics in models.statistics_of(normaliser) if model.num_timesteps else ():
        seen, is_untouched = int(statistics.count), not statistics.mean.any() and (statistics.var == 1).all()
        if is_untouched and models.was_normalised(model) is not False:
            raise InputError(f"policy: it is trained, but its VecNormalize has seen nothing; {remedy}")
        # Statistics may have been set by hand, or frozen on purpose after a while.
        if 0 < seen < model.num_timesteps / 2 and (normaliser.training or seen <= model.n_envs):
            warn(
                f"the model has trained for {model.num_timesteps:,} steps, but its VecNormalize has seen "
                f"{seen:,}, so this score is wrong if it was trained behind other statistics; {remedy}"
            )


def _check_spaces(model: Any, link: System, advice: str) -> None:
    actions, seen = getattr(model, "action_space", None), getattr(model, "observation_space", None)
    sharing = sharing_of(link)
    buffers = [user.buffer for user in sharing.users]
    if actions is not None and (
        logit_shape(actions) != (*sharing.action_shape, sharing.actions) or np.any(actions.start)
    ):
        blocks = f" for each of {sharing.blocks} blocks" * (sharing.blocks > 1)
        cause = f"it acts in {actions}, but there are {sharing.actions} actions{blocks}"
    elif seen is not None and seen.shape != (sharing.width,):
        cause = f"it observes {seen!s:.80}, not {sharing.form}"
    elif seen is not None and (highs := [seen.high[own.start] for own in sharing.columns]) != buffers:
        cause = f"it observes queues up to {max(highs):g}, but the buffer is {', '.join(map(str, buffers))}"
    else:
        return
    raise NeedsSampling(f"policy: it does not fit this link: {cause}. Give its link or, if wrapped, {advice}")


def _agrees_with_its_env(model: Any, env: Any) -> bool:
    """Raises if wrappers change what the model sees or does. False if that cannot be found out."""
    wrappers, changed = active_wrappers(env, besides="VecNormalize"), None
    if _played_by(env):
        if not wrappers:
            return True
        # A wrapper may fail in any way.
        with suppress(Exception), global_generators_kept(0), borrowed(env) as exposed:
            changed = None if exposed else _what_differs(model, driver_for(env))
    names = ", ".join(dict.fromkeys(wrappers)) or type(env.unwrapped).__name__
    if changed:
        raise NeedsSampling(f"policy: its environment's wrappers ({names}) change {changed}; {IN_ITS_ENV}")
    if changed is None:
        warn(
            f"the model's environment ({names}) could not be checked, and this score is wrong if it changes "
            f"observations, actions or masks; to be sure, {IN_ITS_ENV}"
        )
    return changed is not None


def _what_differs(model: Any, driver: Driver) -> str:
    """Plays random requests, so that the answer does not depend on how far the model is trained.

    Each copy is held to the link that it plays at that moment.
    """
    rng, normaliser = np.random.default_rng(0), driver.env
    while normaliser is not None and not hasattr(type(normaliser), "normalize_obs"):
        normaliser = vars(normaliser).get("venv")
    if normaliser is not None:
        normaliser.training = False
    takes_masks, observations = models.Model(model, None).takes_masks, driver.reset(0)
    driver.take_slots()
    for share in np.repeat(HOLDING_BACK, TRIAL_SLOTS // len(HOLDING_BACK)):
        sharings, now = [sharing_of(each.link) for each in driver.problems()], driver.now()
        expected = np.vstack([sharing.observe(*own) for sharing, own in zip(sharings, now, strict=True)])
        expected = expected if normaliser is None else normaliser.normalize_obs(expected)
        if np.shape(observations) != expected.shape or not np.allclose(
            observations, expected, rtol=1e-6, atol=0
        ):
            return "what it observes"
        masks = (sharing.masks(*own) for sharing, own in zip(sharings, now, strict=True))
        if takes_masks and (driver.masks().astype(bool) != np.vstack(list(masks))).any():
            return "its action masks"
        requests = rng.integers(sharings[0].actions, size=(driver.copies, *sharings[0].action_shape))
        requests[rng.random(driver.copies) < share] = 0
        observations, starts = driver.step(requests)
        parts = (np.split(each, len(now)) for each in (requests, starts))
        for sharing, (state, gain), slots, asked, began in zip(
            sharings, now, driver.take_slots(), *parts, strict=True
        ):
            if not slots.action.size and began.all():
                # The slot went with the environment that was swapped out.
                continue
            if slots.action.shape[1] != 1:
                return "how many slots an action lasts"
            if (slots.action[:, 0] != sharing.clip(state, asked, gain)).any():
                return "what its actions do"
    return ""


def _check_traces_of_wrappers(model: Any, link: System, advice: str) -> None:
    sharing, origin, space = sharing_of(link), models.origin_of(model), model.observation_space
    last = model._last_obs if model._last_original_obs is None else model._last_original_obs
    try:
        sharing.read(np.empty((0, sharing.width)) if last is None else last)
        is_raw = (space.low >= 0).all()
    except InputError:
        is_raw = False
    if not is_raw:
        raise NeedsSampling(f"policy: a wrapper changed its observations from {sharing.form}; {advice}")
    seen = [space.high[own.start + 1] for own in sharing.columns]
    reached = [user.fading.high for user in sharing.users]
    if origin.wrappers:
        warn(
            f"the model was trained with {' and '.join(origin.wrappers)}, and this score is wrong if that "
            f"changes observations, actions or masks; {advice}"
        )
    elif origin.link is None and not np.allclose(seen, reached, rtol=1e-6, atol=0):
        warn(
            f"the model observes gains up to {max(seen):g}, but the link's reach "
            f"{max(reached):g}. Give its own link or, if a wrapper changed them, {advice}"
        )
    elif origin.wrappers is None and models.env_of(model) is None:
        note(
            "The model has no environment, so its link, lam and wrappers cannot be checked. If a wrapper "
            f"changed its observations, actions or masks, {advice}."
        )
