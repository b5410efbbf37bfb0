"""The penalties of an information relaxation: what a scheduler that sees the future pays for its good luck.

Each is a figure of one draw, less that figure's mean given the past. So it has mean 0 for any policy that
cannot see ahead, however poor the values are. A mean that has no closed form is taken over fresh draws, which
keeps that property. Nothing here may depend on a later slot than its own.

See Brown and Haugh, "Information Relaxation Bounds for Infinite Horizon Markov Decision Processes", 2017.
"""

from typing import NamedTuple

import numpy as np

from delaypower.baselines.bracketing.fitted_values import Backup, features_expected, features_left
from delaypower.baselines.bracketing.reference_runs import Auction, Choice, Scheduler, Slot
from delaypower.baselines.bracketing.user_kinds import Draw, UserKind

ORDERS = 256  # random permutations, among which each run of fresh draws picks one


class Penalties(NamedTuple):
    """The penalties of one kind of user, which are added to its costs."""

    of_draw: np.ndarray  # [post-decision state, member, row]: for the arrivals, bands and gains that came
    of_luck: np.ndarray  # [action, state, member, row]: for the blocks that got through


def penalties_of(
    scheduler: Scheduler, backups: list[Backup], slots: list[Slot], fresh: int, rng: np.random.Generator
) -> tuple[list[Penalties], Auction]:
    """The penalties and the auction of slots that `scheduler` played. Each mean is over `fresh` draws."""
    kinds, draws = scheduler.kinds, [each.draw for each in slots]
    auction = scheduler.decide([each.before for each in slots], draws)
    expected, real = features_expected(scheduler, draws, auction), features_left(scheduler, slots, auction)

    others = [
        kind.draw(each.context.repeat(fresh, axis=1), _latin_hypercube(rng, (3, *each.context.shape), fresh))
        for kind, each in zip(kinds, slots, strict=True)
    ]
    instead = scheduler.decide([each.before.repeat(fresh, axis=1) for each in slots], others)
    otherwise, found = features_expected(scheduler, others, instead), []
    for place, (kind, backup, slot) in enumerate(zip(kinds, backups, slots, strict=True)):
        came = _beyond_load(kind, backup, slot.draw, expected[place], auction.choices[place], auction.fee)
        usual = _beyond_load(
            kind, backup, others[place], otherwise[place], instead.choices[place], instead.fee
        )
        outcome, context, _ = slot.draw
        came += kind.refusal[:, outcome] + kind.load[kind.following[:, outcome], context]
        mean = usual.reshape(*came.shape, fresh) @ np.full(fresh, 1 / fresh) + kind.everywhere(
            kind.load_ahead, slot.context
        )
        of_luck = _of_luck(kind, backup, slot, auction.choices[place], expected[place], real[place])
        found.append(Penalties(mean - came, of_luck))
    return found, auction


def _beyond_load(
    kind: UserKind, backup: Backup, draw: Draw, features: np.ndarray, choice: Choice, fee: np.ndarray
) -> np.ndarray:
    """By post-decision state, the next state's backed-up value less its load, whose mean is known exactly."""
    values = backup.values(draw.context, features, choice.offers, fee)
    values -= kind.everywhere(kind.load, draw.context)
    places = kind.following.take(draw.outcome, axis=1)
    places *= draw.outcome.size
    places += np.arange(draw.outcome.size).reshape(draw.outcome.shape)
    return values.take(places)


def _of_luck(
    kind: UserKind, backup: Backup, slot: Slot, choice: Choice, expected: np.ndarray, real: np.ndarray
) -> np.ndarray:
    """The penalty for foreseeing block errors: the user's own, and others' through the features."""
    chance = (choice.offers.chance * (kind.packets > 0)[:, None, None])[:, None]
    terms, moved = (backup.terms(slot.draw.context, each) for each in (expected, real - expected))
    return ((slot.luck < chance) - chance) * terms[kind.packets] + chance * moved[kind.packets] - moved[0]


def _latin_hypercube(rng: np.random.Generator, shape: tuple[int, ...], count: int) -> np.ndarray:
    """Along the last axis, runs of `count` uniform numbers, one from each of as many equal parts."""
    orders = rng.permuted(np.tile(np.arange(count, dtype=float), (ORDERS, 1)), axis=1)
    uniforms = orders.take(rng.integers(ORDERS, size=shape), axis=0)
    uniforms += rng.random((*shape, 1))
    return np.minimum(uniforms / count, np.nextafter(1, 0)).reshape(*shape[:-1], -1)
