"""Fitted value iteration for one user that pays a fee for each block, in a cell that the others keep busy.

Its values are linear in a few features of the cell, with coefficients for each of its own states. Every state
is backed up on every sampled slot, since a fit to the visited states alone goes wild at long queues. Only the
difference from Whittle's values is fitted. Their own backup has a known mean, so it is a control variate.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from delaypower.baselines.bracketing.reference_runs import (
    Auction,
    Scheduler,
    Slot,
    chance_of,
    left_by,
    left_if,
    savings_of,
)
from delaypower.baselines.bracketing.user_kinds import Draw, Offers, UserKind
from delaypower.common.progress import Report

ROUNDS, SWEEPS = 3, 40
WARM_UP, SLOTS = 150, 48
MOST_SAMPLES, MOST_ENTRIES = 24_000, 3_000_000  # for each kind; samples * states * actions
RIDGE = 20.0  # samples' worth of belief in Whittle's values, for a rare context
ENTRIES_AT_ONCE = 30_000  # what stays in a processor's cache


def lagrangian_index(kinds: list[UserKind], blocks: int) -> Scheduler:
    """Whittle's values, with no weight on the congestion."""
    values = [np.stack([kind.load_ahead - kind.load_ahead[0], 0 * kind.load]) for kind in kinds]
    return Scheduler(kinds, blocks, values, [1.0] * len(kinds))


def congestion_index(
    scheduler: Scheduler, price: float, rng: np.random.Generator, effort: float, report: Report
) -> Scheduler:
    """In rounds: play the policy, charge each user the claim that it had to beat, and fit again."""
    kinds, blocks, values = scheduler.kinds, scheduler.blocks, scheduler.values
    rows = _rows(scheduler, effort)
    for number in range(ROUNDS):
        report(number / ROUNDS, "Fitting the congestion index")
        slots = scheduler.record(rng, rows, WARM_UP, SLOTS + 1)
        if number == 0:  # until now the congestion had no weight, so its scale did not matter
            loads = [
                kind.at(kind.load, kind.following[each.before, each.draw.outcome], each.draw.context)
                for kind, each in zip(kinds, slots, strict=True)
            ]
            scheduler = Scheduler(kinds, blocks, values, [float(np.abs(load).mean()) for load in loads])
        auction, fitted = scheduler.decide([each.before for each in slots], [each.draw for each in slots]), []
        for kind, slot, choice, start in zip(kinds, slots, auction.choices, values, strict=True):
            features = np.stack([np.ones(choice.state.shape), choice.congestion])
            fee = np.where(choice.action > 0, auction.first_refused, auction.last_served)
            fitted.append(
                _fit(kind, slot, choice.offers, rows, features, features, fee, price, start, rng, effort)
            )
        values = fitted if number == 0 else [(old + new) / 2 for old, new in zip(values, fitted, strict=True)]
        scheduler = Scheduler(kinds, blocks, values, scheduler.mean_loads)
    return scheduler


def penalty_values(
    scheduler: Scheduler, price: float, rng: np.random.Generator, effort: float
) -> list[np.ndarray]:
    """`[feature, state, context]` for a user that pays the auction's fee, beside the run that is played."""
    rows = _rows(scheduler, effort)
    slots = scheduler.record(rng, rows, WARM_UP, SLOTS + 1)
    auction = scheduler.decide([each.before for each in slots], [each.draw for each in slots])
    real = features_left(scheduler, slots, auction)
    expected = features_expected(scheduler, [each.draw for each in slots], auction)
    fitted = []
    for kind, slot, choice, own, now, then in zip(
        scheduler.kinds, slots, auction.choices, scheduler.values, real, expected, strict=True
    ):
        start = np.pad(own, ((0, len(now) - len(own)), (0, 0), (0, 0)))
        fee = np.broadcast_to(auction.fee, now[0].shape)
        fitted.append(_fit(kind, slot, choice.offers, rows, now, then, fee, price, start, rng, effort))
    return fitted


def features_left(scheduler: Scheduler, slots: list[Slot], auction: Auction) -> list[np.ndarray]:
    """`[feature, member, row]` of the states that the played run leaves."""
    own = zip(scheduler.kinds, slots, auction.choices, strict=True)
    return _features(
        scheduler,
        [
            kind.at(_traits(kind), left_by(kind, slot, choice), slot.draw.context)
            for kind, slot, choice in own
        ],
    )


def features_expected(scheduler: Scheduler, draws: list[Draw], auction: Auction) -> list[np.ndarray]:
    """The features' exact mean over block errors, since they are linear in each user's traits."""
    traits = []
    for kind, (_, context, _), choice in zip(scheduler.kinds, draws, auction.choices, strict=True):
        through = kind.at(_traits(kind), left_if(kind, choice, context, True), context)
        if kind.can_fail:
            failed = kind.at(_traits(kind), left_if(kind, choice, context, False), context)
            through = failed + chance_of(choice) * (through - failed)
        traits.append(through)
    return _features(scheduler, traits)


def _traits(kind: UserKind) -> np.ndarray:
    """A post-decision state's load, and whether it holds packets."""
    return np.stack([kind.load_ahead - kind.load_ahead[0], kind.dynamics.states.queue[kind.states] > 0])


def _features(scheduler: Scheduler, traits: list[np.ndarray]) -> list[np.ndarray]:
    congestions = scheduler.congestion([load for load, _ in traits])
    return [
        np.stack([np.ones(load.shape), congestion, load / (mean or 1), is_busy])
        for (load, is_busy), congestion, mean in zip(traits, congestions, scheduler.mean_loads, strict=True)
    ]


class Backup:
    """One step of value iteration for these `[feature, state, context]` values, in all states at once."""

    def __init__(self, kind: UserKind, values: np.ndarray) -> None:
        self._kind, self.table = kind, savings_of(kind, values)
        # The row of 0 packets, which save nothing, holds the cost of staying silent.
        self.table[:, 0] = kind.ahead(values)[:, 0]
        self.table[0, 0] += kind.expiry[0] + kind.holding

    def terms(self, context: np.ndarray, features: np.ndarray) -> np.ndarray:
        """`[packets, state, member, row]`: the cost of silence, and then the savings."""
        if self._kind.contexts == 1:
            return np.tensordot(self.table[..., 0], features, (0, 0))
        return np.einsum("fpsmr,fmr->psmr", self.table.take(context, axis=-1), features)

    def values(
        self, context: np.ndarray, features: np.ndarray, offers: Offers, fee: np.ndarray
    ) -> np.ndarray:
        """`[state, member, row]`: the least cost to come, at these gains and this fee."""
        terms = self.terms(context, features)
        claim, surplus = np.broadcast_to(fee, terms.shape[1:]).copy(), np.empty(terms.shape[1:])
        for action, packets in enumerate(self._kind.packets[1:], 1):
            saving = terms[packets]
            if self._kind.can_fail:
                saving = np.multiply(saving, offers.chance[action], out=surplus)
            np.maximum(claim, np.subtract(saving, offers.power[action], out=surplus), out=claim)
        claim -= fee
        return np.subtract(terms[0], claim, out=claim)


def _fit(
    kind: UserKind,
    slots: Slot,
    offers: Offers,
    rows: int,
    regressors: np.ndarray,
    features: np.ndarray,
    fee: np.ndarray,
    price: float,
    values: np.ndarray,
    rng: np.random.Generator,
    effort: float,
) -> np.ndarray:
    """A sample is a slot's `regressors`, and the next slot's draw, `features` and `fee`."""
    members, length = slots.before.shape
    count = _samples(kind, effort)
    member, row = np.divmod(rng.permutation(members * (length - rows))[:count], length - rows)
    regress = _regression(kind, slots.context[member, row + rows], regressors[:, member, row])
    batches = []
    for part in np.array_split(np.arange(len(row)), 1 + len(row) * kind.size // ENTRIES_AT_ONCE):
        at = (..., member[None, part], row[None, part] + rows)
        context, own, power, chance, fees = (
            np.ascontiguousarray(each[at]) for each in (slots.draw.context, features, *offers, fee)
        )
        following = kind.following[:, slots.draw.outcome[at][0]] * len(part) + np.arange(len(part))
        batches.append((context, own, Offers(power, chance), fees, following))

    def backed_up(values: np.ndarray, fixed_fee: np.ndarray | None = None) -> np.ndarray:
        backup = Backup(kind, values)
        targets = [
            backup.values(context, own, offered, fees if fixed_fee is None else fixed_fee).take(following)
            for context, own, offered, fees, following in batches
        ]
        return regress(np.hstack(targets))

    whittle = np.zeros(values.shape)
    whittle[0] = kind.load_ahead - kind.load_ahead[0]
    known = backed_up(whittle, np.array(price))
    for _ in range(SWEEPS):
        change = backed_up(values) - known
        values = whittle + change - change[:, :1]
    return values


def _regression(
    kind: UserKind, context: np.ndarray, features: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Ridge regression within each context, from `[state, sample]` targets to `[feature, state, context]`."""
    width, count = features.shape
    grams = np.tile(RIDGE * np.eye(width), (kind.contexts, 1, 1))
    np.add.at(grams, context, features.T[:, :, None] * features.T[:, None, :])
    weights = np.einsum("nfg,gn->nf", np.linalg.inv(grams)[context], features)
    columns = np.arange(width) * kind.contexts + context[:, None]
    matrix = sparse.csr_array(
        (weights.ravel(), columns.ravel(), width * np.arange(count + 1)), (count, width * kind.contexts)
    )
    dense = matrix.toarray() if kind.contexts == 1 else matrix
    return lambda targets: (targets @ dense).reshape(kind.size, width, -1).swapaxes(0, 1)


def _samples(kind: UserKind, effort: float) -> int:
    affordable = MOST_ENTRIES // (kind.size * len(kind.packets)) + MOST_SAMPLES // 8
    return int(min(effort, 4) * min(MOST_SAMPLES, affordable)) + 1


def _rows(scheduler: Scheduler, effort: float) -> int:
    """Enough copies of the cell for each kind's samples, among which alike users' are not independent."""
    return max(
        round(_samples(kind, effort) / SLOTS / len(kind.members) ** 0.5) + 8 for kind in scheduler.kinds
    )
