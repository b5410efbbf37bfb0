"""Asking a model with Stable-Baselines3's `predict`, and what it shows of how it was trained."""

import inspect
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from delaypower.common.divergence import check_jax_weights, check_running_means
from delaypower.common.errors import InputError
from delaypower.eval.probing.networks import Networks


class Predictor(Protocol):
    """Anything with a `predict` like Stable-Baselines3's, as our own policies have."""

    @property
    def predict(self) -> Callable[..., Any]: ...


PolicyLike = Predictor | Callable[..., Any]  # a function or torch module maps observations to actions


def is_algorithm(model: Any) -> bool:
    return hasattr(model, "get_vec_normalize_env")


def is_network(model: Any) -> bool:
    """An algorithm's `.policy`, or a part of it."""
    return hasattr(model, "obs_to_tensor")


def is_stock(model: Any) -> bool:
    """Whether it is Stable-Baselines3's own, network and all, and so known to have no hidden memory."""
    inner = getattr(model, "inner", model)
    parts = (model, inner, getattr(inner, "policy", inner))
    return all(
        type(part).__module__.startswith(("stable_baselines3.", "sb3_contrib.", "delaypower."))
        for part in parts
    )


def is_recurrent(model: Any) -> bool:
    return hasattr(getattr(model, "policy", model), "lstm_actor") or has_memory(model)


def has_memory(policy: Any) -> bool:
    """Whether it is one of ours that reads past observations. Those are played without resets."""
    return getattr(policy, "has_memory", False) is True


def owner(policy: Any) -> Any:
    """`model.predict` stands for its model, without which its masks and statistics would be missed."""
    return policy.__self__ if inspect.ismethod(policy) and policy.__name__ == "predict" else policy


def env_of(model: Any) -> Any:
    return model.get_env() if is_algorithm(model) else None


def normaliser_of(model: Any) -> Any:
    return model.get_vec_normalize_env() if is_algorithm(model) else None


def statistics_of(layer: Any) -> list[Any]:
    """The running means by which a wrapper normalises observations, if it does."""
    statistics = vars(layer).get("obs_rms") if vars(layer).get("norm_obs", True) else None
    return list(statistics.values()) if isinstance(statistics, dict) else [statistics] * bool(statistics)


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
        # Its training loop draws that noise, so `predict` would repeat one frozen draw, or add none.
        self._has_own_noise = getattr(model, "use_sde", False) or hasattr(model, "target_policy_noise")
        self._has_own_noise |= getattr(getattr(model, "actor", None), "use_sde", False)
        self._lists_them = not is_algorithm(model) and hasattr(model, "action_probabilities")
        self.has_probabilities = self._lists_them or hasattr(self._network, "get_distribution")
        self.has_probabilities &= not self._has_own_noise
        check_jax_weights(self._network)
        check_running_means([] if normaliser is None else statistics_of(normaliser))

    def predict(self, observations: Any, **offered: Any) -> Any:
        taken = {name: value for name, value in offered.items() if name in self._keywords}
        with self._networks:
            return self._model.predict(self._inputs(observations), **taken)

    def check_draws(self, by_predict: bool = False) -> None:
        """`by_predict` admits an actor such as SAC's, which draws but lists no probabilities."""
        if self._has_own_noise:
            raise InputError(
                "sampled: this model explores with noise that its training loop draws (use_sde or "
                "action_noise), and a score cannot repeat that; leave sampled out"
            )
        if not self.has_probabilities and not (by_predict and hasattr(self._model, "actor")):
            raise InputError("sampled: this model has no probabilities to draw from; leave sampled out")

    def probabilities(self, observations: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        if self._lists_them:
            with self._networks:
                return np.asarray(self._model.action_probabilities(observations, *[masks] * self.takes_masks))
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
