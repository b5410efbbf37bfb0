"""The native Gymnasium vector environment, which `gym.make_vec` builds."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from delaypower.common.checks import whole
from delaypower.common.errors import InputError
from delaypower.envs import interface
from delaypower.envs.batch import Batch, LinkBatch
from delaypower.envs.cell_batch import batch_of
from delaypower.envs.interface import Action, Info
from delaypower.envs.model.draws import replay_on
from delaypower.envs.model.link import as_link
from delaypower.envs.model.objective import Limit
from delaypower.envs.model.system import SystemLike, as_cell
from delaypower.envs.scorable import NO_LAM, Scorable, StorableSpec, posed

USE_SYNC = 'use vectorization_mode="sync"'
OF_EACH_COPY = ["link", "lam", "spec", "render_mode", "cost_limits"]
OF_EACH_COPY += ["observation_space", "action_space", "observation_parts", "action_parts"]


class BatchedEnv(Scorable):
    """What Gymnasium's and Stable-Baselines3's vector environments share."""

    def _hold(self, batch: Batch) -> None:
        self._batch, self._problem, self._tape = batch, batch.problem, batch.tape
        self.num_envs, self.cost_limits = batch.copies, batch.cost_limits

    @property
    def _users(self) -> list[LinkBatch]:
        return self._batch.users

    def action_masks(self) -> np.ndarray:
        """Which actions are feasible now, a row a copy."""
        self._note_look()
        return self._batch.masks().astype(bool)

    def _now(self) -> tuple[np.ndarray, np.ndarray]:
        return self._batch.now()


class DelayPowerVectorEnv(BatchedEnv, StorableSpec, VectorEnv):
    """Copies of DelayPower-v0 in one process, which all truncate in the same step.

    By default the next step resets them and plays no slot. With `autoreset_mode="SameStep"`, the
    truncating step resets them, and `info` has its `final_obs` and `final_info`. With "Disabled", which
    TorchRL needs, you call `reset`.

    `gym.make_vec(id, num_envs, ...)` builds it, and passes on `link`, `lam`, `replay`, `lag` and the bounds.
    The copies start evenly spread over a `replay`, the first of them at its first gain.

    Example:
        >>> gym.make_vec("DelayPower-v0", 4096).reset(seed=0)[0].shape
        (4096, 2)
    """

    metadata = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    _system: Any = staticmethod(as_link)

    def __init__(
        self,
        num_envs: int = 1,
        link: SystemLike = None,
        lam: float | None = None,
        replay: ArrayLike | None = None,
        max_episode_steps: int | None = interface.EPISODE_SLOTS,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        *,
        lag: int | None = None,
        max_delay: Limit = None,
        max_loss: Limit = None,
    ) -> None:
        modes = {name: mode for mode in AutoresetMode for name in (mode, mode.value)}
        if autoreset_mode not in modes:
            raise InputError(
                f'autoreset_mode: must be "NextStep", "SameStep" or "Disabled", not {autoreset_mode!r}'
            )
        self.autoreset_mode = modes[autoreset_mode]
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        if render_mode is not None:
            raise InputError(f"render_mode: the native vector env does not render; {USE_SYNC}")
        problem = posed(self._system(link), lam, max_delay, max_loss)
        batch = batch_of(num_envs, problem, max_episode_steps, replay_on(problem.link, replay, lag))
        self._hold(batch)
        self.single_observation_space = batch.observation_space
        self.single_action_space = interface.action_space(batch.sharing)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._flags = [f"_{key}" for key in self._batch.info_kinds]
        self._holds = [
            np.tile([[played]] * len(self._flags) + [[True]], self.num_envs) for played in (False, True)
        ]

    def reset(
        self, *, seed: int | list[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, Info]:
        """A list of seeds, one for each copy, seeds the one generator that they share; None adds nothing."""
        options = dict(options or {})
        if not np.all(options.pop("reset_mask", True)):
            raise InputError(f"reset_mask: the native copies all reset together; {USE_SYNC}")
        asked = interface.start_queues(options, self._batch.sharing, self.num_envs)
        seeds: Any = seed if np.ndim(np.array(seed, object)) else None
        if seeds is not None and len(seeds) != self.num_envs:
            raise InputError(
                f"seed: give one, or one for each of the {self.num_envs} copies, not {len(seeds)}"
            )
        if seeds is None:
            super().reset(seed=interface.plain_seed(seed))
        elif given := [whole("seed", one) for one in seeds if one is not None]:
            self.np_random = np.random.default_rng(given)
        else:
            seed = None
        self._note_look(reset=True)
        self._batch.reset(self.np_random, asked, rewind=seed is not None)
        return self._batch.observe(), self._info(None)

    def step(self, actions: Action) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]:
        batch, copies = self._batch, self.num_envs
        if not batch.started:
            raise gym.error.ResetNeeded("call reset before step")
        if batch.truncated:
            if self.autoreset_mode == AutoresetMode.DISABLED:
                raise gym.error.ResetNeeded('with autoreset_mode="Disabled", call reset after a truncation')
            batch.reset(self.np_random)
            reward, info = np.zeros(copies), self._info(None, holds=False)
        else:
            if self._np_random is not batch.rng:
                batch.switch_to(self.np_random)
            reward, slot = batch.step(actions)
            info = self._info(slot)
        truncated = (np.ones if batch.truncated else np.zeros)(copies, bool)
        if batch.truncated and self.autoreset_mode == AutoresetMode.SAME_STEP:
            final = {"final_obs": np.fromiter(batch.observe(), object), "final_info": info}
            batch.reset(self.np_random)
            info = self._info(None) | final | {f"_{key}": truncated.copy() for key in final}
        return batch.observe(), reward, np.zeros(copies, bool), truncated, info

    def call(self, name: str, *arguments: Any, **keywords: Any) -> tuple[Any, ...]:
        """For each copy, its `action_masks()`, `link`, `lam`, spaces, or the users' parts of those."""
        if name == "action_masks":
            return tuple(self.action_masks())
        if name == "get_wrapper_attr":
            return self.get_attr(*arguments)
        if name not in OF_EACH_COPY:
            raise AttributeError(
                f"the native copies have action_masks, {', '.join(OF_EACH_COPY)}, but no {name!r}; {USE_SYNC}"
            )
        return (getattr(self, f"single_{name}" if name.endswith("_space") else name),) * self.num_envs

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        if name != "lam" or len(set(np.ravel(values))) != 1:
            raise InputError(f"{name}: only lam can be set, and to one value for all copies; {USE_SYNC}")
        self.lam = np.ravel(values)[0]

    def _info(self, slot: dict[str, np.ndarray] | None, holds: bool = True) -> dict[str, Any]:
        """Gymnasium pairs each key with `_key`, which says for which copies it holds."""
        flags = self._holds[holds].copy()
        info = slot or self._batch.reset_info()
        info["action_mask"], info["_action_mask"] = self._batch.masks(), flags[-1]
        for row, flag in enumerate(self._flags):
            info[flag] = flags[row]
        return info


class DelayPowerCellVectorEnv(DelayPowerVectorEnv, VectorEnv):  # skrl looks only at the direct bases
    """Copies of DelayPowerCell-v0.

    Example:
        >>> gym.make_vec("DelayPowerCell-v0", 64, link="cell-4").reset(seed=0)[0].shape
        (64, 8)
    """

    _system = staticmethod(as_cell)


class MODelayPowerVectorEnv(DelayPowerVectorEnv, VectorEnv):
    """Copies of MODelayPower-v0. The rewards have a row `(-energy, -queue)` for each copy."""

    def __init__(self, num_envs: int = 1, link: SystemLike = None, **keywords: Any) -> None:
        for name in keywords.keys() & {"lam", "max_delay", "max_loss"}:
            raise InputError(NO_LAM.replace("lam", name, 1))
        super().__init__(num_envs, link, 0.0, **keywords)
        self._problem.has_lam, self.reward_dim = False, 2
        self.reward_space = interface.reward_space(self._batch.sharing.users[0], self._batch.users[0].draws)

    def step(self, actions: Action) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]:
        (user,), plays = self._batch.users, not self._batch.truncated
        observations, rewards, *rest = super().step(actions)
        queues = user.dynamics.states.queue[user.played.state] * plays
        return observations, np.column_stack([rewards, -queues]), *rest  # type: ignore[return-value]
