"""Any policy as a function of raw observations, which is what exact scoring needs."""

from typing import Any

import numpy as np

from delaypower.common.errors import InputError
from delaypower.envs.interface import action_space
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System
from delaypower.eval.probing import models
from delaypower.eval.probing.functions import Function
from delaypower.eval.probing.memory import sample_points
from delaypower.eval.probing.validation import check_has_no_state, check_view


def check_is_policy(policy: Any) -> None:
    if not hasattr(policy, "predict") and not callable(policy):
        raise InputError(
            f"policy: must be a policy, a model with predict, or a function, not {policy!r:.60}; "
            "load_policy opens a saved one"
        )


class Scheduler:
    """A validated model or a function, asked about states and gains: `[user, row]`, or `[row]` on a link.

    Attributes:
        is_trusted: Whether it is known to have no memory.
    """

    def __init__(self, policy: Any, system: System) -> None:
        policy = models.owner(policy)
        check_is_policy(policy)
        self._sharing, self._model = sharing_of(system), None
        self.is_trusted = models.is_stock(policy)
        check_has_no_state(policy)
        check_view(policy, system)
        if hasattr(policy, "predict"):
            self._model = models.Model(policy, models.normaliser_of(policy))
        ask = policy if self._model is None else self._predict
        actions = action_space(self._sharing)
        self._function = Function(ask, actions, predict=getattr(policy, "predict", None))

    def finds_probabilities(self) -> bool:
        """Whether it can draw its actions. The caller then scores both ways, so neither gets a note."""
        if self._model is not None:
            return self._model.has_probabilities
        return self._function.finds_probabilities(self._sharing.observe(*sample_points(self._sharing)))

    def sent(self, state: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """The action that is left after clipping."""
        sharing, (states, gains) = self._sharing, np.atleast_2d(state, gain)
        actions = sharing.checked(self._function.actions(sharing.observe(states, gains)), states.shape[1])
        return sharing.action_of(sharing.clip(states, actions, gains))

    def probabilities(self, state: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """The probability of each action, before clipping."""
        states, gains = np.atleast_2d(state, gain)
        observations = self._sharing.observe(states, gains)
        if self._model is None:
            return self._function.probabilities(observations)
        self._model.check_draws()
        return self._model.probabilities(observations, self._sharing.masks(states, gains))

    def sending(self, state: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """The probability of each action that is left after clipping."""
        states, gains = np.atleast_2d(state, gain)
        return self._sharing.sending(states, gains, self.probabilities(states, gains))

    def _predict(self, observations: np.ndarray) -> Any:
        assert self._model is not None
        sharing = self._sharing
        masks = sharing.masks(*sharing.read(observations)) if self._model.takes_masks else None
        return self._model.predict(observations, deterministic=True, action_masks=masks)
