"""Playing a scheduler on fresh gains, against the link's yardstick."""

from typing import Any, NamedTuple

import numpy as np

from delaypower.baselines.real_fading.samples import lookahead_of
from delaypower.baselines.real_fading.yardsticks import yardstick_of
from delaypower.common.progress import solver_progress
from delaypower.envs.batch import LinkBatch
from delaypower.envs.model.link import Link
from delaypower.envs.scorable import Problem

LEARNING_REPORTS = 64  # after which a predictor is about as good as it gets


class Played(NamedTuple):
    """`[slot, copy]`, after a warm-up. The true `gains` go on for the yardstick's lookahead."""

    states: np.ndarray
    gains: np.ndarray
    actions: np.ndarray


def warm_up_of(link: Link) -> int:
    return max(lookahead_of(link), LEARNING_REPORTS * ((link.csi and link.csi.period) or 1))


def play(policy: Any, link: Link, lam: float, copies: int, slots: int, seed: Any) -> Played:
    """With one seed, all policies meet the same gains and arrivals."""
    batch, memory, rows = LinkBatch(copies, Problem(link, lam)), None, []
    batch.reset(np.random.default_rng(seed))
    warm_up, lookahead = warm_up_of(link), yardstick_of(link, lam).lookahead
    for slot in range(warm_up + slots + lookahead):
        if slot < warm_up + slots:
            actions, memory = policy.predict(batch.observe(), memory)
        if not slot % 256:
            solver_progress(f"Playing {policy!r}, slot {slot:,} of {warm_up + slots:,}")
        batch.play(actions, lam)
        rows.append(batch.played[:3])
    states, gains, taken = map(np.array, zip(*rows[warm_up:], strict=True))
    return Played(states[:slots], gains, taken[:slots])
