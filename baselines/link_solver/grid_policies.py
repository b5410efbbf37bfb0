"""Clean thresholds from an optimum on the grid of Gauss-Markov fading.

Each cell of the grid has its own threshold. Where that rises with the gain, the best action switches back at
a cell's edge and forth again inside it. Those slivers are the grid's doing, and save less than its error.
"""

import numpy as np

from delaypower.baselines.policies.piecewise import from_pieces
from delaypower.envs.actions.pieces import Pieces, pack_pieces
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link

REACH = 3  # the pieces that a sliver may move past


def without_slivers(link: Link, pieces: Pieces) -> Pieces:
    """Each sliver joins the last piece with its action, so every action keeps its width."""
    policy, cells, found = from_pieces(link, pieces), dynamics_of(link).fading.edges.tolist(), []
    tops = dict(zip(cells, [*cells[1:], np.inf], strict=True))
    for row, (edges, actions) in enumerate(zip(policy.edges.tolist(), policy.rates.tolist(), strict=True)):
        starts, kept = [0.0], actions[:1]
        for start, end, action in zip(edges, [*edges[1:], np.inf], actions[1:], strict=False):
            if start == np.inf or action == kept[-1]:
                continue
            if end < tops.get(start, 0) and action in kept[-REACH:]:
                later = len(kept) - kept[::-1].index(action)
                starts[later:] = [each + end - start for each in starts[later:]]
            else:
                starts.append(start)
                kept.append(action)
        found += [(row, *each) for each in zip(starts, kept, strict=True)]
    tables = pack_pieces(*map(np.array, zip(*found, strict=True)))
    return Pieces(*(each[:, None].repeat(len(cells) + 1, axis=1) for each in tables))
