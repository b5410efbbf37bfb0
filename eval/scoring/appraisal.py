"""All that scoring says of one policy without memory: its gap, its shape, and what its randomness costs."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from delaypower.baselines.policies.policy_files import AnyPolicy
from delaypower.baselines.results import Score
from delaypower.common.notices import notes_muted
from delaypower.eval.scoring.simulation import IS_ROUGH, simulate
from delaypower.eval.scoring.structures import Structure

STEPS: int | None = None  # of a final score, for which the default of `simulate` will do
# A point of a learning curve must cost less than the training that led to it.
CHECKPOINT_SLOTS = 10_000


@dataclass(frozen=True)
class Appraisal:
    """A `score` that had to be sampled is an `Estimate`.

    Attributes:
        policy: The policy as a table, if there can be one.
        shape: On a link.
        sampled, randomness: Of the policy that draws from its probabilities, if it has any.
        chances: What it sends all over the problem's `Slice`, unless `policy` tells that.
        is_rough: Whether a final appraisal would be finer.
    """

    score: Score
    policy: AnyPolicy | None = None
    shape: Structure | None = None
    sampled: Score | None = None
    randomness: float | None = None
    chances: np.ndarray | None = None
    is_rough: bool = False


def played(policy: Any, draws: bool, final: bool, longer: int = 1, **where: Any) -> Appraisal:
    """Simulates the greedy policy and, if it `draws`, the stochastic one. `where` goes to `simulate`.

    A checkpoint is played so many times `longer` than usual.
    """
    play = partial(simulate, policy, steps=STEPS if final else longer * CHECKPOINT_SLOTS, **where)
    before = IS_ROUGH.set(not final)
    try:
        with notes_muted():
            score, sampled = play(), play(sampled=True) if draws else None
    finally:
        IS_ROUGH.reset(before)
    return Appraisal(
        score, sampled=sampled, randomness=getattr(sampled, "randomness", None), is_rough=not final
    )
