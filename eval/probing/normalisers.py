"""A model's `VecNormalize`: its statistics must be the ones that it was trained behind, and applied once."""

from typing import Any

import numpy as np

from delaypower.common.errors import InputError, NeedsSampling
from delaypower.common.notices import note
from delaypower.envs.model.sharing import sharing_of
from delaypower.eval.probing import models
from delaypower.eval.wrapped.drivers import Driver
from delaypower.eval.wrapped.layers import layers

OPEN_WITH_THEM = "open it with load_policy(path, normalization=statistics, trust=True)"
WRAP_IN_THEM = "wrap env in VecNormalize.load(statistics, env)"


def was_normalised(model: Any) -> bool | None:
    """Whether training normalised its observations, by the last ones that it kept. None if they are lost.

    An off-policy model keeps the raw ones whether or not it normalises, and loading it with an
    environment drops the others.
    """
    raw, seen = getattr(model, "_last_original_obs", None), getattr(model, "_last_obs", None)
    if raw is None:
        return False
    if seen is None:
        return None if hasattr(model, "replay_buffer") else True
    if not isinstance(seen, np.ndarray) or seen.ndim != 2:
        return None
    return bool((seen[:, 0] % 1).any()) if model.observation_space.high[0] > 1 else None


def gave_last_observations(normaliser: Any, model: Any) -> bool:
    """Whether these very statistics made the model's last observations, which proves them its own."""
    last = model._last_obs
    if not isinstance(last, np.ndarray) or last.shape[1:] != normaliser.observation_space.shape:
        return False
    if np.shape(raw := normaliser.old_obs) == last.shape and _are_alike(last, normaliser.normalize_obs(raw)):
        return True
    # A callback saves them one step ahead of the model, and that step has moved the mean a little.
    count, seen = normaliser.obs_rms.count, last.reshape(len(last), -1)[:, 0]
    is_a_step_ahead = abs(count - model.num_timesteps) <= 2 * len(last)
    slack = 4 * np.sqrt(normaliser.obs_rms.var.flat[0]) * len(last) / count * is_a_step_ahead
    queues = normaliser.unnormalize_obs(last).reshape(len(last), -1)[np.abs(seen) < normaliser.clip_obs, 0]
    return bool(queues.size) and np.allclose(queues, queues.round(), rtol=1e-6, atol=1e-5 + slack)


def check_statistics(model: Any, advice: str) -> None:
    """Of a model that is given raw observations."""
    if (normaliser := models.normaliser_of(model)) is not None:
        _check_saw_training(normaliser, model)
    elif normalised := was_normalised(model):
        raise NeedsSampling(
            f"policy: it was trained behind VecNormalize, but has no statistics; {OPEN_WITH_THEM}, "
            f"or {advice}"
        )
    elif normalised is None:
        note(f"The model has no VecNormalize. If it was trained behind one, {OPEN_WITH_THEM}, or {advice}.")


def missing_normaliser(model: Any, driver: Driver, emitted: Any) -> Any:
    """A model's own statistics, if the environment emits raw observations. Any other must have them."""
    if not models.is_algorithm(model):
        return None
    own, sharing = models.normaliser_of(model), sharing_of(driver.problems()[0].link)
    raw = np.vstack([sharing.observe(*part) for part in driver.now()])
    if _are_alike(emitted, raw):
        check_statistics(model, WRAP_IN_THEM)
        return own
    if normalisers := [layer for layer in layers(driver.env) if models.statistics_of(layer)]:
        for each in normalisers:
            _check_stands_in(each, model, driver.copies)
        return None
    if was_normalised(model) if own is None else own.norm_obs:
        raise InputError(
            f"env: it changes the observations, and lacks the model's VecNormalize; {WRAP_IN_THEM}"
        )
    return None


def _check_saw_training(normaliser: Any, model: Any) -> None:
    """A zip holds no statistics, so a model can be loaded on ones that are new, or older than itself."""
    for statistics in models.statistics_of(normaliser):
        seen = int(statistics.count)
        if seen < model.num_timesteps and not gave_last_observations(normaliser, model):
            raise InputError(
                f"policy: it has trained for {model.num_timesteps:,} steps, but its VecNormalize has seen "
                f"{seen or 'nothing'}; load the statistics that were saved with it, by "
                f"VecNormalize.load(statistics, env), or {OPEN_WITH_THEM}"
            )


def _check_stands_in(normaliser: Any, model: Any, copies: int) -> None:
    """Of one among the wrappers that the model is played behind. Gymnasium's count for one copy each."""
    offered, own = models.statistics_of(normaliser), models.normaliser_of(model)
    if any(1 <= each.count < copies + 1 < model.num_timesteps for each in offered):  # only this reset
        raise InputError(
            f"env: its normaliser is new, so the model would lack its statistics; {WRAP_IN_THEM}"
        )
    if not hasattr(type(normaliser), "normalize_obs"):
        return
    if own is None or own is normaliser:
        _check_saw_training(normaliser, model)
    elif not all(map(_are_same_statistics, offered, models.statistics_of(own))):
        raise InputError(
            "env: its VecNormalize has other statistics than the model's; copy them with "
            f"sync_envs_normalization(model.get_env(), env), or {WRAP_IN_THEM}"
        )


def _are_same_statistics(one: Any, other: Any) -> bool:
    return _are_alike(one.mean, other.mean) and _are_alike(one.var, other.var)


def _are_alike(emitted: Any, expected: np.ndarray) -> bool:
    is_array = isinstance(emitted, np.ndarray) and emitted.shape == expected.shape
    return is_array and np.allclose(emitted, expected, rtol=1e-4, atol=0)
