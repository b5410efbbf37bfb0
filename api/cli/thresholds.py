"""Printing a link's policy: state by state, or by packets and slots left."""

import math
from itertools import groupby
from typing import Any

import numpy as np

from delaypower.baselines.policies.threshold_tables import (
    Toss,
    deadline_table,
    needs_deadline_table,
    when_it_switches,
)
from delaypower.cli.output import Report
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.states import States

MOST_ROWS = 40
MOST_PACKETS, MOST_SLOTS = 8, 10


def add_policy(report: Report, policy: Any, thresholds: np.ndarray, tosses: list[Toss]) -> None:
    link, states = policy.link, dynamics_of(policy.link).states
    if needs_deadline_table(link):
        _add_by_deadline(report, policy)
    else:
        shown, left_out = _shown(policy, least_queue=1)
        if link.powers:
            _add_pieces(report, policy, shown)
        else:
            _add_thresholds(report, link, thresholds, shown)
        report.add(left_out)
    if link.sleep:
        shown, left_out = _shown(policy, least_queue=0)
        report.add("When it falls asleep, and when it wakes:")
        rows = [
            [state_text(states, each).replace(", awake", ""), *when_it_switches(policy, each)]
            for each in shown
        ]
        report.table(["Queue", "Falls asleep", "Wakes"], rows, 3)
        report.add(left_out)
    for toss in tosses[:MOST_ROWS]:
        about = "" if states.are_queues else f" ({states.details(toss.row)})"
        chances = " or ".join(
            f"{_action_text(link, action)} (probability {prob:.4g})"
            for action, prob in enumerate(toss.probs)
            if prob
        )
        where = f"At queue {toss.queue}{about} and gains from {toss.low:.4g} to {toss.high:.4g}"
        report.add(f"{where} it {'chooses' if link.sleep else 'sends'} {chances}.")


def state_text(states: States, state: int) -> str:
    return ", ".join(filter(None, [str(states.queue[state]), states.details(state)]))


def _shown(policy: Any, least_queue: int) -> tuple[np.ndarray, str]:
    """The awake states that get a row, and a sentence on the others."""
    states = dynamics_of(policy.link).states
    shown, rest = np.flatnonzero((states.queue >= least_queue) & (states.mode == 0)), "; --json has them all."
    if states.layout.ages == states.phases == 1:
        shown, longer = shown[states.queue[shown] <= MOST_ROWS], states.longest > MOST_ROWS
        return shown, f"Queues above {MOST_ROWS} are left out here{rest}" * longer
    shares = policy.averages(policy.link).occupancy.reshape(states.count // states.modes, -1).sum(axis=1)
    shares = shares.repeat(states.modes)  # with these packets, in any mode
    # A lone packet shows best what its age does, and an empty queue when it sleeps.
    shares[(states.queue == least_queue) & (shares > 0)] += 1
    first = "lone packets" if least_queue else "empty queues"
    shown = shown[np.argsort(-shares[shown], kind="stable")][
        : min(MOST_ROWS, np.count_nonzero(shares[shown]))
    ]
    shown = shown[np.lexsort((shown, states.queue[shown], states.phase[shown]))]
    return (
        shown,
        f"These are {len(shown)} of {states.count:,} states: {first}, and the most visited{rest}",
    )


def _add_thresholds(report: Report, link: Any, thresholds: np.ndarray, shown: np.ndarray) -> None:
    states, fading = dynamics_of(link).states, dynamics_of(link).fading.shown
    headings = [
        "Queue",
        *["State"] * (not states.are_queues),
        *(f"Sends {rate + 1}" for rate in range(link.max_rate)),
    ]
    bounds = [0 if fading.can_be_off else fading.low, *fading.edges, fading.high]
    for band, table in enumerate(thresholds):
        where = f", for gains from {bounds[band]:.4g} to {bounds[band + 1]:.4g}" if fading.bands > 1 else ""
        report.add(f"The gain above which it sends at least so many packets{where}:")
        rows = [
            [str(states.queue[state]), *filter(None, [states.details(state)]), *map(_threshold, table[state])]
            for state in shown
        ]
        report.table(headings, rows, 0)


def _action_text(link: Any, action: int) -> str:
    if link.sleep and action == dynamics_of(link).actions.count - 1:
        return "sleep"
    level, rate = divmod(action - 1, link.max_rate)
    return f"{rate + 1} at power {link.powers[level]:g}" if link.powers and action else str(action)


def _add_pieces(report: Report, policy: Any, shown: np.ndarray) -> None:
    """With power levels, the packets sent may fall as the report rises, so thresholds would not do."""
    states, rows = dynamics_of(policy.link).states, []
    actions = policy.rates if hasattr(policy, "rates") else policy.probs.argmax(axis=2)
    for state in shown:
        pieces = zip([0, *policy.edges[state]], [*policy.edges[state], math.inf], actions[state], strict=True)
        runs = groupby((piece for piece in pieces if piece[0] < piece[1]), lambda piece: piece[2])
        sends = [f"{next(run)[0]:.3g}: {_action_text(policy.link, action)}" for action, run in runs]
        rows.append(
            [state_text(states, state), ", ".join(each for each in sends if each != "0: 0") or "never"]
        )
    report.add("Above each report, the packets that it sends and their power:")
    report.table(["Queue", "Report: packets at power"], rows, 2)


def _add_by_deadline(report: Report, policy: Any) -> None:
    table = deadline_table(policy, policy)
    longest, deadline = table.gains.shape[1:]
    # The last slots decide the most, so they lie closest together.
    slots = (
        np.geomspace(1, deadline, MOST_SLOTS).round() if deadline > MOST_SLOTS else np.arange(deadline) + 1
    )
    for rate, gains in zip(table.rates, table.gains, strict=True):
        packets = np.unique(np.linspace(rate, longest, MOST_PACKETS).round().astype(int))
        report.add(f"The gain above which it sends {rate} or more, by the packets left:")
        rows = [
            [str(left), *(_threshold(gain, digits=3) for gain in gains[packets - 1, left - 1])]
            for left in np.unique(slots).astype(int)[::-1]
        ]
        report.table(["Slots left", *map(str, packets)], rows, 0)
    visited = " Each entry is for the state visited most." * table.stands_for_more
    report.add(
        f"The slots left are the oldest packet's.{visited} --json has all {len(policy.edges):,} states."
    )


def _threshold(gain: float, digits: int = 6) -> str:
    if math.isnan(gain):
        return ""
    return "always" if gain == 0 else "never" if gain == math.inf else f"{gain:#.{digits}g}"
