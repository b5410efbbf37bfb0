"""Gains to fit and measure on, and the link's time scales."""

from functools import lru_cache

import numpy as np

from delaypower.common import limits
from delaypower.envs.actions.pieces import observed
from delaypower.envs.channels.kinds import RealFading
from delaypower.envs.channels.processes import Block
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link

FITTING_SEED = 20_270_102  # not one that a score is likely to be sampled with
LONGEST_COHERENCE = 2_000
USUAL_CHOICES = 130  # states * actions, up to which a link gets all its slots
COPIES, FEWEST_COPIES = 256, 16


@lru_cache(maxsize=32)
def coherence_of(link: Link) -> float:
    assert isinstance(link.channel, RealFading)
    return min(link.channel.coherence_time(), LONGEST_COHERENCE)


def lookahead_of(link: Link) -> int:
    """The slots after which a fade has passed and the queue has drained, so that the end no longer counts."""
    dynamics = dynamics_of(link)
    draining = min(dynamics.states.longest / dynamics.mean_arrival, link.deadline or np.inf, 500)
    return round(64 + 8 * coherence_of(link) + 4 * draining + dynamics.states.phases)


def layout_for(link: Link, slots: float) -> tuple[int, int]:
    """The copies, and the slots of each, for about so many slots in all. A large link gets fewer."""
    choices = dynamics_of(link).allowed.size
    limits.refuse_above(limits.BRACKET_CHOICES, choices, "link: for a bracket, states * actions")
    slots, least = slots * min(USUAL_CHOICES / choices, 1), 2 * lookahead_of(link)
    copies = int(np.clip(slots // least, FEWEST_COPIES, COPIES))
    return copies, max(int(slots // copies), least)


def sample(link: Link, copies: int, slots: int, rng: np.random.Generator) -> Block:
    """The reports are rounded as they are observed."""
    process = link.process(copies)
    process.start(rng, True, 0)
    reports, gains = process.draw(rng, slots)
    return observed(reports).astype(float), gains
