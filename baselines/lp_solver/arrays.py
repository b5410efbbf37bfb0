"""The finite problem on gain bins as arrays, for other people's solvers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from delaypower.baselines.chains.chain import chain_of
from delaypower.baselines.policies.bins import Bins, BinsLike
from delaypower.common import limits
from delaypower.common.checks import DEFAULT_LAM, number
from delaypower.envs.actions.failures import after_failures
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import LinkLike, as_link


@dataclass(frozen=True, repr=False, eq=False)
class Mdp:
    """A finite Markov decision process. Its best mean reward is minus `solve_lp`'s Lagrangian.

    Attributes:
        P: For each action, a sparse states x states matrix whose rows sum to 1.
        R: States x actions: the expected reward.
        feasible: States x actions. Any other action is clipped, as the environment clips it.
        observations: A row for each state. Its gain is the harmonic mean of its bin.
    """

    P: list[Any]
    R: np.ndarray
    feasible: np.ndarray
    observations: np.ndarray

    def __repr__(self) -> str:
        return f"Mdp({len(self.R):,} states, {len(self.P)} actions)"


def to_mdp(link: LinkLike = None, *, lam: float = DEFAULT_LAM, bins: BinsLike = 16) -> Mdp:
    """The finite problem that `solve_lp` solves, in which a state is the link's own and the gain's bin.

    `bins` is a number of equal bins, or their edges. The matrices may hold 20,000,000 entries in all.

    Example:
        >>> dp.to_mdp("paper", bins=8).R.shape  # 11 queue lengths * 8 bins, and 3 actions
        (88, 3)
    """
    link, lam = as_link(link).without_sleep("to_mdp").without_real_fading("to_mdp"), number("lam", lam)
    cut, dynamics, chain = Bins(link, bins), dynamics_of(link), chain_of(link)
    actions, states, bands = dynamics.actions, dynamics.states, dynamics.fading.bands
    size = states.count * len(cut.mass)
    ways = np.diff(chain.onward.indptr).max() * (1 + bool(link.error_rate))
    entries = size * actions.count * int(ways) * np.bincount(cut.band).max()
    limits.refuse_above(limits.TABLE_ENTRIES, entries, "bins: the number of transitions")

    rows = np.arange(size)
    state, own = np.divmod(rows, len(cut.mass))
    pair, gain = state * bands + cut.band[own], 1 / cut.inverse[own]
    onward = chain.onward @ sparse.csr_array((cut.mass[own], (pair, rows)), (len(chain.start), size))
    taken = np.minimum(dynamics.clipped[state], cut.cap[own, None])
    drops, moves, costs = (dynamics.expired + chain.refused)[state], [], []
    for action in taken.T:
        leave = after_failures(np.eye(actions.count)[action], link.error_rate)
        row, gone = np.nonzero(leave)
        leaving = sparse.csr_array(
            (leave[row, gone], (row, dynamics.left_pairs[pair[row], gone])), (size, len(chain.start))
        )
        moves.append(sparse.csr_matrix(leaving @ onward))  # older solvers need a matrix, not an array
        costs.append(
            dynamics.cost(actions.power(action, gain), states.queue[state], (leave * drops).sum(axis=1), lam)
        )
    seen = states.observe(state, Bins.gain_of(cut.inverse, link)[own])
    return Mdp(moves, -np.transpose(costs), taken == actions.all, seen)
