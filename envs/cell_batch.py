"""Many copies of a cell, made of each user's copies of its link."""

from typing import Any

import numpy as np

from delaypower.envs import interface
from delaypower.envs.batch import Batch, LinkBatch
from delaypower.envs.model.cell import Cell
from delaypower.envs.model.draws import Replay
from delaypower.envs.model.sharing import side_by_side
from delaypower.envs.scorable import Problem


class CellBatch(Batch):
    def __init__(self, copies: int, problem: Problem, max_episode_steps: int | None = None) -> None:
        super().__init__(copies, problem, max_episode_steps)
        self.users = [LinkBatch(copies, Problem(user, problem.lam)) for user in problem.link.users]
        self.observation_space = interface.end_to_end([user.observation_space for user in self.users])

    def _play(self, actions: np.ndarray, lam: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        own = zip(self.users, self.sharing.requests_of(actions), self.sharing.weights, strict=True)
        total: Any = 0
        totals: Any = dict.fromkeys(
            ["sent", "power", "dropped", "cost"] + ["delivered"] * self.sharing.can_fail, 0
        )
        for (user, asked, weight), share in zip(own, self.sharing.arrival_shares, strict=True):
            cost, info = user.play(asked, lam * weight)
            total += cost
            info["cost"] *= share
            for key in totals:
                totals[key] += info.get(key, info["sent"])  # what cannot fail is delivered
        return total, totals

    def observe(self) -> np.ndarray:
        observations = np.empty((self.copies, self.sharing.width), np.float32)
        for user, columns in zip(self.users, self.sharing.columns, strict=True):
            # A column at a time, since NumPy copies short rows slowly.
            for column, values in enumerate(user.observe().T, columns.start):
                observations[:, column] = values
        return observations

    def masks(self) -> np.ndarray:
        return self.sharing.by_block(side_by_side([user.masks() for user in self.users]))


def batch_of(
    copies: int, problem: Problem, max_episode_steps: int | None, replay: Replay | None = None
) -> Batch:
    if isinstance(problem.link, Cell):
        return CellBatch(copies, problem, max_episode_steps)
    return LinkBatch(copies, problem, max_episode_steps, replay)
