"""Stable-Baselines3's kind of vector environment, on the same batched dynamics as Gymnasium's."""

from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from delaypower.common.errors import InputError
from delaypower.envs import interface
from delaypower.envs.batch import Batch
from delaypower.envs.cell_batch import batch_of
from delaypower.envs.families import family_of
from delaypower.envs.model.draws import replay_on
from delaypower.envs.model.objective import Limit
from delaypower.envs.model.system import SystemLike, as_system
from delaypower.envs.scorable import posed
from delaypower.envs.vector import BatchedEnv

GREATEST_REWARD = float(np.finfo(np.float32).max)


class DelayPowerVecEnv(BatchedEnv, VecEnv):
    """Copies of a link or a cell, stepped together in NumPy and reset in the step that truncates them.

    All copies draw from one generator, so neighbouring seeds share no stream. Wrap it in
    `VecMonitor` for episode statistics. `link`, `lam`, `replay`, `lag` and the bounds are those of
    `gym.make`. The copies start evenly spread over a `replay`.

    Example:
        >>> from delaypower.train import DelayPowerVecEnv
        >>> DelayPowerVecEnv(16, link="paper").reset().shape
        (16, 2)
    """

    def __init__(
        self,
        num_envs: int = 1,
        link: SystemLike = None,
        lam: float | None = None,
        *,
        max_episode_steps: int | None = interface.EPISODE_SLOTS,
        seed: int | None = None,
        max_delay: Limit = None,
        max_loss: Limit = None,
        replay: ArrayLike | None = None,
        lag: int | None = None,
    ) -> None:
        problem = posed(as_system(link), lam, max_delay, max_loss)
        self._play_in(
            batch_of(num_envs, problem, max_episode_steps, replay_on(problem.link, replay, lag)), seed
        )
        if replay is not None:
            self._recording = {"replay": replay, "lag": lag}

    def _play_in(self, batch: Batch, seed: int | None) -> None:
        for user, own in zip(batch.sharing.users, batch.users, strict=True):
            dearest = user.actions.power(np.flatnonzero(user.allowed.any(axis=0)), own.draws.low).max()
            dearest += user.mode_power.max()
            if (
                min(dearest, user.link.peak_power or np.inf) + user.drop_penalty * user.max_arrival
                > GREATEST_REWARD
            ):
                raise InputError(
                    f"energy: a slot can cost {dearest:.3g} and more, beyond Stable-Baselines3's "
                    "float32 rewards; "
                    "lower max_rate or the prices, or set a peak_power"
                )
        self._hold(batch)
        self._recording, self.render_mode = {}, None
        VecEnv.__init__(self, batch.copies, batch.observation_space, interface.action_space(batch.sharing))
        self._rng = np.random.default_rng(interface.plain_seed(seed))

    def reset(self) -> np.ndarray:
        asked = [interface.start_queues(options, self._batch.sharing, 1) for options in self._options]
        if is_seeded := self._seeds[0] is not None:
            self._rng = np.random.default_rng(np.random.SeedSequence(interface.plain_seed(self._seeds[0])))
        self._reset_seeds()
        self._reset_options()
        usual = np.full((len(self._batch.users), 1), -1)
        return self._restart(np.hstack([usual if each is None else each for each in asked]), is_seeded)

    def _restart(self, queues: np.ndarray | None = None, rewind: bool = False) -> np.ndarray:
        self._note_look(reset=True)
        self._batch.reset(self._rng, queues, rewind=rewind)
        info = self._batch.reset_info() | {"action_mask": self._batch.masks()}
        self.reset_infos = [dict(zip(info, own, strict=True)) for own in zip(*info.values(), strict=True)]
        return self._batch.observe()

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        batch = self._batch
        rewards, slot = batch.step(self._actions)
        observations, truncated = batch.observe(), batch.truncated
        usual = (slot.pop(key).tolist() for key in ("sent", "power", "dropped", "cost"))
        infos: list[dict[str, Any]] = [  # a literal is by far the quickest way to make so many
            {
                "TimeLimit.truncated": truncated,
                "sent": sent,
                "power": power,
                "dropped": dropped,
                "cost": cost,
                "action_mask": mask,
            }
            for sent, power, dropped, cost, mask in zip(*usual, batch.masks(), strict=True)
        ]
        rest = {key: values.tolist() if values.ndim == 1 else values for key, values in slot.items()}
        if truncated:
            rest["terminal_observation"], observations = observations, self._restart()
        for key, values in rest.items():
            for info, value in zip(infos, values, strict=True):
                info[key] = value
        return observations, rewards.astype(np.float32), np.full(self.num_envs, truncated), infos

    @property
    def spec(self) -> EnvSpec:
        """That of one copy, from which `gym.make` builds its like."""
        problem = self._problem
        keywords = {"link": self.link, **self._recording} | (
            problem.bounded.keywords if problem.bounded else {"lam": problem.lam}
        )
        return replace(
            gym.spec(family_of(problem.link).id), max_episode_steps=self._batch.limit, kwargs=keywords
        )

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        copies = self._get_indices(indices)
        if attr_name == "action_masks":
            return [partial(self._mask_of, copy) for copy in copies]
        return [getattr(self, attr_name) for _ in copies]

    def _mask_of(self, copy: int) -> np.ndarray:
        return self.action_masks()[copy]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if attr_name != "lam" or len(set(self._get_indices(indices))) < self.num_envs:
            raise InputError(f"{attr_name}: only lam can be set, and for all copies at once")
        self.lam = value

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        # As they do on Gymnasium's environments in a DummyVecEnv.
        if method_name == "get_wrapper_attr":
            return self.get_attr([*args, *kwargs.values()][0], indices)
        if method_name == "has_wrapper_attr":
            return [self.has_attr(*args, *kwargs.values()) for _ in self._get_indices(indices)]
        if method_name == "set_wrapper_attr":
            given = dict(zip(("name", "value"), args, strict=False)) | kwargs
            self.set_attr(given["name"], given["value"], indices)
            return [True for _ in self._get_indices(indices)]
        if method_name != "action_masks":
            raise AttributeError(f'the copies have "action_masks", but no {method_name!r}')
        masks = self.action_masks()
        return list(masks) if indices is None else [masks[copy] for copy in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def close(self) -> None:
        """There is nothing to release."""


class GymnasiumVecEnv(VecEnv):
    """A Gymnasium vector environment as Stable-Baselines3's. `Lagrangian.as_vec_env` makes one."""

    def __init__(self, env: Any) -> None:
        if getattr(env.unwrapped, "autoreset_mode", None) != gym.vector.AutoresetMode.SAME_STEP:
            raise InputError('envs: Stable-Baselines3 needs copies made with autoreset_mode="SameStep"')
        self.env = env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        observations, _ = self.env.reset(seed=self._seeds[0])
        self._reset_seeds()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        for copy in np.flatnonzero(ended := terminated | truncated):
            infos[copy]["terminal_observation"] = info["final_obs"][copy]
            infos[copy]["TimeLimit.truncated"] = not terminated[copy]
        return observations, rewards.astype(np.float32), ended, infos

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return self.env_method(attr_name, indices=indices)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise InputError(f"{attr_name}: set it on the Gymnasium environment")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        answers = self.env.unwrapped.call(method_name, *args, **kwargs)
        return [answers[copy] for copy in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def close(self) -> None:
        self.env.close()
