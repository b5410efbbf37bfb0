"""The yardstick of a link or a cell with real fading, and a scheduler's regret against it.

It is Whittle's relaxation: each user has its own yardstick and pays one fee for a block, and the blocks need
only suffice on average. A link is the case of one user and no fee.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from delaypower.baselines.averages import Averages
from delaypower.baselines.cell_solver.whittle_relaxation import clearing_fee, with_fee
from delaypower.baselines.policies.caching import cached
from delaypower.baselines.real_fading.samples import choices_of, warm_up_of
from delaypower.baselines.real_fading.yardsticks import yardstick_of
from delaypower.baselines.results import lagrangian
from delaypower.baselines.trials import steps_of
from delaypower.common.progress import solver_progress
from delaypower.envs.model.joint_states import alike_users
from delaypower.envs.model.link import Link
from delaypower.envs.model.system import System

FEE_TOLERANCE = 0.01  # the bound is flat near its best fee


class Kind(NamedTuple):
    """Alike users, and the price of waiting for each."""

    members: list[int]
    link: Link
    lam: float


def kinds_of(system: System, lam: float) -> Iterator[Kind]:
    for members in alike_users(system):
        yield Kind(members, system.users[members[0]], lam * system.weights[members[0]])


class Played(NamedTuple):
    """`[user, slot, copy]`, after a warm-up. The true `gains` go on for the relaxation's lookahead."""

    states: np.ndarray
    gains: np.ndarray
    actions: np.ndarray


class Relaxation:
    """`lookahead` is how many later gains a slot's regret needs."""

    def __init__(self, system: System, lam: float) -> None:
        self.system, self.choices = system, choices_of(system)
        self.kinds, self.fee = list(kinds_of(system, lam)), 0.0
        if system.blocks < len(system.users):
            self.fee = clearing_fee(system, lam, yardstick_of, FEE_TOLERANCE)
        self.yardsticks = [yardstick_of(with_fee(kind.link, self.fee), kind.lam) for kind in self.kinds]
        self.lookahead = max(each.lookahead for each in self.yardsticks)

    @property
    def averages(self) -> list[Averages]:
        """Each user's, roughly. Its power includes the fee."""
        own = zip(self.kinds, self.yardsticks, strict=True)
        by_user = {user: yardstick.averages for kind, yardstick in own for user in kind.members}
        return [by_user[user] for user in sorted(by_user)]

    @property
    def block_cost(self) -> float:
        """Roughly the relaxation's cost, over the blocks: the scale of a fee."""
        own = zip(self.kinds, self.yardsticks, strict=True)
        costs = (len(members) * lagrangian(link, each.averages, lam) for (members, link, lam), each in own)
        return sum(costs) / self.system.blocks - self.fee

    def regrets(self, states: np.ndarray, gains: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """`[regret or own cost, copy]`, summed over slots that are laid out as in `Played`."""
        offered = self.system.blocks * states.shape[1]
        unused = offered - np.count_nonzero(actions, axis=(0, 1))
        sums = self.fee * np.array([unused, np.full(len(unused), -offered)])
        for (members, *_), yardstick in zip(self.kinds, self.yardsticks, strict=True):
            own = yardstick.regrets(*(np.hstack([*each[members]]) for each in (states, gains, actions)))
            sums += own.reshape(2, len(members), -1).sum(axis=1)
        return sums

    def play(self, policy: Any, copies: int, slots: int, seed: Any) -> Played:
        warm_up, length, rows = warm_up_of(self.system), slots + self.lookahead, []
        steps = islice(steps_of(policy, self.system, copies, seed), warm_up, warm_up + length)
        for slot, step in enumerate(steps):
            if not slot % 256:
                solver_progress(f"Playing {policy!r}, slot {slot:,} of {length:,}")
            rows.append([user.played[:3] for user in step.batch.users])
        states, gains, actions = np.transpose(rows, (2, 1, 0, 3))
        return Played(states[:, :slots].astype(np.intp), gains, actions[:, :slots].astype(np.intp))


relaxation_of = lru_cache(maxsize=8)(Relaxation)


@lru_cache(maxsize=16)
@cached()
def relaxed_cost(system: System, lam: float, seed: int, effort: float) -> tuple[float, float]:
    """The relaxation's mean, and how much lower that may be. The kinds' sampling errors are independent."""
    relaxation, rng = relaxation_of(system, lam), np.random.default_rng([seed, 2])
    counts = np.array([len(kind.members) for kind in relaxation.kinds])
    own = [each.cost(rng, effort / len(counts)) for each in relaxation.yardsticks]
    costs, sampling, solving = np.transpose(own) * counts
    return float(costs.sum() - relaxation.fee * system.blocks), float(
        np.hypot.reduce(sampling) + solving.sum()
    )
