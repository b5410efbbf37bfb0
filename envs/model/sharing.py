"""How users share a slot: one observation, one action, and each user's own rule beneath them.

Inside, an action is one **request** for each user: an action of that user's own link, or 0 if it is not
served. The action spaces are encodings of that. A link is the case of one user, so scorers and learners need
not tell the two apart. Arrays of states and gains have the user as their first axis. A **pair** is a user's
state * bands + band.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from itertools import accumulate
from typing import Any, NamedTuple, Self

import numpy as np

from delaypower.common import limits
from delaypower.common.errors import InputError
from delaypower.envs.actions.failures import mean_over_failures
from delaypower.envs.actions.table import ActionTable, sum_by
from delaypower.envs.model.dynamics import Dynamics, checked_actions, dynamics_of
from delaypower.envs.model.states import as_numbers
from delaypower.envs.model.system import System


class _Kind(NamedTuple):
    """Users with equal links, which NumPy can handle in one call: their actions and observation columns."""

    user: Dynamics
    members: list[int]
    actions: np.ndarray
    columns: np.ndarray


class Sharing:
    """Action 0 is silence; then come the first user's rates 1, 2, …, then the second's.

    With several blocks, the environment takes one such action for each block, along a last axis.

    Attributes:
        spans: Each user's actions.
        columns: Each user's part of an observation.
        requests: `[user, action]`: what the action asks of the user.
        shape: Each user's number of pairs. Their product is `size`.
    """

    def __init__(self, system: System) -> None:
        links, weights = system.users, system.weights
        built = {link: dynamics_of(link) for link in dict.fromkeys(links)}
        self.users, self.weights = [built[link] for link in links], np.array(weights)
        tables = [user.actions for user in self.users]
        self.spans = _spans([table.count - 1 for table in tables], first=1)
        self.columns = _spans([user.states.width for user in self.users], first=0)
        self.actions, self.width = self.spans[-1].stop, self.columns[-1].stop
        self.requests = np.zeros((len(links), self.actions), np.intp)
        for row, span, table in zip(self.requests, self.spans, tables, strict=True):
            row[span] = table.all[1:]
        self.user_of, self.request_of = self.requests.argmax(axis=0), self.requests.max(axis=0)
        self._row_of = np.append(len(links), self.user_of[1:])  # silence has a spare row, after the users'
        self.blocks, self.action_shape = system.blocks, (system.blocks,) * (system.blocks > 1)
        self._before = np.array([span.start - 1 for span in self.spans])[:, None]
        self._kinds = [
            _Kind(built[link], members, _joined(self.spans, members), _joined(self.columns, members))
            for link in built
            for members in [[index for index, own in enumerate(links) if own is link or own == link]]
        ]
        self._fallible = side_by_side([table.can_fail for table in tables])
        self.has_curves = any(table.has_curves for table in tables)
        self.error_rates = np.array([table.error_rate for table in tables])
        self.can_fail = self.has_curves or bool(self.error_rates.any())
        self.shape = tuple(user.states.count * user.fading.bands for user in self.users)
        self.size = math.prod(self.shape)
        self.mean_arrival = sum(user.mean_arrival for user in self.users)
        self.arrival_shares = [user.mean_arrival / self.mean_arrival for user in self.users]
        self.form = self.users[0].states.form if len(links) == 1 else f"{self.width} numbers, user after user"

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # it never changes

    def checked(self, actions: Any, count: int) -> np.ndarray:
        if self.blocks > 1 and np.shape(actions)[-1:] != self.action_shape:
            raise InputError(
                f"action: needs one for each of the {self.blocks} blocks along its last axis, but has the "
                f"shape {np.shape(actions)}"
            )
        valid = checked_actions(actions, count * self.blocks, self.actions - 1)
        return valid.reshape(count, *self.action_shape)

    def requests_of(self, actions: np.ndarray) -> np.ndarray:
        """`[user, row]`, from valid actions. Of several blocks that name a user, the first counts."""
        if self.blocks == 1:
            return self.requests.take(actions, axis=1)
        backwards, rows = actions.T[::-1], len(actions)
        places = self._row_of.take(backwards) * rows + np.arange(rows)
        requests = np.zeros((len(self.users) + 1, rows), np.intp)
        requests.put(places, self.request_of.take(backwards))  # in order, so the first block writes last
        return requests[:-1]

    def claims(self, surplus: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`[user, row]`: each user's claim on a block, which is its largest surplus, and its request for it.

        A `[row, action]` **surplus** is an action's advantage over silence: the cost-to-go that it saves,
        less its power. A user whose claim is not above 0 requests 0.
        """
        requests = np.array([surplus[:, span].argmax(axis=1) + 1 for span in self.spans])
        claims = np.take_along_axis(surplus.T, requests + self._before, axis=0)
        return claims, requests * (claims > 0)

    def best_actions(self, surplus: np.ndarray) -> np.ndarray:
        """Those that serve the largest claims. Of equals, the first wins."""
        if self.blocks == 1:
            return surplus.argmax(axis=1)
        claims, requests = self.claims(surplus)
        return self.serving(requests, np.argsort(-claims, axis=0, kind="stable"))

    def serving(self, requests: np.ndarray, order: np.ndarray) -> np.ndarray:
        """The actions that give the blocks to the first users of a `[place, row]` order."""
        actions = np.take_along_axis(
            np.where(requests > 0, requests + self._before, 0), order[: self.blocks], axis=0
        )
        return actions.T.reshape(-1, *self.action_shape)

    def by_block(self, masks: np.ndarray) -> np.ndarray:
        """One block's masks as the environment gives them: once for each block, end to end."""
        return masks if self.blocks == 1 else np.concatenate([masks] * self.blocks, axis=-1)

    def read(self, observations: Any) -> tuple[np.ndarray, np.ndarray]:
        values = as_numbers(observations)
        if values.shape[-1:] != (self.width,):
            raise InputError(f"observation: must be {self.form} or rows of them, not of shape {values.shape}")
        rows = values.shape[:-1]
        states, gains = np.empty((*rows, len(self.users)), np.intp), np.empty((*rows, len(self.users)))
        for user, members, _, columns in self._kinds:
            state, gain = user.states.read(
                values[..., columns].reshape(*rows, len(members), user.states.width)
            )
            if not user.actions.has_floors and (gain == limits.OFF).any():
                raise InputError("observation: needs a gain above 0, since this channel is never off")
            states[..., members], gains[..., members] = state, gain
        return np.moveaxis(states, -1, 0).copy(), np.moveaxis(gains, -1, 0).copy()

    def observe(self, states: np.ndarray, gains: np.ndarray) -> np.ndarray:
        return np.hstack(
            [user.states.observe(*own) for user, *own in zip(self.users, states, gains, strict=True)]
        )

    def masks(self, states: np.ndarray, gains: np.ndarray) -> np.ndarray:
        own = zip(self.users, states, gains, strict=True)
        return self.by_block(side_by_side([user.masks(state, gain) for user, state, gain in own]))

    def allowed(self, pairs: np.ndarray) -> np.ndarray:
        """`[row, action]`, before the peak power."""
        return side_by_side(
            [user.allowed[pair // user.fading.bands] for user, pair in zip(self.users, pairs, strict=True)]
        )

    def clip(self, states: np.ndarray, actions: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """What each user sends."""
        own = zip(self.users, states, self.requests_of(actions), gains, strict=True)
        return np.array([user.clip(*rest) for user, *rest in own])

    def sending(self, states: np.ndarray, gains: np.ndarray, requested: np.ndarray) -> np.ndarray:
        """The `[row, action]` probabilities of requests as those of what is sent, after clipping."""
        played = []
        for user, span, state, gain in zip(self.users, self.spans, states, gains, strict=True):
            sent = user.clip(state[:, None], user.actions.all, gain[:, None])  # the others stay silent
            played.append(np.where(sent > 0, sent + span.start - 1, 0))
        return sum_by(side_by_side(played), requested, self.actions)

    def action_of(self, sent: np.ndarray) -> np.ndarray:
        """The inverse of `requests_of`."""
        if len(sent) == 1:
            return sent[0]
        if self.blocks == 1:
            return np.where(sent > 0, sent + self._before, 0).sum(axis=0)
        return self.serving(sent, np.argsort(sent == 0, axis=0, kind="stable"))

    def pairs(self, states: np.ndarray, gains: np.ndarray) -> np.ndarray:
        if all(user.fading.bands == 1 for user in self.users):
            return np.array(states)
        own = zip(self.users, states, gains, strict=True)
        return np.array([state * user.fading.bands + user.fading.band_of(gain) for user, state, gain in own])

    def extra_power(self, gains: np.ndarray) -> np.ndarray:
        """`[row, action]`: the power above that of silence, or infinity past the peak."""
        return self._by_action(lambda table, gain: table.extra_power(gain).T, gains)

    def failures(self, error_rates: np.ndarray, gains: np.ndarray | None = None) -> np.ndarray:
        """Each action's chance of failing if the users have these error rates, on top of any error curves."""
        struck = error_rates[self.user_of] * self._fallible
        if gains is None or not self.has_curves:
            return struck
        undecoded = self._by_action(lambda table, gain: table.undecoded(gain.T), gains)
        # Short of 1, so that an action that is not allowed keeps its infinite cost.
        return np.minimum(struck + (1 - struck) * undecoded, 1 - 1e-15)

    def _by_action(
        self, figure: Callable[[ActionTable, np.ndarray], np.ndarray], gains: np.ndarray
    ) -> np.ndarray:
        """`[row, action]`, 0 for silence, from a `[row, user, action]` figure of users with one table."""
        found = np.zeros((gains.shape[1], self.actions))
        for user, members, actions, _ in self._kinds:
            own = figure(user.actions, gains[members])[..., 1:]
            found[:, actions] = own.reshape(len(found), len(actions))
        return found

    def savings(
        self, pairs: np.ndarray, ahead: np.ndarray, failures: np.ndarray, penalties: Any = None
    ) -> np.ndarray:
        """`[row, action]`: what each action saves against silence, before its power is paid.

        `ahead` is the value of what it leaves if its block gets through. `penalties` replace the users' own.
        """
        tables = self._relief if penalties is None else self._relief_at(penalties)
        relief = side_by_side([table.take(pair, axis=0) for table, pair in zip(tables, pairs, strict=True)])
        return mean_over_failures(ahead[:, :1] - ahead + relief, failures)

    @cached_property
    def packets_of(self) -> np.ndarray:
        """`[action - 1, other action]`: 1 where the other action sends this action's last packet too."""
        asked = self.requests[self.user_of[1:]]
        return (asked >= self.request_of[1:, None]).astype(np.float32)

    @cached_property
    def _relief(self) -> list[np.ndarray]:
        return self._relief_at([user.drop_penalty for user in self.users])

    def _relief_at(self, penalties: Any) -> list[np.ndarray]:
        """The penalties for expiry that a rate spares, or minus infinity if it is not allowed."""
        spared = [
            price * (user.expired[:, :1] - user.expired[:, user.actions.packets])
            for user, price in zip(self.users, penalties, strict=True)
        ]
        return [
            np.repeat(np.where(user.allowed, each, -np.inf), user.fading.bands, axis=0)
            for user, each in zip(self.users, spared, strict=True)
        ]


def side_by_side(by_rate: Sequence[np.ndarray]) -> np.ndarray:
    """The users' tables by rate as one by action. Silence takes the first user's entry."""
    return np.concatenate([by_rate[0]] + [table[..., 1:] for table in by_rate[1:]], -1)


def _joined(spans: list[slice], members: list[int]) -> np.ndarray:
    return np.r_[tuple(spans[each] for each in members)]


def _spans(lengths: list[int], first: int) -> list[slice]:
    return [
        slice(end - length, end)
        for length, end in zip(lengths, list(accumulate(lengths, initial=first))[1:], strict=True)
    ]


@lru_cache(maxsize=8)
def sharing_of(system: System) -> Sharing:
    return Sharing(system)
