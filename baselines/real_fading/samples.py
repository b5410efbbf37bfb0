"""Gains to fit and measure on, and a problem's time scales."""

from functools import lru_cache

import numpy as np

from delaypower.common import limits
from delaypower.envs.actions.pieces import observed
from delaypower.envs.channels.kinds import RealFading
from delaypower.envs.channels.processes import Block
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System

FITTING_SEED = 20_270_102  # not one that a score is likely to be sampled with
LONGEST_COHERENCE = 2_000
LEARNING_REPORTS = 64  # after which a predictor is about as good as it gets
USUAL_CHOICES = 130  # states * actions, up to which a problem gets all its slots
COPIES, FEWEST_COPIES = 256, 16


@lru_cache(maxsize=512)
def coherence_of(link: Link) -> float:
    """The slots in which the gain's correlation falls to a half."""
    if isinstance(link.channel, RealFading):
        return min(link.channel.coherence_time(), LONGEST_COHERENCE)
    decays = np.sort(np.append(np.abs(np.linalg.eigvals(dynamics_of(link).fading.transitions)), 0))
    return float(np.log(2) / -np.log(decays[-2].clip(1e-9, 0.5 ** (1 / LONGEST_COHERENCE))))


def lookahead_of(system: System) -> int:
    """The slots after which a fade has passed and the queues have drained, and the end no longer counts."""
    slots = []
    for user in dict.fromkeys(sharing_of(system).users):
        draining = min(user.states.longest / user.mean_arrival, user.link.deadline or np.inf, 500)
        slots.append(round(64 + 8 * coherence_of(user.link) + 4 * draining + user.states.phases))
    return max(slots)


def warm_up_of(system: System) -> int:
    return max(lookahead_of(system), LEARNING_REPORTS * max(user.report_period for user in system.users))


def choices_of(system: System) -> int:
    """States * actions, summed over the users. Too many are refused."""
    choices = sum(user.allowed.size for user in sharing_of(system).users)
    what = "link: for a bracket," if isinstance(system, Link) else "users: for a bracket, the sum of their"
    limits.refuse_above(limits.BRACKET_CHOICES, choices, f"{what} states * actions")
    return choices


def layout_for(system: System, slots: float) -> tuple[int, int]:
    """The copies, and the slots of each, for about so many slots in all. A large problem gets fewer."""
    slots, least = slots * min(USUAL_CHOICES / choices_of(system), 1), 2 * lookahead_of(system)
    copies = int(np.clip(slots // least, FEWEST_COPIES, COPIES))
    return copies, max(int(slots // copies), least)


def sample(link: Link, copies: int, slots: int, rng: np.random.Generator) -> Block:
    """The reports are rounded as they are observed."""
    process = link.process(copies)
    process.start(rng, True, 0)
    reports, gains = process.draw(rng, slots)
    return observed(reports).astype(float), gains
