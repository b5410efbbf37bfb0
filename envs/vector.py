"""The native Gymnasium vector environment, which `gym.make_vec` builds."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from delaypower.common.checks import DEFAULT_LAM, whole
from delaypower.common.errors import InputError
from delaypower.envs import interface
from delaypower.envs.batch import Batch, LinkBatch
from delaypower.envs.cell_batch import CellBatch
from delaypower.envs.model.cell import SystemLike, as_cell
from delaypower.envs.model.link import as_link
from delaypower.envs.scorable import Scorable


class DelayPowerVectorEnv(Scorable, VectorEnv):
    """Copies of DelayPower-v0 in one process. The step after a truncation resets and plays no slot."""

    metadata = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        link: SystemLike = None,
        lam: float = DEFAULT_LAM,
        replay: Any = None,
        max_episode_steps: int | None = interface.EPISODE_SLOTS,
        render_mode: str | None = None,
    ) -> None:
        if render_mode is not None:
            raise InputError(
                'render_mode: the native vector env does not render; use vectorization_mode="sync"'
            )
        self._batch = batch = self._build(num_envs, link, lam, max_episode_steps, replay)
        self.num_envs, self._problem, self._tape = batch.copies, batch.problem, batch.tape
        self.single_observation_space = batch.observation_space
        self.single_action_space = gym.spaces.Discrete(batch.sharing.actions)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._flags = [f"_{key}" for key in batch.info_kinds]
        self._holds = [
            np.tile([[played]] * len(self._flags) + [[True]], self.num_envs) for played in (False, True)
        ]

    @staticmethod
    def _build(copies: int, link: Any, lam: float, limit: int | None, replay: Any) -> Batch:
        return LinkBatch(copies, as_link(link), lam, limit, replay)

    def reset(
        self, *, seed: int | Sequence[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        asked = interface.start_queues(options, self._batch.sharing, self.num_envs)
        if isinstance(seed, Sequence):
            self.np_random = np.random.default_rng([whole("seed", one) for one in seed])
        else:
            super().reset(seed=interface.plain_seed(seed))
        self._batch.reset(self.np_random, asked, rewind=seed is not None)
        return self._batch.observe(), self._info({}, played=False)

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        batch, copies = self._batch, self.num_envs
        if not batch.started:
            raise gym.error.ResetNeeded("call reset before step")
        played = not batch.truncated
        if played:
            reward, slot = batch.step(actions)
        else:
            batch.reset(self.np_random)
            reward, slot = (
                np.zeros(copies),
                {key: np.zeros(copies, kind) for key, kind in batch.info_kinds.items()},
            )
        truncated = (np.ones if batch.truncated else np.zeros)(copies, bool)
        return batch.observe(), reward, np.zeros(copies, bool), truncated, self._info(slot, played)

    def action_masks(self) -> np.ndarray:
        """Which rates are feasible now, a row a copy."""
        return self._batch.masks().astype(bool)

    def _info(self, slot: dict[str, np.ndarray], played: bool) -> dict[str, Any]:
        """Gymnasium pairs each key with `_key`, which says for which copies it holds."""
        holds, info = self._holds[played].copy(), slot | {"action_mask": self._batch.masks()}
        info["_action_mask"] = holds[-1]
        for row, flag in enumerate(self._flags if slot else ()):
            info[flag] = holds[row]
        return info


class DelayPowerCellVectorEnv(DelayPowerVectorEnv):
    """Copies of DelayPowerCell-v0."""

    @staticmethod
    def _build(copies: int, link: Any, lam: float, limit: int | None, replay: Any) -> Batch:
        if replay is not None:
            raise InputError("replay: a recording is played on one link, not on a cell")
        return CellBatch(copies, as_cell(interface.DEFAULT_CELL if link is None else link), lam, limit)
