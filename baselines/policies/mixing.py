"""Randomising between two policies so that every long-run average is their weighted mean."""

import numpy as np

from delaypower.baselines.policies.piecewise import Policy, RandomizedPolicy
from delaypower.common import limits
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link


def common_pieces(link: Link, *edge_tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Row by row, the union of these edges and the link's own cuts, and the top gain of each piece."""
    cuts = dynamics_of(link).cuts
    edges = np.sort(np.hstack([*edge_tables, np.tile(cuts, (len(edge_tables[0]), 1))]), axis=1)
    entries = (edges.size + len(edges)) * dynamics_of(link).actions.count
    limits.refuse_above(4 * limits.TABLE_ENTRIES, entries, "policy: states * pieces * rates")
    return edges, np.pad(edges, ((0, 0), (0, 1)), constant_values=np.inf)


def mix(link: Link, parts: list[tuple[Policy, np.ndarray]], lam: float) -> RandomizedPolicy:
    """Follow each policy in proportion to its weighted occupancy `[state, band]`."""
    dynamics = dynamics_of(link)
    edges, tops = common_pieces(link, *(policy.edges for policy, _ in parts))
    state, band = dynamics.states.all[:, None], dynamics.fading.band_of(tops)
    weights = np.array([occupancy[state, band] for _, occupancy in parts])
    weights[0][weights.sum(axis=0) == 0] = 1.0
    weights /= weights.sum(axis=0)
    # In full precision: two optima that lie close together have edges that float32 cannot tell apart.
    probs = sum(
        weight[..., None]
        * policy.probabilities_in(state, np.array(list(map(np.searchsorted, policy.edges, tops))))
        for weight, (policy, _) in zip(weights, parts, strict=True)
    )
    return RandomizedPolicy(link, edges, probs, lam, by_state=True)
