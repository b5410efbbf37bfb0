"""The plane of observations that a picture of a policy shows, and what a policy sends all over it."""

from typing import Any

import numpy as np

from delaypower.baselines.classical.by_name import classical_scheduler
from delaypower.baselines.policies.cell_policies import CellPolicy
from delaypower.baselines.policies.piecewise import Policy
from delaypower.baselines.real_fading.relaxation import relaxation_of
from delaypower.baselines.real_fading.samples import layout_for
from delaypower.baselines.solving.comparators import optimum_of
from delaypower.envs.channels.band_process import Fading
from delaypower.envs.model.axes import keeps_step, phase_at
from delaypower.envs.model.cell import Cell
from delaypower.envs.model.link import Link
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.states import States
from delaypower.envs.model.system import System

LINK_COLUMNS, CELL_COLUMNS = 600, 120
MOST_ROWS = 200
SHORT_BUFFER = 24
SHOWN_QUEUE = 3
SEARCHED_SLOTS, VISITED_SLOTS = 4_096, 100_000


class Slice:
    """A grid of observations.

    Attributes:
        x, y: The edges of its columns and rows.
        states, gains: `[user, point]`, row after row.
    """

    x: np.ndarray
    y: np.ndarray
    states: np.ndarray
    gains: np.ndarray

    def __init__(self, system: System) -> None:
        self.system, self.sharing = system, sharing_of(system)

    def chances(self, policy: Any, draws: bool = False) -> np.ndarray:
        """`[row, column, action]`, after clipping, for one of our policies or a `Scheduler`."""
        sharing, points = self.sharing, (self.states, self.gains)
        if isinstance(policy, Policy):
            sent = policy.sending(self.system.one_link(), self.states[0], self.gains[0])
        elif draws:
            sent = policy.sending(*points)
        else:
            sent = sharing.sending(*points, np.eye(sharing.actions)[self._actions(policy)])
        return sent.reshape(-1, len(self.x) - 1, sent.shape[-1])

    def _actions(self, policy: Any) -> np.ndarray:
        points = self.states, self.gains
        return policy.act(*points)[0] if isinstance(policy, CellPolicy) else policy.sent(*points)


class LinkSlice(Slice):
    """Queue against gain. A long buffer is cut off well above the queues that the optimum visits.

    Where a state is more than its queue, it takes the newest packets, in the `phase` in which the
    optimum holds the most. On a link that sleeps, all rows come twice: awake, and then asleep.

    Attributes:
        reference: The optimum or, on a link that is only bracketed, the scheduler `memoryless`.
        shares: Its share of slots in each state.
    """

    reference: Any

    def __init__(self, link: Link, lam: float) -> None:
        super().__init__(link)
        (user,) = self.sharing.users
        if link.why_bracketed:
            self.reference = classical_scheduler("memoryless", link, lam=lam)
            visits = relaxation_of(link, lam).play(self.reference, *layout_for(link, VISITED_SLOTS), 0).states
            self.shares = np.bincount(visits.ravel(), minlength=user.states.count) / visits.size
        else:
            self.reference = optimum_of(link, lam).policy
            self.shares = self.reference.averages(link).occupancy.sum(axis=1)
        states, shares = user.states, self.shares
        visited = np.cumsum(np.bincount(states.queue, shares)).searchsorted(0.9999)
        self.phase = int(np.bincount(states.phase, shares * states.queue).argmax())
        top = min(max(int(1.25 * visited), SHORT_BUFFER), _longest_by_phase(states)[self.phase])
        stride = top // MOST_ROWS + 1
        queues = np.arange(0, top + 1, stride)
        self.x = gain_edges(user.fading, LINK_COLUMNS)
        self.y = np.append(queues, queues[-1] + stride) - stride / 2
        modes = np.unique([0, states.modes - 1])[:, None]
        grid = np.meshgrid(middles(self.x), (states.holding(queues, self.phase) + modes).ravel())
        self.gains, self.states = (each.reshape(1, -1) for each in grid)


class CellSlice(Slice):
    """The last user's gain against the first's. They hold a few new packets, and the others none.

    Attributes:
        queues: What each of the two holds.
        phases: Each user's.
        rates: `[outcome, user]`: the packets that the two send. With one block, the outcomes are the actions.
    """

    def __init__(self, cell: Cell, lam: float) -> None:
        super().__init__(cell)
        users, self.shown = self.sharing.users, (0, len(cell.users) - 1)
        self.x, self.y = (gain_edges(users[index].fading, CELL_COLUMNS) for index in self.shown)
        self.phases = self._fullest_phases()
        self.queues = {
            index: min(SHOWN_QUEUE, int(_longest_by_phase(users[index].states)[self.phases[index]]))
            for index in self.shown
        }
        held = [
            [user.states.holding(self.queues.get(index, 0), self.phases[index])]
            for index, user in enumerate(users)
        ]
        self.states = np.repeat(held, CELL_COLUMNS**2, axis=1)
        self.gains = np.repeat([[user.fading.high] for user in users], CELL_COLUMNS**2, axis=1)
        for index, grid in zip(self.shown, np.meshgrid(middles(self.x), middles(self.y)), strict=True):
            self.gains[index] = grid.ravel()
        if cell.blocks == 1:
            self.rates = self._packets(self.sharing.requests)
        else:
            self.rates = np.indices((SHOWN_QUEUE + 1,) * 2).reshape(2, -1).T

    def chances(self, policy: Any, draws: bool = False) -> np.ndarray:
        """`[row, column, outcome]`. With several blocks, a policy that draws takes its likeliest action."""
        if self.sharing.blocks == 1:
            return super().chances(policy, draws)
        sent = self._packets(self.sharing.clip(self.states, self._actions(policy), self.gains))
        return (sent[:, None] == self.rates).all(axis=2).reshape(CELL_COLUMNS, CELL_COLUMNS, -1).astype(float)

    def _packets(self, requests: np.ndarray) -> np.ndarray:
        users = self.sharing.users
        return np.column_stack([users[index].actions.packets[requests[index]] for index in self.queues])

    def _fullest_phases(self) -> list[int]:
        """Users with offsets are shown in a slot in which the two can both hold packets, if there is one."""
        users, slots = self.sharing.users, np.arange(SEARCHED_SLOTS)
        longest = [np.minimum(_longest_by_phase(user.states), SHOWN_QUEUE) for user in users]
        phases = [
            phase_at(user, slots) if keeps_step(user) else np.full(len(slots), own.argmax())
            for user, own in zip(users, longest, strict=True)
        ]
        slot = np.prod([longest[index][phases[index]] + 0.1 for index in self.shown], axis=0).argmax()
        return [int(own[slot]) for own in phases]


def _longest_by_phase(states: States) -> np.ndarray:
    longest = np.zeros(states.phases, np.intp)
    np.maximum.at(longest, states.phase, states.queue)
    return longest


def gain_edges(fading: Fading, columns: int) -> np.ndarray:
    """Rare fades and peaks are left out, or they would take up most of a log axis."""
    if fading.atoms is not None:
        return np.geomspace(fading.low / (4 if fading.can_be_off else 1.2), fading.high * 1.2, columns + 1)
    rare = float(fading.shown.laws[0].quantile(np.array(0.005)))
    peak = float(fading.shown.laws[-1].quantile(np.array(0.999)))
    return np.geomspace(
        rare if rare > 3 * fading.low else fading.low, min(fading.high, 3 * peak), columns + 1
    )


def middles(edges: np.ndarray) -> np.ndarray:
    return np.sqrt(edges[:-1] * edges[1:])
