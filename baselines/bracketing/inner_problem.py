"""The inner problem: the least penalised cost of a run whose draws are all known in advance.

With a fee for each slot's blocks, it falls apart into one shortest path for each user. Any fees of 0 or more
give a lower bound on it, by weak duality, and the subgradient method looks for good ones.

See Ye, Zhu and Zhou, "Weakly Coupled Dynamic Program: Information and Lagrangian Relaxations",
arXiv:1405.3363.
"""

from collections.abc import Callable

import numpy as np

from delaypower.baselines.bracketing.penalties import Penalties
from delaypower.baselines.bracketing.reference_runs import Choice, Slot
from delaypower.baselines.bracketing.user_kinds import UserKind

MOMENTUM, FIRST_STEP, LAST_STEP = 0.6, 0.6, 0.05


class InnerProblem:
    """For several runs at once. A **node** is a user's post-decision state. A **move** is what it does
    next: stay silent, deliver 1, 2, … packets, or send a block that fails.

    Attributes:
        costs, targets: `[slot, move, node, run]`: its cost, and its next node's place in `[node, run]`.
        fees: `[slot, run]`
        first, last: `[node, run]`: the values that a path is credited at its start, and pays at its end.
    """

    def __init__(self, kinds: list[UserKind], blocks: int, slots: int, runs: int) -> None:
        self._kinds, self._blocks, self._runs = kinds, blocks, runs
        sizes = [kind.size * len(kind.members) for kind in kinds]
        self._nodes = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
        shape = (slots, moves_of(kinds), sum(sizes), runs)
        self.costs, self.targets = np.full(shape, np.inf), np.zeros(shape, np.intp)
        self.fees, (self.first, self.last) = np.zeros((slots, runs)), np.zeros((2, *shape[2:]))

    def add(self, place: int, when: slice, slot: Slot, choice: Choice, penalties: Penalties) -> np.ndarray:
        """One kind's moves in these slots. Returns, by run, the cost of those that were played."""
        kind, (outcome, context, _), offers = self._kinds[place], slot.draw, choice.offers
        members, states = np.arange(len(kind.members))[:, None], kind.following[:, outcome]
        shared = kind.refusal[:, outcome] + penalties.of_draw + kind.at(kind.holding, states, context)
        expiry, blocked, left = (
            kind.at(each, states, context) for each in (kind.expiry, kind.blocked, kind.left)
        )
        costs = np.full((len(left) + kind.can_fail, *states.shape), np.inf)
        played = np.zeros(outcome.shape)
        for action, packets in enumerate(kind.packets):
            through = (slot.luck < offers.chance[action]) | (packets == 0)
            cost = (
                shared
                + offers.power[action]
                + blocked[packets]
                + np.where(through, expiry[packets], expiry[0])
            )
            cost += np.take_along_axis(penalties.of_luck[action], states, axis=0)
            np.minimum(costs[packets], cost, out=costs[packets], where=through)
            np.minimum(costs[-1], cost, out=costs[-1], where=~through)
            np.copyto(
                played, np.take_along_axis(cost, slot.before[None], axis=0)[0], where=choice.action == action
            )
        nodes = (
            self._nodes[place].start + members * kind.size + np.concatenate([left, left[:1]])[: len(costs)]
        )

        def by_slot(table: np.ndarray) -> np.ndarray:
            table = table.reshape(*table.shape[:3], -1, self._runs).transpose(3, 0, 2, 1, 4)
            return table.reshape(len(table), len(costs), -1, self._runs)

        part = when, slice(len(costs)), self._nodes[place]
        self.costs[part] = by_slot(costs)
        self.targets[part] = by_slot(nodes) * self._runs + np.arange(self._runs)
        return played.reshape(-1, self._runs).sum(axis=0)

    def set_ends(self, place: int, values: np.ndarray, first: np.ndarray, last: np.ndarray) -> None:
        """One kind's `[state, context]` values, in the `[member, run]` contexts at the two ends."""
        for table, context in ((self.first, first), (self.last, last)):
            table[self._nodes[place]] = values[:, context].swapaxes(0, 1).reshape(-1, self._runs)

    def dual(self, fees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By run, the bound at these fees; and by slot and run, the blocks that its paths take."""
        slots, moves = self.costs.shape[:2]
        to_go, totals = np.empty((slots + 1, *self.last.shape)), np.empty(self.costs.shape[1:])
        to_go[-1] = self.last
        for slot in reversed(range(slots)):
            to_go[slot + 1].take(self.targets[slot], out=totals, mode="wrap")
            totals += self.costs[slot]
            sending = totals[1:].min(axis=0)
            sending += fees[slot]
            np.minimum(totals[0], sending, out=to_go[slot])

        starts, bound = [], -self._blocks * fees.sum(axis=0)
        for kind, nodes in zip(self._kinds, self._nodes, strict=True):
            own = (to_go[0] - self.first)[nodes].reshape(-1, kind.size, self._runs)
            starts.append(nodes.start + kind.size * np.arange(len(own))[:, None] + own.argmin(axis=1))
            bound += own.min(axis=1).sum(axis=0)

        at, taken = np.vstack(starts) * self._runs + np.arange(self._runs), np.empty(fees.shape)
        by_move = self.last.size * np.arange(moves)[:, None, None]
        for slot in range(slots):
            entries = by_move + at
            targets = self.targets[slot].take(entries)
            totals = self.costs[slot].take(entries) + to_go[slot + 1].take(targets)
            totals[0] -= fees[slot]
            move = totals.argmin(axis=0)
            at, taken[slot] = self.targets[slot].take(at + self.last.size * move), (move > 0).sum(axis=0)
        return bound, taken

    def bound(self, attained: np.ndarray, steps: int, report: Callable[[float], None]) -> np.ndarray:
        """By run, the best dual found. Polyak's step size aims at the cost of a known schedule."""
        fees, best, direction = self.fees, np.full(self._runs, -np.inf), np.zeros(self.fees.shape)
        for number, share in enumerate(np.geomspace(FIRST_STEP, LAST_STEP, steps)):
            report(number / steps)
            dual, taken = self.dual(fees)
            np.maximum(best, dual, out=best)
            direction = MOMENTUM * direction + taken - self._blocks
            direction[(fees == 0) & (direction < 0)] = 0
            step = share * np.maximum(attained - best, 0) / np.maximum(np.square(direction).sum(axis=0), 1)
            fees = np.maximum(fees + step * direction, 0)
        return best


def moves_of(kinds: list[UserKind]) -> int:
    return max(len(kind.left) + kind.can_fail for kind in kinds)
