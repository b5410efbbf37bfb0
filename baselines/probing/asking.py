"""Any policy as a function of raw observations, which is what exact scoring needs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from delaypower.baselines.probing import models
from delaypower.baselines.probing.functions import Function
from delaypower.baselines.probing.vetting import check_has_no_state, check_view
from delaypower.common.errors import InputError
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link


def check_is_policy(policy: Any) -> None:
    if not hasattr(policy, "predict") and not callable(policy):
        raise InputError(
            f"policy: must be a policy, a model with predict, or a function, not {policy!r:.60}; "
            "load_policy opens a saved one"
        )


class Scheduler:
    """A vetted model or a function, asked about states and gains.

    Attributes:
        is_trusted: Whether it is known to have no memory.
        has_probabilities: Whether it is a model that can draw its actions.
    """

    def __init__(self, policy: Any, link: Link) -> None:
        policy = models.owner(policy)
        check_is_policy(policy)
        self._dynamics, self._model = dynamics_of(link), None
        self.is_trusted = type(policy).__module__.startswith(("stable_baselines3.", "sb3_contrib."))
        if hasattr(policy, "predict"):
            check_has_no_state(policy)
            check_view(policy, link)
            self._model = models.Model(policy, models.normaliser_of(policy))
        self.has_probabilities = self._model is not None and self._model.has_probabilities
        ask: Callable[[np.ndarray], Any] = policy if self._model is None else self._predict
        self._function = Function(ask, spaces.Discrete(link.max_rate + 1))

    def sent(self, state: np.ndarray, gain: np.ndarray) -> np.ndarray:
        actions = self._function.actions(self._dynamics.states.observe(state, gain))
        return self._dynamics.clip(state, self._dynamics.requests(actions, len(state)), gain)

    def probabilities(self, state: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """Of each request."""
        observations = self._dynamics.states.observe(state, gain)
        if self._model is None:
            return self._function.probabilities(observations)
        self._model.check_draws()
        return self._model.probabilities(observations, self._dynamics.masks(state, gain))

    def _predict(self, observations: np.ndarray) -> Any:
        assert self._model is not None
        dynamics = self._dynamics
        masks = dynamics.masks(*dynamics.states.read(observations)) if self._model.takes_masks else None
        return self._model.predict(observations, deterministic=True, action_masks=masks)
