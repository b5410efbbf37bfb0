"""A policy that was trained behind one of our wrappers, as one for the environment beneath."""

from dataclasses import replace
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from delaypower.common.errors import InputError
from delaypower.eval.probing import models
from delaypower.eval.probing.asking import check_is_policy
from delaypower.eval.probing.functions import Function
from delaypower.eval.probing.origins import origin_in, record_origin
from delaypower.eval.probing.validation import check_has_no_state
from delaypower.eval.wrapped.drivers import driver_for
from delaypower.eval.wrapped.layers import active_wrappers


class Adapted:
    """`inner` is the policy as it was trained."""

    wrapper: ClassVar[str]

    def __init__(self, policy: Any, envs: gym.vector.VectorWrapper) -> None:
        self.inner, beneath = models.owner(policy), envs.env
        check_is_policy(self.inner)
        check_has_no_state(self.inner)
        if (own := models.env_of(self.inner)) is not None:
            known = {"GymnasiumVecEnv", *active_wrappers(envs)}
            if others := set(active_wrappers(own, "VecNormalize")) - known:
                raise InputError(
                    f"policy: it needs {', '.join(sorted(others))}; put that beneath {self.wrapper}"
                )
        self.observation_space = beneath.single_observation_space
        self.action_space = beneath.single_action_space
        record_origin(self, replace(origin_in(driver_for(beneath)), wrappers=tuple(active_wrappers(beneath))))

    @property
    def stands_for(self) -> set[str]:
        """The names of the wrappers whose work it does itself."""
        return {self.wrapper, "GymnasiumVecEnv", *getattr(self.inner, "stands_for", ())}

    def _ask(self, seen: np.ndarray, masks: Any) -> np.ndarray:
        """The inner policy's likeliest actions."""
        policy, masks = self.inner, None if masks is None else np.asarray(masks) > 0
        if not hasattr(policy, "predict"):
            return Function(policy, self.action_space).actions(seen)
        if type(policy).__module__.startswith("delaypower.train."):  # ours need no guarding, which is slow
            return policy.predict(seen, action_masks=masks)[0]
        answer = models.Model(policy, models.normaliser_of(policy)).predict(
            seen, deterministic=True, action_masks=masks
        )
        return answer[0] if isinstance(answer, tuple) else answer

    def _shaped_as(self, observations: Any, actions: np.ndarray) -> np.ndarray:
        return np.reshape(actions, np.shape(observations)[:-1] + (self.action_space.shape or ()))


class WideningWrapper(gym.vector.VectorWrapper):
    """It adds numbers to the end of each observation."""

    def __init__(self, envs: gym.vector.VectorEnv) -> None:
        if not isinstance(envs, gym.vector.VectorEnv):
            raise InputError("envs: must be a Gymnasium vector environment, as gym.make_vec gives")
        super().__init__(envs)
        self._space: Any = envs.single_observation_space
        if not isinstance(self._space, gym.spaces.Box) or len(self._space.shape) != 1:
            raise InputError("envs: its observation must be a flat Box; flatten it first")

    def _widen(self, count: int, most: float) -> None:
        low = np.pad(self._space.low, (0, count), constant_values=-most)
        high = np.pad(self._space.high, (0, count), constant_values=most)
        self.single_observation_space = gym.spaces.Box(low, high, dtype=low.dtype.type)
        self.observation_space = gym.vector.utils.batch_space(self.single_observation_space, self.num_envs)

    def get_attr(self, name: str) -> Any:
        """As the environment's, but each user's `observation_parts` include what was added for it."""
        beneath: Any = self.env if hasattr(self.env, "get_attr") else self.unwrapped
        found = beneath.get_attr(name)
        return (self._parts(found[0]),) * self.num_envs if name == "observation_parts" else found

    def _parts(self, parts: Any) -> tuple[tuple[int, ...], ...]:
        raise NotImplementedError

    def as_vec_env(self) -> Any:
        """The same for Stable-Baselines3. The copies need `autoreset_mode="SameStep"`."""
        from delaypower.train.vec_env import GymnasiumVecEnv

        return GymnasiumVecEnv(self)
