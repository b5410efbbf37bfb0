"""Any policy as a player of an environment: it gets what that emits, and keeps its hidden state."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from delaypower.baselines.policies.piecewise import Policy
from delaypower.common.divergence import check_running_means
from delaypower.common.errors import InputError
from delaypower.common.generators import global_generators_kept
from delaypower.common.notices import warn
from delaypower.envs.model.sharing import sharing_of
from delaypower.eval.probing import models
from delaypower.eval.probing.answers import logit_shape
from delaypower.eval.probing.asking import check_is_policy
from delaypower.eval.probing.functions import Function
from delaypower.eval.probing.normalisers import missing_normaliser
from delaypower.eval.wrapped.drivers import Driver
from delaypower.eval.wrapped.layers import active_wrappers, layers

TRIAL_SLOTS = 200
DISTURBED = "scoring may leave env changed, since"


class OneAtATime(InputError):
    """The function takes one observation at a time, so several copies would mix in any memory it has."""


class Player:
    """Chooses a policy's actions, from the `first` observations after a reset onwards.

    Attributes:
        unlikely: For each call that drew from probabilities, the chance of not sending the likeliest rate.
    """

    def __init__(
        self, policy: Any, driver: Driver, first: Any, rng: np.random.Generator, sampled: bool
    ) -> None:
        check_is_policy(policy)
        check_running_means(each for layer in layers(driver.env) for each in models.statistics_of(layer))
        self._policy, self._driver, self._rng, self._sampled = policy, driver, rng, sampled
        self._model: models.Model | None = None
        self._state, self._draws = None, sampled
        self._raw = None if active_wrappers(driver.env) else driver.problems()[0].link
        self.unlikely: list[float] = []
        self._last: Any = None
        if hasattr(policy, "predict") and not isinstance(policy, Policy):
            self._model = models.Model(policy, missing_normaliser(policy, driver, first))
            if sampled:
                self._model.check_draws(by_predict=True)
            self._draws &= bool(logit_shape(driver.action_space)) and not models.is_recurrent(policy)
        ask, predict = policy if self._model is None else self._predict, getattr(policy, "predict", None)
        self._function = Function(ask, driver.action_space, layers(driver.env), predict)

    def act(self, observations: Any, starts: np.ndarray) -> np.ndarray:
        if isinstance(self._policy, Policy):
            return self._policy.answer(observations, self._rng)
        if models.has_memory(self._policy):  # a score's episodes join up, so it must not forget between them
            if self._state is not None and starts.all() and self._driver.repeats_at_a_start:
                return self._last
            starts = np.zeros_like(starts)
        self._starts = starts
        actions = self._last = (
            self._draw(observations) if self._draws else self._function.actions(observations)
        )
        if self._function.takes_one and self._driver.copies > 1:
            raise OneAtATime(
                "policy: it answers rightly for one observation only, but env has several copies. Give a "
                "single environment, or a function that returns one row for each observation of a batch, "
                "such as `lambda seen: [policy(row) for row in seen]`"
            )
        return actions

    def _draw(self, observations: Any) -> np.ndarray:
        if self._model is None:
            requested = self._function.probabilities(observations)
        else:
            requested = self._model.probabilities(observations, self._masks())
        cumulative = np.cumsum(requested, axis=-1)
        drawn = (cumulative[..., :-1] <= self._rng.random((*cumulative.shape[:-1], 1))).sum(axis=-1)
        self.unlikely.append(self._unlikely(observations, requested, drawn))
        # Stable-Baselines3 counts its actions from 0 whatever the space says.
        return drawn if self._model else drawn + getattr(self._driver.action_space, "start", 0)

    def _unlikely(self, observations: Any, requested: np.ndarray, drawn: np.ndarray) -> float:
        if self._raw is None:
            return 1 - float(requested.max(axis=-1).reshape(len(drawn), -1).prod(axis=1).mean())
        sharing = sharing_of(self._raw)
        states, gains = sharing.read(observations)
        if sharing.blocks == 1:
            return 1 - float(sharing.sending(states, gains, requested).max(axis=1).mean())
        # The blocks' joint actions are too many to list, so the draws are counted.
        sent, likeliest = (sharing.clip(states, each, gains) for each in (drawn, requested.argmax(axis=-1)))
        return float((sent != likeliest).any(axis=0).mean())

    def _masks(self) -> np.ndarray | None:
        return self._driver.masks() if self._model and self._model.takes_masks else None

    def _predict(self, observations: Any) -> Any:
        assert self._model is not None
        answer = self._model.predict(
            observations,
            state=self._state,
            episode_start=self._starts,
            deterministic=not self._sampled,
            action_masks=self._masks(),
        )
        if isinstance(answer, tuple) and len(answer) == 2:
            answer, self._state = answer
        return answer


def can_draw(policy: Any, driver: Driver) -> bool:
    """Whether it has probabilities. A function is played for a while, since logits may happen to sum to 1."""
    if hasattr(policy, "predict"):
        return models.Model(policy, None).has_probabilities
    check_is_policy(policy)
    with driver.borrowed():
        function, seen = Function(policy, driver.action_space, layers(driver.env)), driver.reset(0)
        for _ in range(TRIAL_SLOTS):
            if not function.finds_probabilities(seen):
                return False
            seen = driver.step(function.actions(seen))[0]
    return True


@contextmanager
def undisturbed(driver: Driver, seed: int) -> Iterator[None]:
    """The environment and the global generators come back as they were. Within, those are seeded, and
    statistics that have seen a slot are held still.
    """
    with global_generators_kept(seed), driver.borrowed() as exposed:
        if exposed:
            warn(
                f"{DISTURBED} {', '.join(exposed)} cannot be copied and put back. Reset env before "
                "training on, or score in another one"
            )
        for own in [layer.__dict__ for layer in layers(driver.env)]:
            seen = [own.get("obs_rms"), own.get("ret_rms"), own.get("return_rms")]
            counts = [getattr(each, "count", np.inf) for each in seen if each is not None]
            if counts and counts[0] > driver.copies + 1:
                own.update(dict.fromkeys({"training", "_update_running_mean"} & own.keys(), False))
        yield
