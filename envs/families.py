"""The one place that chooses how a link or a cell is played."""

from typing import Any, NamedTuple

from delaypower.envs.batch import Batch
from delaypower.envs.cell_batch import batch_of
from delaypower.envs.cell_env import DelayPowerCellEnv
from delaypower.envs.env import DelayPowerEnv
from delaypower.envs.model.link import Link
from delaypower.envs.model.system import System
from delaypower.envs.scorable import posed
from delaypower.envs.vector import DelayPowerCellVectorEnv, DelayPowerVectorEnv


class Family(NamedTuple):
    id: str
    single: Any
    vector: Any
    most_copies: int  # for a simulation; a cell's slot has more overhead to share out


LINKS = Family("DelayPower-v0", DelayPowerEnv, DelayPowerVectorEnv, 32)
CELLS = Family("DelayPowerCell-v0", DelayPowerCellEnv, DelayPowerCellVectorEnv, 128)


def family_of(system: System) -> Family:
    return LINKS if isinstance(system, Link) else CELLS


def batch_for(copies: int, system: System, lam: float, max_episode_steps: int | None = None) -> Batch:
    return batch_of(copies, posed(system, lam), max_episode_steps)
