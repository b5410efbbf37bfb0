"""Alike users, with their link's rules as tables that serve all of a user's states at once.

No action changes a user's **context**: its traffic's phase and its channel's band. So a state here is
numbered within its phase, from the empty one, and tables are `[state, context]`. Draws are `[member, row]`.
"""

from typing import Any, NamedTuple

import numpy as np

from delaypower.baselines.cell_solver.whittle_relaxation import WhittleRelaxation
from delaypower.envs.channels.markov_chain import Outcomes
from delaypower.envs.model.axes import keeps_step, phase_at
from delaypower.envs.model.dynamics import Dynamics
from delaypower.envs.model.joint_states import alike_users
from delaypower.envs.model.layouts import Support
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System


class Draw(NamedTuple):
    """The exogenous randomness between two slots."""

    outcome: np.ndarray  # one of the traffic's: a phase, the next phase, and the arrivals
    context: np.ndarray
    gain: np.ndarray


class Offers(NamedTuple):
    """By `[action, member, row]`: the power above that of silence, and the chance of getting through."""

    power: np.ndarray
    chance: np.ndarray


class UserKind:
    """The `members` of a cell that have the same link and weight.

    Attributes:
        states: `[state, context]`: its number on the link. A phase with fewer states repeats its empty one.
        left, expiry, blocked: `[packets that leave, state, context]`: the post-decision state, the cost of
            what expires, and infinity where so many cannot be sent.
        holding: The cost of the queue.
        following, refusal: `[state, outcome]`: the next state, and the cost of what does not fit.
        load: The value of its queue in Whittle's relaxation, which is 0 for an empty one.
        load_ahead: The mean of the next slot's load and refusal, by post-decision state.
    """

    def __init__(self, dynamics: Dynamics, members: list[int], lam: float, relaxed: Any) -> None:
        self.dynamics, self.members, self.relaxed = dynamics, members, relaxed
        states, self.bands, self.packets = dynamics.states, dynamics.fading.bands, dynamics.actions.packets
        order, sizes = np.argsort(states.phase, kind="stable"), np.bincount(states.phase)
        firsts, self.size = np.cumsum(sizes) - sizes, int(sizes.max())
        self.within_phase = np.argsort(order) - firsts[states.phase]
        places = np.arange(self.size)[:, None]
        by_phase = order[firsts + places * (places < sizes)]
        self.states = by_phase.repeat(self.bands, axis=1)
        self.contexts = self.states.shape[1]
        self.can_fail = bool(dynamics.error_rate or dynamics.actions.has_curves)

        self.left = self.within_phase[dynamics.left.T[:, self.states]]
        self.expiry = dynamics.drop_penalty * dynamics.expired.T[:, self.states]
        self.blocked = dynamics.blocked[:, 0].T[dynamics.rates][:, self.states]
        self.holding = lam * states.queue[self.states]

        support = Support.of(dynamics.link.traffic)
        self._phase, self._next_phase, count = support.outcomes(np.arange(states.phases))
        following, refused = dynamics.admit(by_phase[:, self._phase], count, self._next_phase)
        self.following, self.refusal = self.within_phase[following], dynamics.drop_penalty * refused
        self._chances = (
            dynamics.traffic.transitions[self._phase, self._next_phase]
            * dynamics.arrivals[self._next_phase, count]
        )
        self._first_outcome = np.cumsum(support.branches) - support.branches
        cumulative = np.ones((states.phases, support.branches.max() - 1))
        for row, own in zip(cumulative, np.split(self._chances, self._first_outcome[1:]), strict=True):
            row[: len(own) - 1] = own.cumsum()[:-1]
        self._outcomes = Outcomes(cumulative)

        values = relaxed.values[self.states, np.arange(self.contexts) % self.bands]
        self.load = values - values[0]
        self.load_ahead = self._expected(self.load)

    def _expected(self, values: np.ndarray) -> np.ndarray:
        """`[post-decision state, context]`: the mean of the next state's value and the refusal."""
        after = (
            values.reshape(self.size, -1, self.bands)[self.following, self._next_phase]
            + self.refusal[..., None]
        )
        by_phase = np.add.reduceat(after * self._chances[:, None], self._first_outcome, axis=1)
        return (by_phase @ self.dynamics.fading.transitions.T).reshape(self.size, -1)

    def first_contexts(self, rng: np.random.Generator, clock: np.ndarray) -> np.ndarray:
        """From their stationary law. Users whose offsets keep them in step share each row's `clock`."""
        dynamics, shape = self.dynamics, (len(self.members), len(clock))
        phase, band = (
            chain.first(rng, len(clock) * len(self.members)).reshape(shape)
            for chain in (dynamics.traffic, dynamics.fading.chain)
        )
        return (phase_at(dynamics, clock) if keeps_step(dynamics) else phase) * self.bands + band

    def draw(self, context: np.ndarray, uniforms: np.ndarray) -> Draw:
        """What follows these contexts, from three uniform numbers each."""
        fading = self.dynamics.fading
        phase, band = np.divmod(context, self.bands) if self.contexts > 1 else (context, context)
        outcome = self._first_outcome.take(phase) + self._outcomes.of(phase, uniforms[0])
        if self.bands > 1:
            band = fading.chain.walk(band.ravel(), uniforms[1].reshape(1, -1)).reshape(band.shape)
        return Draw(
            outcome, self._next_phase.take(outcome) * self.bands + band, fading.gains_at(uniforms[2], band)
        )

    def offers(self, gain: np.ndarray) -> Offers:
        table = self.dynamics.actions
        chance = (
            np.moveaxis(1 - table.failure(gain), -1, 0).copy() if table.has_curves else 1 - table.error_rate
        )
        return Offers(table.extra_power(gain), np.broadcast_to(chance, (table.count, *gain.shape)))

    def at(self, table: np.ndarray, state: np.ndarray, context: np.ndarray) -> np.ndarray:
        """The entries of a `[…, state, context]` table."""
        place = state if self.contexts == 1 else state * self.contexts + context
        return table.reshape(*table.shape[:-2], -1).take(place, axis=-1)

    def by_pair(self, table: np.ndarray) -> np.ndarray:
        """A `[…, state, context]` table by the link's own state * bands + band."""
        context = self.dynamics.states.phase[:, None] * self.bands + np.arange(self.bands)
        return table[..., self.within_phase.repeat(self.bands), context.ravel()]

    def everywhere(self, table: np.ndarray, context: np.ndarray) -> np.ndarray:
        """As `at`, in every state: `[…, state, member, row]`, or what broadcasts to that."""
        return table[..., None] if self.contexts == 1 else table.take(context, axis=-1)

    def ahead(self, values: np.ndarray) -> np.ndarray:
        """`[…, packets that leave, state, context]`, from the values of post-decision states."""
        return values[..., self.left, np.arange(self.contexts)]


def user_kinds_of(cell: System, lam: float, relaxed: WhittleRelaxation) -> list[UserKind]:
    users = sharing_of(cell).users
    return [
        UserKind(users[members[0]], members, lam * cell.weights[members[0]], relaxed.users[members[0]])
        for members in alike_users(cell)
    ]
