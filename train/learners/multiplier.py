"""Meeting a delay bound by moving the multiplier with the observed queue."""

import math

from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.train.learners.learner import Traffic

WARM_UP = 0.05  # of the run; an untrained policy's delay says nothing about the multiplier
GAIN = 4.0
DECADES = 6


def first_multiplier(link: Link, bound: float) -> float:
    """A guess from the link's scales alone."""
    dynamics = dynamics_of(link)
    return dynamics.packet_price / (2 * bound**2)


def next_multiplier(
    link: Link, bound: float, lam: float, seen: Traffic, done: int, rounds: int, least_step: float
) -> float:
    """A Robbins-Monro step on log lam. Its size falls as 1/rounds done, down to `least_step`."""
    if done < WARM_UP * rounds:
        return lam
    lateness = min(seen.queued / (bound * seen.entered) - 1, 3.0) if seen.entered else 1.0
    moved = lam * math.exp(min(max(GAIN / done, least_step), 0.5) * lateness)
    first = first_multiplier(link, bound)
    return min(max(moved, first / 10**DECADES), first * 10**DECADES)
