"""What lets a scorer see beneath any wrappers: the problem that an environment plays, and its slots."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from delaypower.common.checks import number
from delaypower.common.errors import InputError
from delaypower.envs.model.cell import System, SystemLike, as_system


@dataclass
class Problem:
    link: System
    lam: float
    replays: bool = False
    has_lam: bool = True  # a reward vector has none


class Slots(NamedTuple):
    """What really happened, each by copy; on a tape, by [user, slot, copy]."""

    state: np.ndarray
    gain: np.ndarray
    sent: np.ndarray
    delivered: np.ndarray
    expired: np.ndarray
    refused: np.ndarray


class Tape:
    """While it runs, a reset leaves the link as it is, so that the slots form one long run."""

    def __init__(self, copies: int, users: int = 1) -> None:
        self._shape, self.running = (-1, users, len(Slots._fields), copies), False
        self.rows: list[tuple[Any, ...]] = []  # slot after slot, and within one, user after user

    def take(self) -> Slots:
        rows, self.rows = self.rows, []
        columns = np.array(rows, dtype=float).reshape(self._shape).transpose(2, 1, 0, 3)
        state, *packets = np.delete(columns, 1, axis=0).astype(np.intp)
        return Slots(state, columns[1], *packets)


class Scorable:
    """Scorers use its methods and not its attributes, since only calls cross wrappers and processes."""

    _problem: Problem
    _tape: Tape

    @property
    def link(self) -> System:
        return self._problem.link

    @link.setter
    def link(self, link: SystemLike) -> None:
        if as_system(link) != self.link:
            raise InputError("link: the spaces depend on it, so it is fixed; make a new environment")

    @property
    def lam(self) -> float:
        """It may be assigned, and applies from the next slot."""
        return self._problem.lam

    @lam.setter
    def lam(self, lam: float) -> None:
        if not self._problem.has_lam:
            raise InputError("lam: a reward vector has none; weigh it with (1, lam)")
        self._problem.lam = number("lam", lam)

    def _played_problem(self) -> Problem:
        return self._problem

    def _take_slots(self, keep_taping: bool) -> Slots:
        self._tape.running = keep_taping
        return self._tape.take()
