"""A rising policy as a table of thresholds, with the gains at which it randomises listed apart."""

from dataclasses import dataclass

import numpy as np

from delaypower.baselines.policies.piecewise import Policy, RandomizedPolicy, ThresholdPolicy
from delaypower.envs.model.dynamics import dynamics_of

CERTAIN = 1 - 1e-9


@dataclass(frozen=True)
class Toss:
    """In this row of the policy and at a gain in (low, high], each rate is sent with its probability."""

    queue: int
    low: float
    high: float
    probs: list[float]
    row: int


def threshold_table(policy: Policy) -> tuple[np.ndarray, list[Toss]]:
    """`[band, row, rate - 1]`: the gain above which at least that rate is sure to be sent."""
    fading, tosses = dynamics_of(policy.link).fading, []
    if isinstance(policy, RandomizedPolicy):
        bounds = np.clip(np.pad(policy.edges, ((0, 0), (1, 1)), constant_values=(0, np.inf)), 0, fading.high)
        present = fading.masses(policy.edges) > 0
        queues = policy.states[:, 0].tolist()
        for row, piece in np.argwhere(present & (policy.probs.max(axis=2) < CERTAIN)).tolist():
            low, high = bounds[row, piece : piece + 2].tolist()
            tosses.append(Toss(queues[row], low, high, policy.probs[row, piece].tolist(), row))
        policy = ThresholdPolicy(
            policy.link, policy.edges, (policy.probs > 1 - CERTAIN).argmax(axis=2), by_state=policy.by_state
        )
    assert isinstance(policy, ThresholdPolicy)
    return np.array([policy.thresholds(band) for band in range(fading.bands)]), tosses
