"""A rising policy as a table of thresholds. Where it randomises, and where it sleeps, are listed apart.

Under a deadline, the table goes by the packets left and the oldest's slots left, as its user thinks of it.
"""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from delaypower.baselines.policies.piecewise import Policy, RandomizedPolicy, ThresholdPolicy
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link

CERTAIN = 1 - 1e-9
FEW_STATES = 40  # so many can be read one by one
MOST_RATES = 4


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
    fading, tosses = dynamics_of(policy.link).fading.shown, []
    if isinstance(policy, RandomizedPolicy):
        bounds = np.clip(np.pad(policy.edges, ((0, 0), (1, 1)), constant_values=(0, np.inf)), 0, fading.high)
        present = fading.masses(policy.edges) > 0
        queues = policy.states[:, 0].tolist()
        for row, piece in np.argwhere(present & (policy.probs.max(axis=2) < CERTAIN)).tolist():
            low, high = bounds[row, piece : piece + 2].tolist()
            tosses.append(Toss(queues[row], low, high, policy.probs[row, piece].tolist(), row))
        possible = policy.probs > 1 - CERTAIN
        may_send_none = possible[..., dynamics_of(policy.link).actions.packets == 0].any(axis=2)
        least = np.where(may_send_none, 0, possible.argmax(axis=2))
        policy = ThresholdPolicy(policy.link, policy.edges, least, by_state=policy.by_state)
    assert isinstance(policy, ThresholdPolicy)
    return np.array([policy.thresholds(band) for band in range(fading.bands)]), tosses


def when_it_switches(policy: Policy, state: int) -> tuple[str, str]:
    """In words, when it falls asleep in this awake state, and when it wakes with the same packets waiting."""
    link = policy.link
    fading, policy = dynamics_of(link).fading.shown, policy.on(link)
    texts = []
    for row, wakes in ((state, False), (state + len(link.layout.modes) - 1, True)):
        ends = np.concatenate([[0], policy.edges[row], [np.inf]])
        pieces = np.flatnonzero(fading.masses(policy.edges[row]) > 0)
        chances = np.abs(wakes - policy.probabilities_in(np.array(row), pieces)[:, -1]).round(9)
        parts = []
        for chance, run in groupby(range(len(pieces)), chances.item):
            places = list(run)
            gains = [f"above {ends[pieces[places[0]]]:.4g}"] * (places[0] > 0)
            gains += [f"up to {ends[pieces[places[-1]] + 1]:.4g}"] * (places[-1] < len(pieces) - 1)
            words = [f"with probability {chance:.3g}"] * (chance < 1) + ["at gains", *gains] * bool(gains)
            parts += [" ".join(words) or "always"] * (chance > 0)
        texts.append(", ".join(parts) or "never")
    return texts[0], texts[1]


def needs_deadline_table(link: Link) -> bool:
    dynamics = dynamics_of(link)
    is_plain = not dynamics.actions.has_curves and not link.why_bracketed
    return is_plain and (link.deadline or 1) > 1 and dynamics.states.count > FEW_STATES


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
    states, fading = dynamics.states, dynamics.fading.shown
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
