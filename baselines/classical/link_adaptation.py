"""Link adaptation, after that of cellular schedulers. It aims at throughput, and knows nothing of our cost.

Each scheduler keeps to one power level, the best for that cost.
"""

import math
from collections.abc import Callable

import numpy as np

from delaypower.baselines.classical.link_schedulers import Cost, cost_at, drift_plus_penalty
from delaypower.baselines.policies.piecewise import ThresholdPolicy
from delaypower.envs.actions.error_curves import AT_THE_NEED
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link

TARGET_BLER = 0.1
MOST_OFFSET_DB = 30.0


def illa(link: Link, lam: float, cost: Cost | None = None) -> ThresholdPolicy:
    """Inner-loop link adaptation: the highest rate whose need the report meets.

    If it meets none, the link stays silent, whereas Sionna's sends at the lowest rate.
    """
    policies = [adapted(link, level, 0.0, lam) for level in range(len(link.powers or ()))]
    return min(policies, key=cost or cost_at(link, lam))


def olla(link: Link, lam: float, cost: Cost | None = None) -> ThresholdPolicy:
    """Outer-loop link adaptation: the same, with the report lowered until one block in ten fails.

    That is Sionna's default target; srsRAN's is one in a hundred. They move the offset after each
    acknowledgement, whereas this one is fixed where the target is met.
    """
    levels = range(len(link.powers or ()))
    policies = [adapted(link, level, settled_offset(link, level), lam) for level in levels]
    return min(policies, key=cost or cost_at(link, lam))


def adapted(link: Link, level: int, offset_db: float, lam: float | None = None) -> ThresholdPolicy:
    assert link.powers
    edges = np.array(link.energy[1:]) / link.powers[level] * 10 ** (offset_db / 10) * AT_THE_NEED
    actions = [0, *(level * link.max_rate + rate for rate in range(1, link.max_rate + 1))]
    return ThresholdPolicy(link, dynamics_of(link).fading.settle(edges), actions, lam)


def settled_offset(link: Link, level: int) -> float:
    """Where the outer loop comes to rest. If no offset gives its target, it runs to an end of its range."""
    from scipy.optimize import brentq

    def excess(offset_db: float) -> float:
        return adapted(link, level, offset_db).averages(link).bler - TARGET_BLER

    if excess(-MOST_OFFSET_DB) <= 0 or excess(MOST_OFFSET_DB) > 0:
        return math.copysign(MOST_OFFSET_DB, excess(-MOST_OFFSET_DB))
    return brentq(excess, -MOST_OFFSET_DB, MOST_OFFSET_DB, xtol=1e-6)


FOR_POWER_LEVELS: dict[str, Callable[..., ThresholdPolicy]] = {
    "illa": illa,
    "olla": olla,
    "drift-plus-penalty": drift_plus_penalty,
}
