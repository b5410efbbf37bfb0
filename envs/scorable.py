"""The base of every environment: its `link` and `lam`, and the hooks that `simulate` uses to score a policy.

Wrappers may change observations and rewards, so a scorer reads the problem and the true transitions from the
unwrapped environment. An agent needs none of the private methods here.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from delaypower.common.checks import number
from delaypower.common.errors import InputError
from delaypower.envs.model.cell import Cell
from delaypower.envs.model.dynamics import Slots
from delaypower.envs.model.link import Link
from delaypower.envs.model.objective import Limit, Objective, objective_for
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System, SystemLike, as_system

NO_LAM = "lam: a reward vector has none; weigh it with (1, lam)"


@dataclass
class Problem:
    """What an environment plays. A benchmark sets the callbacks, to see what an agent reads and plays."""

    link: System
    lam: float
    replays: bool = False
    has_lam: bool = True  # a reward vector has none
    bounded: Objective | None = None
    on_read: Callable[[str], None] | None = field(default=None, compare=False, repr=False)
    on_slot: Callable[[list[Slots]], None] | None = field(default=None, compare=False, repr=False)


def posed(system: System, lam: float | None, max_delay: Limit = None, max_loss: Limit = None) -> Problem:
    """The problem for an environment's arguments. Under a bound, `lam` is 0: waiting costs no reward."""
    objective = objective_for(system, lam, max_delay=max_delay, max_loss=max_loss)
    return Problem(objective.charged(system), objective.lam, bounded=objective if objective.bounds else None)


class Tape:
    """A log of the true transitions, for a scorer.

    While it is running, a reset leaves the queues as they are, so that the episodes join into one long run.
    """

    def __init__(self, copies: int, users: int = 1) -> None:
        self._shape, self.running = (-1, users, len(Slots._fields), copies), False
        self.rows: list[tuple[Any, ...]] = []  # slot after slot, and within one, user after user

    def take(self) -> Slots:
        rows, self.rows = self.rows, []
        columns = np.array(rows, dtype=float).reshape(self._shape).transpose(2, 1, 0, 3)
        state, *packets = np.delete(columns, 1, axis=0).astype(np.intp)
        return Slots(state, columns[1], *packets)


@dataclass
class Looks:
    """The environments whose masks a policy has read, or that it has reset, while it was asked for an action.

    A policy that reads an environment depends on more than its observation, so a scorer has to know.
    """

    read: list[Any] = field(default_factory=list)
    reset: list[Any] = field(default_factory=list)


LOOKS: ContextVar[Looks | None] = ContextVar("looks", default=None)


class _FixedKey:
    """A key of the link or cell, as an attribute. Otherwise an assignment would succeed and do nothing."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, env: Any, owner: type) -> Any:
        if env is None:
            return self
        link = env._read_link(self._name)
        if hasattr(link, self._name) or self._name not in Link.model_fields:
            return getattr(link, self._name, None)
        return tuple(getattr(user, self._name) for user in link.users)

    def __set__(self, env: Any, value: Any) -> None:
        raise InputError(
            f"{self._name}: only lam can be assigned; make a new environment or, if it is your subclass's "
            "own attribute, give it another name"
        )


class Scorable:
    """Scorers use its methods and not its attributes, since only calls cross wrappers and processes."""

    _problem: Problem
    _tape: Tape
    _users: Any  # each one's engine, with its `draws`
    cost_limits: np.ndarray  # those of `info["costs"]`; empty without a bound

    @property
    def link(self) -> System:
        return self._read_link("link")

    @link.setter
    def link(self, link: SystemLike) -> None:
        if as_system(link) != self._problem.link:
            raise InputError("link: the spaces depend on it, so it is fixed; make a new environment")

    @property
    def lam(self) -> float:
        """It may be assigned, and applies from the next slot."""
        return self._problem.lam

    @lam.setter
    def lam(self, lam: float) -> None:
        if not self._problem.has_lam:
            raise InputError(NO_LAM)
        self._problem.lam = number("lam", lam)

    @property
    def observation_parts(self) -> tuple[range, ...]:
        """For each user, the places of its numbers in an observation."""
        return tuple(range(own.start, own.stop) for own in sharing_of(self._problem.link).columns)

    @property
    def action_parts(self) -> tuple[range, ...]:
        """For each user, the actions of a block that serve it. Action 0, silence, is nobody's."""
        return tuple(range(own.start, own.stop) for own in sharing_of(self._problem.link).spans)

    def _read_link(self, key: str) -> System:
        """The link, for outside code. A benchmark is told, since an agent that reads it is no black box."""
        if self._problem.on_read is not None:
            self._problem.on_read(key)
        return self._problem.link

    def _played_problem(self) -> Problem:
        return self._problem

    def _is_taping(self) -> bool:
        return self._tape.running

    def _now(self) -> tuple[np.ndarray, np.ndarray]:
        """The states and gains, as `[user, copy]`."""
        raise NotImplementedError

    def _note_look(self, reset: bool = False) -> None:
        if (looks := LOOKS.get()) is not None:
            (looks.reset if reset else looks.read).append(self)

    def _lend(self, lent: bool) -> None:
        """Set the environment's state aside and play a copy, or restore it, so that scoring leaves no trace.

        It is a method so that a scorer can call it on an environment in a subprocess.
        """
        self.__dict__ = (
            deepcopy(vars(self), {id(self): self}) | {"_set_aside": vars(self)}
            if lent
            else vars(self).get("_set_aside", vars(self))
        )

    def _rewind(self) -> np.ndarray:
        """Let a reset with a seed begin a pass over the recording in every copy, and return its gains."""
        self._tape.running = False
        return self._users[0].draws.line_up()

    def _take_slots(self) -> Slots:
        """The transitions since the last call. The first call starts the `Tape`."""
        self._tape.running = True
        return self._tape.take()


FIXED_KEYS = (*Link.model_fields, *Cell.model_fields, "replay")
for _key in FIXED_KEYS:
    setattr(Scorable, _key, _FixedKey(_key))


class StorableSpec:
    """A spec in plain values, so that `spec.to_json` and Minari can store it."""

    _spec: Any = None

    @property
    def spec(self) -> Any:
        return self._spec

    @spec.setter
    def spec(self, spec: Any) -> None:
        self._spec = spec and replace(spec, kwargs={key: _plain(value) for key, value in spec.kwargs.items()})


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if hasattr(value, "to_dict"):
        with suppress(InputError):  # a law of the user's own class has no plain form
            return value.to_dict()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value
