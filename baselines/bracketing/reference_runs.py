"""Playing the congestion index on tables, for many rows at once. Lists have an entry for each kind of user.

`CongestionPolicy` defines the congestion. A user's **claim** is the most that an action saves, less its
power, and the largest claims get the blocks.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from delaypower.baselines.bracketing.user_kinds import Draw, Offers, UserKind
from delaypower.baselines.policies.cell_policies import CongestionPolicy, SeparatePolicy
from delaypower.envs.model.system import System


class Slot(NamedTuple):
    """One kind's part of a slot, by `[member, row]`."""

    before: np.ndarray  # the post-decision state of the slot before
    context: np.ndarray  # of that one; this slot's is in `draw`
    draw: Draw
    luck: np.ndarray  # a block gets through if its chance is above this


class Choice(NamedTuple):
    state: np.ndarray
    offers: Offers
    action: np.ndarray
    congestion: np.ndarray


class Auction(NamedTuple):
    choices: list[Choice]
    last_served: np.ndarray  # by row, the smallest claim that gets a block; 0 if a block stays free
    first_refused: np.ndarray

    @property
    def fee(self) -> np.ndarray:
        return (self.last_served + self.first_refused) / 2


class Scheduler:
    """`values` are `[intercept or slope in the congestion, state, context]`. `mean_loads` are per user."""

    def __init__(
        self, kinds: list[UserKind], blocks: int, values: list[np.ndarray], mean_loads: list[float]
    ) -> None:
        self.kinds, self.blocks, self.values, self.mean_loads = kinds, blocks, values, mean_loads
        self.users = sum(len(kind.members) for kind in kinds)
        total = sum(len(kind.members) * load for kind, load in zip(kinds, mean_loads, strict=True))
        self.others = [max(total - load, 1e-6 * total, 1e-300) for load in mean_loads]
        self.savings = [savings_of(kind, own) for kind, own in zip(kinds, values, strict=True)]

    def policy(self, cell: System, lam: float) -> SeparatePolicy:
        """The same scheduler, for observations."""
        own: dict[int, tuple] = {}
        for kind, savings, others in zip(self.kinds, self.savings, self.others, strict=True):
            tables = kind.by_pair(savings[:, kind.packets]).swapaxes(1, 2) * (1 - kind.dynamics.error_rate)
            own |= dict.fromkeys(kind.members, (*tables, kind.by_pair(kind.load), others))
        tables, slopes, loads, usual = zip(*(own[user] for user in sorted(own)), strict=True)
        if not any(map(np.any, slopes)):
            return SeparatePolicy(cell, lam, tables)
        return CongestionPolicy(cell, lam, tables, slopes, loads, usual)

    def congestion(self, loads: list[np.ndarray]) -> list[np.ndarray]:
        total = sum(load.sum(axis=0) for load in loads)
        return [(total - load) / others - 1 for load, others in zip(loads, self.others, strict=True)]

    def decide(self, before: list[np.ndarray], draws: list[Draw]) -> Auction:
        own = list(zip(self.kinds, before, draws, strict=True))
        states = [kind.following[left, draw.outcome] for kind, left, draw in own]
        loads = [
            kind.at(kind.load, state, draw.context)
            for (kind, _, draw), state in zip(own, states, strict=True)
        ]
        claims, choices = np.zeros((self.users + 1, states[0].shape[1])), []
        for (kind, _, draw), state, congestion, table in zip(
            own, states, self.congestion(loads), self.savings, strict=True
        ):
            offers, (base, slope) = kind.offers(draw.gain), kind.at(table, state, draw.context)
            savings = base + congestion * slope
            claim = np.zeros(state.shape)
            action = np.zeros(state.shape, np.intp)
            for each, packets in enumerate(kind.packets[1:], 1):
                surplus = offers.chance[each] * savings[packets] - offers.power[each]
                action += (surplus > claim) * (each - action)
                np.maximum(claim, surplus, out=claim)
            claims[kind.members] = claim
            choices.append(Choice(state, offers, action, congestion))
        first_refused, last_served = np.sort(claims.T.copy())[:, -self.blocks - 1 :].T[:2]
        served = claims >= last_served
        tied = np.flatnonzero((last_served == first_refused) & (last_served > 0))
        if tied.size:  # the first user wins
            served[:, tied] = (
                np.argsort(-claims[:, tied], axis=0, kind="stable").argsort(axis=0) < self.blocks
            )
        for kind, choice in zip(self.kinds, choices, strict=True):
            choice.action[...] *= served[kind.members]
        return Auction(choices, last_served, first_refused)

    def play(
        self, rng: np.random.Generator, rows: int, warm_up: int, slots: int
    ) -> Iterator[tuple[list[Slot], Auction]]:
        """From empty queues, in stationary contexts."""
        clock = rng.integers(2**53, size=rows)
        contexts = [kind.first_contexts(rng, clock) for kind in self.kinds]
        lefts = [np.zeros_like(context) for context in contexts]
        for number in range(-warm_up, slots):
            slot = []
            for kind, left, context in zip(self.kinds, lefts, contexts, strict=True):
                uniforms = rng.random((4, *context.shape))
                slot.append(Slot(left, context, kind.draw(context, uniforms), uniforms[3]))
            auction = self.decide(lefts, [each.draw for each in slot])
            lefts = list(map(left_by, self.kinds, slot, auction.choices))
            contexts = [each.draw.context for each in slot]
            if number >= 0:
                yield slot, auction

    def record(self, rng: np.random.Generator, rows: int, warm_up: int, slots: int) -> list[Slot]:
        """The same slots end to end, so that a row here is `slot * rows + row`."""
        played = [slot for slot, _ in self.play(rng, rows, warm_up, slots)]
        return [
            Slot(
                np.hstack(before),
                np.hstack(context),
                Draw(*map(np.hstack, zip(*draws, strict=True))),
                np.hstack(luck),
            )
            for own in zip(*played, strict=True)
            for before, context, draws, luck in [zip(*own, strict=True)]
        ]


def savings_of(kind: UserKind, values: np.ndarray) -> np.ndarray:
    """`[feature, packets, state, context]`: what so many save by leaving. The first feature is always 1."""
    ahead = kind.ahead(values)
    ahead[0] += kind.expiry
    savings = ahead[:, :1] - ahead
    savings[:, kind.blocked > 0] = 0  # saving nothing, it is not worth its power
    return savings


def chance_of(choice: Choice) -> np.ndarray:
    return np.take_along_axis(choice.offers.chance, choice.action[None], axis=0)[0]


def left_if(kind: UserKind, choice: Choice, context: np.ndarray, through: np.ndarray | bool) -> np.ndarray:
    return kind.left[kind.packets.take(choice.action) * through, choice.state, context]


def left_by(kind: UserKind, slot: Slot, choice: Choice) -> np.ndarray:
    return left_if(kind, choice, slot.draw.context, slot.luck < chance_of(choice))


def part_of(slots: list[Slot], rows: slice | np.ndarray) -> list[Slot]:
    return [
        Slot(before[:, rows], context[:, rows], Draw(*(each[:, rows] for each in draw)), luck[:, rows])
        for before, context, draw, luck in slots
    ]
