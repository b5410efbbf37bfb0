"""What a simulation may have missed: its sampling error, and losses too rare for it to have seen."""

import math

import numpy as np
from scipy.special import stdtrit

from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System

CONFIDENCE = 0.999  # of each end of a bracket
RARE = -math.log(1 - CONFIDENCE)  # so often can an event be expected, and yet be missed


def unseen_losses(system: System, slots: float, runs: int, confidence: float) -> np.ndarray:
    """For each user, the most to expect in so many `slots`, which are summed over independent `runs`.

    An event that is expected `-log(1 - confidence)` times can still be missed: at 95%, that is the rule of
    three. Each may cost a slot's largest arrival. A rare band or phase lasts for many slots, so its whole
    share counts if the runs can miss it.
    """
    events, packets = -math.log(1 - confidence), []
    for user in sharing_of(system).users:
        missed = events
        for chain in (user.traffic, user.fading.shown.chain):
            share = chain.stationary
            entries = slots * share * (1 - chain.transitions.diagonal())
            missed += slots * share[(1 - share) ** runs * np.exp(-entries) > 1 - confidence].sum()
        packets.append(missed * user.max_arrival * (user.link.overflow == "drop"))
    return np.array(packets)


def widened(margin: float, unseen: float) -> float:
    """A margin of error, with room for what was not seen. They combine as in Wilson's interval."""
    return unseen / 2 + math.hypot(margin, unseen / 2)


def margin_of(*samples: np.ndarray) -> float:
    """The one-sided sampling error of a sum of independent means, by Welch's t interval."""
    variances = np.array([each.var(ddof=1) / len(each) for each in samples])
    if not variances.any():
        return 0.0
    freedom = 1 / np.sum((variances / variances.sum()) ** 2 / [len(each) - 1 for each in samples])
    return float(stdtrit(freedom, CONFIDENCE) * math.sqrt(variances.sum()))
