"""A cell's policies that come from a table over its joint states."""

from typing import Any

import numpy as np

from delaypower.baselines.policies.cell_policies import CellPolicy, SavingsPolicy, checked_array
from delaypower.common.errors import InputError
from delaypower.envs.model.joint_states import Groups, check_groups, joint_states_of
from delaypower.envs.model.system import System, with_penalties


class JointPolicy(SavingsPolicy):
    """Savings from a table of the value of every joint state that a slot can leave.

    The users of each of `groups` are counted together, and a tie among them is drawn at random.
    """

    kind = "joint"

    def __init__(
        self, cell: System, lam: float | None, values: Any, error_rates: Any, groups: Any = ()
    ) -> None:
        super().__init__(cell, lam)
        self.groups: Groups = tuple(tuple(group) for group in groups)
        check_groups(cell, self.groups)
        self._states = joint_states_of(cell, self.groups)
        self._values = checked_array("values", values, (self._states.size,))
        self._error_rates = checked_array("error_rates", error_rates, (len(cell.users),))

    def savings(self, pairs: np.ndarray) -> np.ndarray:
        failures = self._sharing.failures(self._error_rates)
        return self._sharing.savings(pairs, self._values[self._states.left(pairs)], failures)

    def treats_alike(self, groups: Groups) -> bool:
        if self._can_tie(groups) or self._can_tie(self.groups):
            return groups == self.groups
        return all(any(set(group) <= set(own) for own in self.groups) for group in groups)

    def act(self, states: np.ndarray, gains: np.ndarray, memory: Any = None) -> tuple[np.ndarray, None]:
        surplus, sharing = self.surplus(states, gains), self._sharing
        if not self._can_tie(self.groups):
            return surplus.argmax(axis=1), None
        turn = self._states.seat_of(sharing.pairs(states, gains)) + _uniform(states.shape)
        order = np.pad(turn[sharing.user_of[1:]].T, ((0, 0), (1, 0)), constant_values=-1)
        return np.where(surplus == surplus.max(axis=1, keepdims=True), order, np.inf).argmin(axis=1), None

    def check_fits(self, system: System) -> None:
        super().check_fits(system)
        if not self._states.cover(system):
            raise InputError(
                "policy: it does not fit this link: it was solved for other offsets between users"
            )

    def _stored(self) -> dict[str, Any]:
        stored = {"values": self._values.tolist(), "error_rates": self._error_rates.tolist()}
        return stored | ({"groups": list(map(list, self.groups))} if self.groups else {})


class MixedPolicy(CellPolicy):
    """In each joint state it follows one of several `JointPolicy`s, drawn from NumPy's global generator.

    `parts` hold each one's values and its users' drop penalties, and `chances` are `[part, joint state]`.
    """

    kind = "mixed"

    def __init__(self, cell: System, lam: float | None, parts: Any, chances: Any, groups: Any = ()) -> None:
        super().__init__(cell, lam)
        self.parts = [
            JointPolicy(
                with_penalties(cell, checked_array("penalties", part["penalties"], (len(cell.users),))),
                lam,
                part["values"],
                self._sharing.error_rates,
                groups,
            )
            for part in parts
        ]
        self.groups = self.parts[0].groups
        self._states = joint_states_of(cell, self.groups)
        self.chances = checked_array("chances", chances, (len(parts), self._states.size))

    def act(self, states: np.ndarray, gains: np.ndarray, memory: Any = None) -> tuple[np.ndarray, None]:
        cumulative = self.chances_in(self._sharing.pairs(states, gains)).cumsum(axis=0)
        drawn = (cumulative[:-1] <= _uniform(states.shape[1])).sum(axis=0)
        return np.array([part.act(states, gains)[0] for part in self.parts])[
            drawn, np.arange(len(drawn))
        ], None

    def check_fits(self, system: System) -> None:
        self.parts[0].check_fits(system)

    def _stored(self) -> dict[str, Any]:
        parts = [
            {"values": part._stored()["values"], "penalties": [user.drop_penalty for user in part.link.users]}
            for part in self.parts
        ]
        return {
            "parts": parts,
            "chances": self.chances.tolist(),
            "groups": list(map(list, self._states.groups)),
        }

    def treats_alike(self, groups: Groups) -> bool:
        return self.parts[0].treats_alike(groups)

    def chances_in(self, pairs: np.ndarray) -> np.ndarray:
        return self.chances[:, self._states.index(pairs)]


def _uniform(shape: Any) -> np.ndarray:
    return np.random.random(shape)  # noqa: NPY002 (`simulate` seeds it, as Stable-Baselines3 does)
