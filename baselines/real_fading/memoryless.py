"""The scheduler `memoryless`: thresholds on the report, by policy iteration with state aggregation.

It starts from hindsight's action values, averaged over the slots with about the same report. It acts greedily
on them, takes that policy's own values in a backward pass, and averages them in by half.
"""

from functools import lru_cache

import numpy as np

from delaypower.baselines.chains.backward_induction import BARRED, BackwardInduction, induction_for
from delaypower.baselines.policies.piecewise import ThresholdPolicy
from delaypower.baselines.real_fading.samples import FITTING_SEED, layout_for, lookahead_of, sample
from delaypower.common.progress import solver_progress
from delaypower.envs.actions.pieces import observed
from delaypower.envs.model.link import Link

SLOTS, ROUNDS = 500_000, 5
BINS, RAREST = 80, 1e-3  # the outer bins hold this share of the reports


@lru_cache(maxsize=8)
def fit_memoryless(link: Link, lam: float, effort: float) -> ThresholdPolicy:
    induction, (copies, slots) = induction_for(link, lam), layout_for(link, SLOTS * effort)
    reports, gains = sample(link, copies, slots + lookahead_of(link), np.random.default_rng(FITTING_SEED))
    edges = _edges(reports[:slots], induction.dynamics.actions.floors)
    bins, table = edges.searchsorted(reports), None
    for done in range(1 + ROUNDS):
        solver_progress(f"Fitting memoryless, round {done + 1} of {1 + ROUNDS}")
        sums = _action_values(induction, bins, gains, slots, None if table is None else table.argmin(axis=0))
        table = sums if table is None else (table + sums) / 2
    assert table is not None
    return ThresholdPolicy(link, edges, table.argmin(axis=0), lam, by_state=True)


def _edges(reports: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Even in decibels, with one at each floor of the peak power, and with a report in every bin."""
    even = np.geomspace(np.quantile(reports, RAREST), np.quantile(reports, 1 - RAREST), BINS - 1)
    edges = np.union1d(observed(even), observed(floors[floors > 0])).astype(float)
    return edges[np.unique(edges.searchsorted(reports))[:-1]]


def _action_values(
    induction: BackwardInduction, bins: np.ndarray, gains: np.ndarray, slots: int, policy: np.ndarray | None
) -> np.ndarray:
    """`[action, state, bin]`, summed over the first `slots`: a `[state, bin]` policy's, or hindsight's."""
    count, copies = induction.dynamics.states.count, gains.shape[1]
    values, sums = np.zeros((count, copies)), np.zeros((induction.choices, bins.max() + 1))
    places, members = np.arange(values.size).reshape(values.shape), np.eye(sums.shape[1])
    for slot, power, success in induction.terms(gains):
        costs = induction.costs(values - values[0], power, success)
        values = np.minimum.reduce(costs)
        if policy is not None:  # where rounding puts a gain across a floor, it does what is allowed
            taken = costs.take(policy.take(bins[slot], axis=1) * values.size + places)
            values = np.where(taken < BARRED / 2, taken, values)
        if slot < slots:
            sums += costs.reshape(-1, copies) @ members.take(bins[slot], axis=0)
    return sums.reshape(-1, count, sums.shape[1])
