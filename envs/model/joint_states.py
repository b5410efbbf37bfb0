"""Numbering the joint states of a cell's users. `axes.py` defines the words axis, pair and seat."""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from delaypower.common import limits
from delaypower.common.errors import InputError
from delaypower.envs.model.axes import Alike, Axis, InStep, Lone, can_be_grouped, keeps_step, phase_at
from delaypower.envs.model.sharing import sharing_of, side_by_side
from delaypower.envs.model.system import System

Groups = tuple[tuple[int, ...], ...]  # the users that are counted together; any other is a group of one


class JointStates:
    """The first axis runs slowest. Arrays of pairs that are given to it are `[user, row]`.

    Attributes:
        seats: The users whose rules the seats of all axes follow, in rising order.
    """

    def __init__(self, system: System, groups: Groups) -> None:
        self._users, self.groups = sharing_of(system).users, groups
        in_step = [index for index, user in enumerate(self._users) if keeps_step(user)]
        shared: list[Axis] = [Alike(list(group), self._users) for group in groups]
        shared += [InStep(in_step, self._users)] if len(in_step) > 1 else []
        alone = set(range(len(self._users))).difference(*(axis.members for axis in shared))
        self.axes: list[Axis] = [*(Lone([index], self._users) for index in sorted(alone)), *shared]
        self.seats = sorted(seat for axis in self.axes for seat in axis.seats)
        self.shape = tuple(axis.size for axis in self.axes)
        self.size = math.prod(self.shape)
        self._strides = {axis: math.prod(self.shape[place + 1 :]) for place, axis in enumerate(self.axes)}

    def cover(self, system: System) -> bool:
        """Whether they include the states of a cell whose users have the same states."""
        for axis in (each for each in self.axes if isinstance(each, InStep)):
            others = [sharing_of(system).users[member] for member in axis.members]
            if not all(map(keeps_step, others)):
                return False
            slots = np.arange(axis.cycle)
            meets = [
                phase_at(own, slots) == phase_at(other, 0)
                for own, other in zip(axis.users, others, strict=True)
            ]
            if not np.all(meets, axis=0).any():
                return False
        return True

    def along(self, axis: Axis, states: np.ndarray | None = None) -> np.ndarray:
        """The axis's own state in these joint states, or in all."""
        return (np.arange(self.size) if states is None else states) // self._strides[axis] % axis.size

    @cached_property
    def pairs(self) -> np.ndarray:
        """`[seat, state]`: the pair on each seat."""
        return self._by_seat([axis.pairs[:, self.along(axis)] for axis in self.axes])

    @cached_property
    def counts(self) -> np.ndarray:
        """`[seat, state]`: how many users hold that pair."""
        return self._by_seat([axis.counts[:, self.along(axis)] for axis in self.axes])

    def unseated(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`[user, row]` pairs that make up these states, and `[seat, row]`: a user on each seat."""
        pairs, seated = np.empty((len(self._users), len(states)), np.intp), []
        for axis in self.axes:
            pairs[axis.members], places = axis.unseated(self.along(axis, states))
            seated.append(np.take(axis.members, places))
        return pairs, self._by_seat(seated)

    def seat_of(self, pairs: np.ndarray) -> np.ndarray:
        seats = np.empty_like(pairs)
        for axis in self.axes:
            seats[axis.members] = np.take(axis.seats, axis.seat_of(pairs[axis.members]))
        return seats

    def index(self, pairs: np.ndarray) -> np.ndarray:
        return np.sum([axis.index(pairs[axis.members]) * self._strides[axis] for axis in self.axes], axis=0)

    def left(self, pairs: np.ndarray) -> np.ndarray:
        """`[row, action]`: the joint post-decision state."""
        return self._joined(
            {axis: zip(axis.members, axis.left(pairs[axis.members]), strict=True) for axis in self.axes}
        )

    def left_by_seat(self) -> np.ndarray:
        """The same for every state, with the actions of the seats."""
        return self._joined(
            {
                axis: zip(axis.seats, [table[self.along(axis)] for table in axis.left_by_seat()], strict=True)
                for axis in self.axes
            }
        )

    def _joined(self, tables: dict[Axis, Any]) -> np.ndarray:
        silence: Any = 0
        changes = {}
        for axis, own in tables.items():
            for sender, table in own:
                changes[sender] = (table - table[:, :1]) * self._strides[axis]
            silence = silence + table[:, :1] * self._strides[axis]
        return silence + side_by_side([changes[sender] for sender in sorted(changes)])

    def _by_seat(self, tables: list[np.ndarray]) -> np.ndarray:
        return np.vstack(tables)[np.argsort([seat for axis in self.axes for seat in axis.seats])]


def alike_users(system: System, marks: Sequence[Hashable] | None = None) -> list[list[int]]:
    """The users, gathered by their links and their weights or, in place of those, `marks`."""
    found = defaultdict(list)
    for index, kind in enumerate(zip(system.users, system.weights if marks is None else marks, strict=True)):
        found[kind].append(index)
    return list(found.values())


def kind_of_each(kinds: list[list[int]]) -> np.ndarray:
    """By user, its place among these `alike_users`."""
    return np.repeat(np.arange(len(kinds)), list(map(len, kinds)))[np.argsort(np.concatenate(kinds))]


@lru_cache(maxsize=32)
def groups_of(system: System, marks: tuple[Hashable, ...] | None = None) -> Groups:
    """With discrete gains, a tie goes to the first user, which tells alike users apart. They are grouped
    only where the cell could not be solved otherwise, and ties among them are then drawn at random.
    """
    users = sharing_of(system).users
    groups = tuple(
        tuple(each) for each in alike_users(system, marks) if len(each) > 1 and can_be_grouped(users[each[0]])
    )
    untied = tuple(group for group in groups if users[group[0]].fading.atoms is None)
    size = JointStates(system, untied).size
    fits = size <= limits.CELL_STATES and size * sharing_of(system).actions <= limits.CELL_CHOICES
    return untied if fits else groups


def check_groups(system: System, groups: Groups) -> None:
    """Refuses a stored policy's groups unless their users have the same states."""
    members, users = [member for group in groups for member in group], sharing_of(system).users
    is_valid = len(set(members)) == len(members) and set(members) <= set(range(len(users))) and all(groups)
    if not is_valid or not all(
        can_be_grouped(users[each]) and users[each].states.layout == users[group[0]].states.layout
        for group in groups
        for each in group
    ):
        raise InputError("groups: each must list users with the same states, and no user twice")


@lru_cache(maxsize=8)
def joint_states_of(system: System, groups: Groups) -> JointStates:
    return JointStates(system, groups)
