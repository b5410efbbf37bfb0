"""Asking a model with Stable-Baselines3's `predict`, and what it shows of how it was trained."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol
from weakref import WeakKeyDictionary

import numpy as np

from delaypower.common.divergence import check_jax_weights, check_running_means
from delaypower.common.errors import InputError
from delaypower.envs.model.system import System
from delaypower.eval.probing.networks import Networks


class Predictor(Protocol):
    """Anything with a `predict` like Stable-Baselines3's, as our own policies have."""

    @property
    def predict(self) -> Callable[..., Any]: ...


PolicyLike = Predictor | Callable[..., Any]  # a function or torch module maps observations to actions


@dataclass(frozen=True)
class Origin:
    """What the files beside a saved model say of its training. `wrappers` is None if they do not."""

    link: System | None = None
    lam: float | None = None
    wrappers: tuple[str, ...] | None = None


# Not an attribute, which would be pickled into the model's next zip.
ORIGINS: WeakKeyDictionary[Any, Origin] = WeakKeyDictionary()


def is_algorithm(model: Any) -> bool:
    return hasattr(model, "get_vec_normalize_env")


def is_network(model: Any) -> bool:
    """An algorithm's `.policy`, or a part of it."""
    return hasattr(model, "obs_to_tensor")


def is_stock(model: Any) -> bool:
    """Whether it is Stable-Baselines3's own, network and all, and so known to have no hidden memory."""
    parts = (model, getattr(model, "policy", model))
    return all(
        type(part).__module__.startswith(("stable_baselines3.", "sb3_contrib.", "delaypower."))
        for part in parts
    )


def is_recurrent(model: Any) -> bool:
    return hasattr(getattr(model, "policy", model), "lstm_actor")


def owner(policy: Any) -> Any:
    """`model.predict` stands for its model, without which its masks and statistics would be missed."""
    return policy.__self__ if inspect.ismethod(policy) and policy.__name__ == "predict" else policy


def origin_of(model: Any) -> Origin:
    return ORIGINS.get(model, Origin()) if is_algorithm(model) else Origin()


def env_of(model: Any) -> Any:
    return model.get_env() if is_algorithm(model) else None


def normaliser_of(model: Any) -> Any:
    return model.get_vec_normalize_env() if is_algorithm(model) else None


def statistics_of(layer: Any) -> list[Any]:
    """The running means by which a wrapper normalises observations, if it does."""
    statistics = vars(layer).get("obs_rms") if vars(layer).get("norm_obs", True) else None
    return list(statistics.values()) if isinstance(statistics, dict) else [statistics] * bool(statistics)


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


class Model:
    """A user's model, whose `predict` is given only the keywords that it takes."""

    def __init__(self, model: Any, normaliser: Any) -> None:
        self._model, self._normaliser = model, normaliser
        parameters = inspect.signature(model.predict).parameters
        self._keywords = set(parameters)
        if any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
            self._keywords.add("deterministic")
        self.takes_masks = "action_masks" in self._keywords
        self._network = getattr(model, "policy", model)
        self._networks = Networks(self._network, model.predict)
        self.has_probabilities = hasattr(self._network, "get_distribution")
        check_jax_weights(self._network)
        check_running_means([] if normaliser is None else statistics_of(normaliser))

    def predict(self, observations: Any, **offered: Any) -> Any:
        taken = {name: value for name, value in offered.items() if name in self._keywords}
        with self._networks:
            return self._model.predict(self._inputs(observations), **taken)

    def check_draws(self) -> None:
        if not self.has_probabilities:
            raise InputError("sampled: this model has no probabilities to draw from; leave sampled out")

    def probabilities(self, observations: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        import torch

        with self._networks, torch.no_grad():
            inputs = self._network.obs_to_tensor(self._inputs(observations))[0]
            drawn = self._network.get_distribution(
                inputs, **({"action_masks": masks} if self.takes_masks else {})
            )
            parts = getattr(drawn, "distributions", None) or drawn.distribution  # a list if `MultiDiscrete`
            logits = (
                torch.stack([each.logits for each in parts], 1) if isinstance(parts, list) else parts.logits
            )
            return np.asarray(logits.double().softmax(dim=-1).cpu())

    def _inputs(self, observations: Any) -> Any:
        return observations if self._normaliser is None else self._normaliser.normalize_obs(observations)
