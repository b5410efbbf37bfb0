"""A policy under a deadline as its user thinks of it: by the packets left and the oldest's slots left."""

from dataclasses import dataclass

import numpy as np

from delaypower.baselines.policies.piecewise import Policy
from delaypower.baselines.policies.threshold_tables import threshold_table
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link

FEW_STATES = 40  # so many can be read one by one
MOST_RATES = 4


def needs_deadline_table(link: Link) -> bool:
    dynamics = dynamics_of(link)
    return not dynamics.actions.has_curves and (link.deadline or 1) > 1 and dynamics.states.count > FEW_STATES


@dataclass(frozen=True)
class DeadlineTable:
    """A policy's thresholds while it is awake.

    Attributes:
        rates: The few that are shown.
        gains: `[rate, packets left - 1, slots left - 1]`: the lowest gain at which it sends that rate or
            more. 0 means always, infinity never, and NaN that there is no such state or too few packets.
        stands_for_more: Whether some entries stand for several states.
    """

    rates: np.ndarray
    gains: np.ndarray
    stands_for_more: bool


def deadline_table(policy: Policy, reference: Policy) -> DeadlineTable:
    """Where several states share an entry, it shows the one that `reference` visits most on its link."""
    link = reference.link
    dynamics = dynamics_of(link)
    states, fading = dynamics.states, dynamics.fading
    by_band = threshold_table(policy.on(link))[0]
    lowest = np.maximum(by_band, np.append(0, fading.edges)[:, None, None]).min(axis=0)
    lowest = np.maximum(lowest, dynamics.actions.floors[dynamics.rates[1:]])
    lowest[lowest <= (0 if fading.can_be_off else fading.low)] = 0
    lowest[states.queue[:, None] < dynamics.rates[1:]] = np.nan

    most = min(link.max_rate, states.longest)
    rates = np.unique(np.linspace(1, most, MOST_RATES).round().astype(int))
    shares = reference.averages(link).occupancy.sum(axis=1)
    held = np.lexsort((-(states.packets @ np.arange(states.layout.ages)), shares))
    held = held[(states.queue[held] > 0) & (states.mode[held] == 0)]
    shown = np.full((states.longest, states.layout.ages), -1)
    shown[states.queue[held] - 1, states.slots_left[held] - 1] = held  # the last, and so most visited, stays
    gains = np.where(shown >= 0, lowest.T[rates - 1][:, shown], np.nan)
    return DeadlineTable(rates, gains, bool(np.count_nonzero(shown >= 0) < len(held)))
