"""A user's part of `memoryless`: values by state and report, from policy iteration with state aggregation.

It starts from hindsight's action values, averaged over the slots with about the same report. It acts greedily
on them, takes that policy's own values in a backward pass, and averages them in by half.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from delaypower.baselines.chains.backward_induction import BARRED, BackwardInduction, induction_for
from delaypower.baselines.real_fading.samples import FITTING_SEED, layout_for, lookahead_of, sample
from delaypower.common.progress import solver_progress
from delaypower.envs.actions.pieces import observed
from delaypower.envs.model.dynamics import Dynamics
from delaypower.envs.model.link import Link

SLOTS, ROUNDS = 500_000, 5
BINS, RAREST = 80, 1e-3  # the outer bins hold this share of the reports


class Binned(NamedTuple):
    edges: np.ndarray
    actions: np.ndarray  # [state, bin]: the best
    savings: np.ndarray  # [state * bins + bin, action]: what it saves on silence, before its power is paid


@lru_cache(maxsize=32)
def fit_bins(link: Link, lam: float, effort: float) -> Binned:
    induction, (copies, slots) = induction_for(link, lam), layout_for(link, SLOTS * effort)
    reports, gains = sample(link, copies, slots + lookahead_of(link), np.random.default_rng(FITTING_SEED))
    edges = _edges(reports[:slots], induction.dynamics)
    bins, actions, table = edges.searchsorted(reports), None, np.zeros(())
    power = np.zeros((induction.dynamics.actions.count, 1, len(edges) + 1))
    for first in range(0, slots, 64):
        part = slice(first, min(first + 64, slots))
        for total, own in zip(power, induction.power(gains[part]).swapaxes(0, 1), strict=True):
            total += np.bincount(bins[part].ravel(), own.ravel(), len(edges) + 1)
    for done in range(1 + ROUNDS):
        solver_progress(f"Fitting memoryless, round {done + 1} of {1 + ROUNDS}")
        sums = _values_ahead(induction, bins, gains, slots, actions)
        table = (table + sums) / 2 if done else sums
        actions = (table + power).argmin(axis=0)
    savings = np.where(table < BARRED / 2, table[0] - table, 0) / np.bincount(bins[:slots].ravel())
    return Binned(edges, np.asarray(actions), savings.reshape(len(table), -1).T)


def _edges(reports: np.ndarray, dynamics: Dynamics) -> np.ndarray:
    """Even in decibels, with one at each gain that an action needs, and with a report in every bin."""
    link = dynamics.link
    needs = np.divide.outer(link.energy[1:], link.powers).ravel() if link.powers and not link.csi else ()
    floors, bands = dynamics.actions.floors, () if link.channel.is_real else dynamics.fading.edges
    low, high = np.quantile(reports[reports > 0], [RAREST, 1 - RAREST])
    even = np.geomspace(low, high, BINS - 1)
    edges = np.unique(observed(np.hstack([even, floors[floors > 0], needs, bands]))).astype(float)
    return edges[np.unique(edges.searchsorted(reports))[:-1]]


def _values_ahead(
    induction: BackwardInduction, bins: np.ndarray, gains: np.ndarray, slots: int, policy: np.ndarray | None
) -> np.ndarray:
    """`[action, state, bin]`: costs less the power, summed over the first `slots`.

    They are those of a `[state, bin]` policy, or of hindsight.
    """
    count, copies = induction.dynamics.states.count, gains.shape[1]
    values, sums = np.zeros((count, copies)), np.zeros((induction.choices, bins.max() + 1))
    places, members = np.arange(values.size).reshape(values.shape), np.eye(sums.shape[1])
    for slot, power, success in induction.terms(gains):
        costs = induction.ahead(values - values[0], success)
        if slot < slots:
            sums += costs.reshape(-1, copies) @ members.take(bins[slot], axis=0)
        costs += power
        values = np.minimum.reduce(costs)
        if policy is not None:  # where rounding puts a gain across a floor, it does what is allowed
            taken = costs.take(policy.take(bins[slot], axis=1) * values.size + places)
            values = np.where(taken < BARRED / 2, taken, values)
    return sums.reshape(-1, count, sums.shape[1])
