"""Policies of a cell, and those among them that serve the largest saving."""

from abc import abstractmethod
from typing import Any

import numpy as np

from delaypower.baselines.policies.stored import StoredPolicy
from delaypower.common.errors import InputError
from delaypower.envs.actions.pieces import observed
from delaypower.envs.actions.table import sum_by
from delaypower.envs.model.joint_states import Groups
from delaypower.envs.model.sharing import sharing_of, side_by_side
from delaypower.envs.model.system import System


class CellPolicy(StoredPolicy):
    """A policy for a cell, as `solve`, `learn` and `classical_scheduler` give. `link` is that cell."""

    kind: str

    def __init__(self, cell: System, lam: float | None) -> None:
        self.link, self.lam, self._sharing = cell, lam, sharing_of(cell)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self.link.users)} users, lam={self.lam})"

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[np.ndarray, Any]:
        """Stable-Baselines3's interface, for one observation or an array of them."""
        states, gains = self._sharing.read(observation)
        users, shape = self._sharing.users, states.shape[1:]
        gains = np.array(
            [user.fading.unrounded(gain.ravel()) for user, gain in zip(users, gains, strict=True)]
        )
        actions, state = self.act(states.reshape(len(users), -1), gains, state)
        return actions.reshape(shape + self._sharing.action_shape), state

    @abstractmethod
    def act(self, states: np.ndarray, gains: np.ndarray, memory: Any = None) -> tuple[np.ndarray, Any]:
        """The actions for `[user, row]` states and gains, and what to remember for the next slot."""

    @abstractmethod
    def _stored(self) -> dict[str, Any]: ...

    def check_fits(self, system: System) -> None:
        def shapes(cell: System) -> list[Any]:
            return [
                cell.blocks,
                *((user.layout, user.max_rate, len(user.powers or ())) for user in cell.users),
            ]

        if type(system) is not type(self.link) or shapes(system) != shapes(self.link):
            raise InputError(
                "policy: it does not fit this link: it is for a cell with other users, states, rates or "
                "blocks"
            )

    def _table(self) -> dict[str, Any]:
        return {"kind": self.kind, "parts": self._stored()}


class SavingsPolicy(CellPolicy):
    """It takes the actions whose savings most exceed their power. Of equals, the first wins."""

    @abstractmethod
    def savings(self, pairs: np.ndarray) -> np.ndarray:
        """`[row, action]`: 0 for silence, and minus infinity where the queue is too short."""

    def treats_alike(self, groups: Groups) -> bool:
        """Whether it is known that swapping two users of a group only swaps what is done for them."""
        return not groups

    def act(self, states: np.ndarray, gains: np.ndarray, memory: Any = None) -> tuple[np.ndarray, None]:
        return self._sharing.best_actions(self.surplus(states, gains)), None

    def _can_tie(self, groups: Groups) -> bool:
        return any(self._sharing.users[group[0]].fading.atoms is not None for group in groups)

    def surplus(self, states: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """`[row, action]`. A saving counts only if the block is decoded."""
        sharing = self._sharing
        savings = self.savings(sharing.pairs(states, gains))
        if sharing.has_curves:
            savings = savings * (1 - sharing.failures(np.zeros(len(gains)), gains))
        return savings - sharing.extra_power(gains)


class SeparatePolicy(SavingsPolicy):
    """Each user's savings depend on its own state alone: `tables` are `[user][pair, action]`.

    Real fading has no bands. So there a pair has a bin between the user's `edges`, and its savings already
    allow for failed blocks.
    """

    kind = "separate"

    def __init__(self, cell: System, lam: float | None, tables: Any, edges: Any = None) -> None:
        super().__init__(cell, lam)
        users = self._sharing.users
        self._edges = edges and _by_user("edges", edges, [np.shape(each)[:1] for each in edges[: len(users)]])
        bands = [len(each) + 1 for each in edges] if edges else [user.fading.bands for user in users]
        allowed = [np.repeat(user.allowed, own, axis=0) for user, own in zip(users, bands, strict=True)]
        tables = _by_user("tables", tables, [each.shape for each in allowed])
        self._tables = [np.where(*own, -np.inf) for own in zip(allowed, tables, strict=True)]

    def surplus(self, states: np.ndarray, gains: np.ndarray) -> np.ndarray:
        if not self._edges:
            return super().surplus(states, gains)
        own = zip(self._edges, states, observed(gains), strict=True)
        pairs = np.array([state * (len(edges) + 1) + edges.searchsorted(gain) for edges, state, gain in own])
        return self.savings(pairs) - self._sharing.extra_power(gains)

    def savings(self, pairs: np.ndarray) -> np.ndarray:
        return side_by_side([table[pair] for table, pair in zip(self._tables, pairs, strict=True)])

    def treats_alike(self, groups: Groups) -> bool:
        return not self._can_tie(groups) and all(
            part[group[0]] == part[other]
            for part in self._stored().values()
            for group in groups
            for other in group
        )

    def _stored(self) -> dict[str, Any]:
        edges = {"edges": [each.tolist() for each in self._edges]} if self._edges else {}
        return {"tables": [np.nan_to_num(table, neginf=0).tolist() for table in self._tables]} | edges


class CongestionPolicy(SeparatePolicy):
    """Each user's savings are its `tables` plus its `slopes` times its **congestion**.

    That is the sum of the other users' `loads`, over its `usual` size, less 1. A user's load, by pair, is
    the value of its queue in Whittle's relaxation or, on real fading, its length.
    """

    kind = "congestion"

    def __init__(
        self,
        cell: System,
        lam: float | None,
        tables: Any,
        slopes: Any,
        loads: Any,
        usual: Any,
        edges: Any = None,
    ) -> None:
        super().__init__(cell, lam, tables, edges)
        self._slopes = _by_user("slopes", slopes, [table.shape for table in self._tables])
        self._loads = _by_user("loads", loads, [table.shape[:1] for table in self._tables])
        self._usual = checked_array("usual", usual, (len(cell.users),))
        if self._usual.min() <= 0:
            raise InputError("usual: must be above 0")

    def savings(self, pairs: np.ndarray) -> np.ndarray:
        loads = np.array([load[pair] for load, pair in zip(self._loads, pairs, strict=True)])
        congestion = (loads.sum(axis=0) - loads) / self._usual[:, None] - 1
        slopes = side_by_side([slope[pair] for slope, pair in zip(self._slopes, pairs, strict=True)])
        return super().savings(pairs) + slopes * congestion[self._sharing.user_of].T

    def _stored(self) -> dict[str, Any]:
        parts: dict[str, Any] = {"slopes": self._slopes, "loads": self._loads, "usual": self._usual}
        return super()._stored() | {name: [each.tolist() for each in part] for name, part in parts.items()}


class TurnPolicy(CellPolicy):
    """A rule picks among the users that have packets, who then take their actions of largest surplus.

    "longest-queue-first" weighs the queues by `weights`, which are the cell's unless they are given.
    """

    kind = "turn"
    RULES = ("longest-queue-first", "best-channel-first", "round-robin", "proportional-fair")
    FAIR_SLOTS = 100  # the time constant of the throughput's exponential mean
    _weights: Any = None

    def __init__(self, cell: System, lam: float | None, rule: str, tables: Any, weights: Any = None) -> None:
        super().__init__(cell, lam)
        if rule not in self.RULES:
            raise InputError(f"rule: must be one of {', '.join(self.RULES)}, not {rule!r}")
        self._rule, self._rates = rule, SeparatePolicy(cell, lam, tables)
        if weights is not None:
            self._weights = checked_array("weights", weights, (len(cell.users),)).tolist()

    def act(self, states: np.ndarray, gains: np.ndarray, memory: Any = None) -> tuple[np.ndarray, Any]:
        """Round robin remembers whose turn it last was, and proportional fair each user's throughput."""
        sharing, rows = self._sharing, np.arange(states.shape[1])
        queues = np.array(
            [user.states.queue[state] for user, state in zip(sharing.users, states, strict=True)]
        )
        if self._rule == "round-robin":
            ranks = [(np.arange(len(queues))[:, None] - (-1 if memory is None else memory) - 1) % len(queues)]
        elif self._rule == "proportional-fair":
            memory = np.array([[user.mean_arrival] for user in sharing.users]) if memory is None else memory
            ranks = [-np.log2(1 + gains) / np.maximum(memory, 1e-100)]
        else:  # equal queues go to the better channel
            weights = np.array(self._weights or self.link.weights)
            ranks = [-gains, *[-queues * weights[:, None]] * (self._rule == "longest-queue-first")]
        order = np.lexsort([*(np.where(queues > 0, each, 0) for each in ranks), queues == 0], axis=0)
        actions = sharing.serving(sharing.claims(self._rates.surplus(states, gains))[1], order)
        if self._rule == "round-robin":
            return actions, order[np.count_nonzero(queues, axis=0).clip(1, sharing.blocks) - 1, rows]
        if self._rule == "proportional-fair":
            return actions, memory + (self._throughput(actions, gains) - memory) / self.FAIR_SLOTS
        return actions, None

    def _throughput(self, actions: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """The packets that each user is expected to deliver, since a policy is not told which blocks fail."""
        sharing = self._sharing
        packets = side_by_side([user.actions.packets for user in sharing.users])
        through = packets * (1 - sharing.failures(sharing.error_rates, gains))
        taken = actions.reshape(len(actions), -1)
        delivered = np.take_along_axis(np.broadcast_to(through, (len(taken), len(packets))), taken, axis=1)
        return sum_by(sharing.user_of[taken], delivered, len(gains)).T

    def _stored(self) -> dict[str, Any]:
        return (
            {"rule": self._rule}
            | self._rates._stored()
            | ({"weights": self._weights} if self._weights else {})
        )


def _by_user(name: str, tables: Any, shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
    if len(tables) != len(shapes):
        raise InputError(f"{name}: needs one for each of the {len(shapes)} users")
    return [checked_array(name, *own) for own in zip(tables, shapes, strict=True)]


def checked_array(name: str, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = np.array(values, dtype=float)
    if array.shape != shape or not np.isfinite(array).all():
        raise InputError(f"{name}: must be finite numbers of shape {shape}, not {array.shape}")
    return array
