"""Randomising among policies so that every long-run average is their weighted mean."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy import sparse

from delaypower.baselines.averages import Averages
from delaypower.baselines.chains.chain import chain_of
from delaypower.baselines.chains.state_reduction import band_of
from delaypower.baselines.policies.piecewise import Policy, RandomizedPolicy, ThresholdPolicy
from delaypower.common import limits
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link

JOINING_COST = 1e-3  # of the spend. At less, a run would hardly ever pass from one class to another


def common_pieces(link: Link, *edge_tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Row by row, the union of these edges and the link's own cuts, and the top gain of each piece."""
    cuts = dynamics_of(link).cuts
    edges = np.sort(np.hstack([*edge_tables, np.tile(cuts, (len(edge_tables[0]), 1))]), axis=1)
    entries = (edges.size + len(edges)) * dynamics_of(link).actions.count
    limits.refuse_above(4 * limits.TABLE_ENTRIES, entries, "policy: states * pieces * rates")
    return edges, np.pad(edges, ((0, 0), (0, 1)), constant_values=np.inf)


def mix(link: Link, policies: Sequence[Policy], occupancies: Iterable[np.ndarray]) -> RandomizedPolicy:
    """Follow each policy in proportion to its weighted occupancy, given as `[policy, state, band]`."""
    dynamics = dynamics_of(link)
    edges, tops = common_pieces(link, *(policy.edges for policy in policies))
    state, band = dynamics.states.all[:, None], dynamics.fading.band_of(tops)
    weights = np.array([occupancy[state, band] for occupancy in occupancies])
    weights[0][weights.sum(axis=0) == 0] = 1.0
    weights /= weights.sum(axis=0)
    # In full precision: two optima that lie close together have edges that float32 cannot tell apart.
    probs = sum(
        weight[..., None]
        * policy.probabilities_in(state, np.array(list(map(np.searchsorted, policy.edges, tops))))
        for weight, policy in zip(weights, policies, strict=True)
    )
    return RandomizedPolicy(link, edges, probs, by_state=True)


def join(
    link: Link, policies: Sequence[Policy], excesses: Callable[[Averages], Sequence[float]]
) -> RandomizedPolicy | None:
    """A mixture of policies that keep to separate closed classes, with no entry of `excesses` above 0.

    `mix` alone would stay in the class that it enters first. So a policy that passes among the classes is
    mixed in, with as large a share as the `excesses`, which must be linear, allow. None if they allow none.
    """
    from scipy.optimize import linprog

    # The optima may neither enter an outage nor leave one, so never and always sending take turns too.
    last = dynamics_of(link).actions.count - 1
    extremes = [
        ThresholdPolicy(link, [], [action]).on(link) for action in (last - 1 if link.sleep else 0, last)
    ]
    policies = [*policies, _taking_turns(link, [*policies, *extremes])]
    averages = [policy.averages(link) for policy in policies]
    rows = np.transpose([excesses(each) for each in averages])
    found = linprog(-np.eye(len(policies))[-1], rows, np.zeros(len(rows)), np.ones((1, len(policies))), [1])
    if not found.success:
        return None
    return mix(link, policies, found.x.clip(min=0)[:, None, None] * [each.occupancy for each in averages])


def _taking_turns(link: Link, policies: Sequence[Policy]) -> RandomizedPolicy:
    """It has the occupancy of following each in turn, for about as long as the buffer takes to fill."""
    chain, count = chain_of(link), len(policies)
    switching = 1 / (1 + link.buffer / chain.dynamics.mean_arrival)
    turns = (1 - switching) * np.eye(count) + switching / count
    moves = [chain.leaving(policy.behaviour(link).leave) @ chain.onward for policy in policies]
    product = sum(
        sparse.kron(own, np.diag(whose) @ turns, "csr")
        for own, whose in zip(moves, np.eye(count), strict=True)
    )
    band, entries = band_of(product)
    shares = band.long_run(entries, chain.start.repeat(count) / count).reshape(-1, chain.bands, count)
    return mix(link, policies, np.moveaxis(shares, -1, 0))
