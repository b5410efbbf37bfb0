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
from delaypower.eval.probing.validation import check_statistics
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
        if hasattr(policy, "predict") and not isinstance(policy, Policy):
            self._model = models.Model(policy, _missing_normaliser(policy, driver, first))
            if sampled and not hasattr(policy, "actor"):
                self._model.check_draws()
            self._draws &= bool(logit_shape(driver.action_space)) and not models.is_recurrent(policy)
        ask, predict = policy if self._model is None else self._predict, getattr(policy, "predict", None)
        self._function = Function(ask, driver.action_space, layers(driver.env), predict)

    def act(self, observations: Any, starts: np.ndarray) -> np.ndarray:
        if isinstance(self._policy, Policy):
            return self._policy.answer(observations, self._rng)
        self._starts = starts
        actions = self._draw(observations) if self._draws else self._function.actions(observations)
        if self._function.takes_one and self._driver.copies > 1:
            raise OneAtATime(
                "policy: it takes one observation, but env has several copies. Give a single environment, or "
                "a function of a batch, such as `lambda seen: [policy(row) for row in seen]`"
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


def _missing_normaliser(model: Any, driver: Driver, emitted: Any) -> Any:
    """A model's own statistics, unless the environment does their work. Its observations show that."""
    if not models.is_algorithm(model):
        return None
    normaliser, sharing = models.normaliser_of(model), sharing_of(driver.problems()[0].link)
    raw = np.vstack([sharing.observe(*part) for part in driver.now()])
    advice = "wrap env in VecNormalize.load(statistics, env)"
    if _are_alike(emitted, raw):
        check_statistics(model, advice)
        return normaliser
    if statistics := [each for layer in layers(driver.env) for each in models.statistics_of(layer)]:
        seen = min(getattr(each, "count", np.inf) for each in statistics)
        if 1 <= seen < driver.copies + 1 < model.num_timesteps:  # only this reset
            warn(f"env's normaliser is new, so the model is not scored behind its own statistics; {advice}")
        return None
    if normaliser is None or not normaliser.norm_obs:
        if normaliser is None and models.was_normalised(model):
            warn(f"the model lacks its VecNormalize, so the score is wrong unless env has its own; {advice}")
        return None
    if normaliser.observation_space.shape == raw.shape[1:] and _are_alike(
        emitted, normaliser.normalize_obs(raw)
    ):
        return None
    own_env = models.env_of(model)
    if own_env is None or not set(active_wrappers(driver.env)) <= set(active_wrappers(own_env)):
        warn(f"env changes its observations, and the model's VecNormalize is applied after that; {advice}")
    return normaliser


def _are_alike(emitted: Any, expected: np.ndarray) -> bool:
    is_array = isinstance(emitted, np.ndarray) and emitted.shape == expected.shape
    return is_array and np.allclose(emitted, expected, rtol=1e-4, atol=0)


def check_fits_env(model: Any, driver: Driver) -> None:
    """A model must get the spaces and the wrappers that it was trained with."""
    if models.env_of(model) is driver.env:
        return
    for name in ("observation_space", "action_space"):
        own, offered = getattr(model, name, None), getattr(driver, name)
        if own is None or own == offered:
            continue
        finding = f"its {name} is {own!s:.100}, but the environment's is {offered!s:.100}"
        if own.shape != offered.shape or logit_shape(own) != logit_shape(offered):
            raise InputError(f"policy: {finding}; wrap env as in training")
        warn(f"the model may lack its wrappers or be on another link: {finding}")
    if (own_env := models.env_of(model)) is not None:
        lacking = set(active_wrappers(own_env, besides="VecNormalize")) - set(active_wrappers(driver.env))
        if lacking:
            warn(f"env lacks the wrappers that the model was trained behind: {', '.join(sorted(lacking))}")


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
