"""The paper's deterministic construction, equations (10) to (13).

The gain range is cut into equal cells. Within a cell, each rate keeps the probability that the
randomised policy gave it, but gets an interval of its own, higher rates at higher gains. The queue
then moves exactly as before, and only the price of a rate changes, by at most the cell's width.
"""

import math

import numpy as np

from delaypower.baselines.policies.bins import equal_edges
from delaypower.baselines.policies.mixing import common_pieces
from delaypower.baselines.policies.piecewise import ThresholdPolicy
from delaypower.common import limits
from delaypower.common.checks import number, whole
from delaypower.common.errors import InputError
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import LinkLike, as_link
from delaypower.eval.probing.models import PolicyLike
from delaypower.eval.probing.origins import origin_of
from delaypower.eval.probing.settling import settle_link
from delaypower.eval.probing.switches import as_policy


def cells_for(epsilon: float, link: LinkLike = None) -> int:
    """The number of `cells` at which `derandomize` raises the power by at most the share `epsilon`.

    This is the paper's Theorem 3.

    Example:
        >>> dp.cells_for(0.01, "paper")
        1900
    """
    link = as_link(link).without_powers("cells_for").without_sleep("cells_for")
    fading = dynamics_of(link.without_real_fading("cells_for")).fading
    epsilon = number("epsilon", epsilon, least=1e-100, strict=True)
    return max(math.ceil((fading.high - fading.low) / (epsilon * fading.low) * (1 - 1e-14)), 1)


def derandomize(policy: PolicyLike, link: LinkLike = None, *, cells: int) -> ThresholdPolicy:
    """A deterministic policy with the same queue distribution and delay as a randomised `policy`.

    This is the paper's construction. It divides the range of the gain into `cells` equal intervals, and gives
    each rate its share of each interval. By the paper's Lemma 7, the power grows at most by the factor
    1 + (high - low) / (cells * low). Intervals are also split at band edges and at a peak power's limits.

    Example:
        >>> drawing = dp.solve_lp("paper", bins=2, max_delay=2).policy
        >>> round(dp.evaluate(dp.derandomize(drawing, "paper", cells=100), lam=0.05).delay, 6)
        2.0
    """
    link = as_link(settle_link(policy, link)).without_powers("derandomize").without_sleep("derandomize")
    link.without_real_fading("derandomize")
    cells = whole("cells", cells, least=1)
    dynamics = dynamics_of(link)
    fading, rows, rates = dynamics.fading, dynamics.states.count, link.max_rate + 1
    if fading.atoms is not None:
        raise InputError(
            "channel: derandomize divides ranges of gains, so it needs continuous gains, not discrete ones"
        )
    limits.refuse_above(limits.TABLE_ENTRIES, rows * cells * rates, "cells: cells * states * rates")
    origin, policy = origin_of(policy), as_policy(policy, link).on(link)

    cell_edges = np.union1d(
        equal_edges(link, cells), dynamics.cuts[(fading.low < dynamics.cuts) & (dynamics.cuts < fading.high)]
    )
    edges, tops = common_pieces(link, policy.edges, np.tile(cell_edges, (rows, 1)))
    state = dynamics.states.all[:, None]
    mass = fading.masses(edges)
    shares = np.zeros((rows, len(cell_edges) + 1, rates))
    requested = mass[..., None] * policy.probabilities(state, tops)
    np.add.at(shares, (state, cell_edges.searchsorted(tops)), requested)

    bounds = np.concatenate([[fading.low], cell_edges, [fading.high]])
    cuts = np.empty(shares.shape)
    for band, law in enumerate(fading.laws):
        here = fading.band_of(bounds[1:]) == band
        below = 1 - law.above(bounds[:-1][here])[0]
        cuts[:, here] = law.quantile(np.clip(below[:, None] + np.cumsum(shares[:, here], axis=2), 0, 1))
    # Rounding must not open a sliver for a rate that had no share.
    later = np.cumsum(shares[..., ::-1], axis=2)[..., ::-1] - shares
    cuts = np.where(
        later == 0, bounds[1:, None], np.where(np.cumsum(shares, axis=2) == 0, bounds[:-1, None], cuts)
    )
    cuts = np.maximum.accumulate(np.clip(cuts, bounds[:-1, None], bounds[1:, None]).reshape(rows, -1), axis=1)
    cuts = np.where(cuts <= fading.low, 0.0, np.where(cuts >= fading.high, np.inf, cuts))
    return ThresholdPolicy(
        link, cuts[:, :-1], np.tile(dynamics.rates, len(cell_edges) + 1), origin.lam, by_state=True
    ).under(origin.bounds)
