"""Refusing a policy that would not see or act as it did in training.

Exact scoring asks a policy about raw observations, so a wrapper that stood between it and the link would make
the score that of another policy. Any wrapper that is not known to change nothing is left to `simulate`.
"""

from typing import Any

import numpy as np

from delaypower.common.errors import InputError, NeedsSampling
from delaypower.common.notices import note
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System
from delaypower.eval.probing import models
from delaypower.eval.probing.answers import logit_shape
from delaypower.eval.probing.normalisers import check_statistics
from delaypower.eval.probing.origins import origin_of
from delaypower.eval.wrapped.drivers import Driver
from delaypower.eval.wrapped.layers import active_wrappers

IN_ITS_ENV = "use simulate(model, env=model.get_env())"
IN_YOUR_ENV = "use simulate(model, env=env), with env wrapped as in training"
AS_A_FUNCTION = "pass `lambda seen: model.predict(seen, deterministic=True)[0]`"
ITS_OWN_ENV = "load it with the environment that it was trained in, as PPO.load(path, env) does"


def check_view(policy: Any, link: System) -> None:
    """Refuse a policy that does not see and act on the link directly."""
    origin, advice = origin_of(policy), _advice(policy)
    _check_spaces(policy, link, advice)
    if origin.wrappers:
        raise NeedsSampling(
            f"policy: it was trained behind {', '.join(dict.fromkeys(origin.wrappers))}, which may change "
            f"what it observes, its masks or what its actions do; {advice}"
        )
    if models.is_network(policy):
        raise NeedsSampling(
            "policy: a model's network does not show its VecNormalize or other wrappers; pass the model "
            f"itself or, if it takes raw observations, {AS_A_FUNCTION}"
        )
    if models.is_algorithm(policy):
        check_statistics(policy, advice)
        if origin.wrappers is None:
            _check_bare_model(policy, link)


def check_has_no_state(model: Any) -> None:
    if models.is_recurrent(model):
        raise NeedsSampling(f"policy: it keeps a hidden state, so it has no exact score; {_advice(model)}")


def check_fits_env(policy: Any, driver: Driver) -> None:
    """A model must get the spaces and the wrappers that it was trained with."""
    if (own_env := models.env_of(policy)) is driver.env:
        return
    trained, offered = origin_of(policy).wrappers, active_wrappers(driver.env)
    for name in ("observation_space", "action_space"):
        own, given = getattr(policy, name, None), getattr(driver, name)
        if own is None or own == given:
            continue
        finding = f"policy: its {name} is {own!s:.100}, but the environment's is {given!s:.100}"
        if own.shape != given.shape or logit_shape(own) != logit_shape(given):
            raise InputError(f"{finding}; wrap env as in training")
        if trained is None:
            raise InputError(f"{finding}. Wrap env as in training or, if it is another link, {ITS_OWN_ENV}")
    # A stored model records only that it had wrappers, so any will do for it.
    if trained and (lacking := set(trained) - set(offered)) and (own_env is not None or not offered):
        raise InputError(
            f"env: it lacks {', '.join(sorted(lacking))}, which the model was trained behind; wrap it as in "
            f"training or, if the model does not need that, {AS_A_FUNCTION}"
        )


def _advice(model: Any) -> str:
    return IN_YOUR_ENV if models.env_of(model) is None else IN_ITS_ENV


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


def _check_bare_model(model: Any, link: System) -> None:
    """Of its training, a zip keeps only the spaces and the last observations."""
    sharing, space = sharing_of(link), model.observation_space
    last = model._last_obs if model._last_original_obs is None else model._last_original_obs
    try:
        sharing.read(np.empty((0, sharing.width)) if last is None else last)
        is_raw = (space.low >= 0).all()
    except InputError:
        is_raw = False
    if not is_raw:
        raise NeedsSampling(f"policy: a wrapper changed its observations from {sharing.form}; {IN_YOUR_ENV}")
    seen = [space.high[own.start + 1] for own in sharing.columns]
    reached = [user.fading.high for user in sharing.users]
    if not np.allclose(seen, reached, rtol=1e-6, atol=0):
        raise NeedsSampling(
            f"policy: it observes gains up to {max(seen):g}, but the link's reach {max(reached):g}. Give its "
            f"own link. To try it on this one, {ITS_OWN_ENV}. If a wrapper changed the gains, {IN_YOUR_ENV}"
        )
    note(
        "The model has no environment, so it is given raw observations. If a wrapper changed its "
        f"observations, actions or masks, {IN_YOUR_ENV}."
    )
