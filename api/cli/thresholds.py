"""Printing a link's policy: state by state, or by packets and slots left."""

import math
from itertools import groupby
from typing import Any

from delaypower.cli import output

MOST_ROWS = 40
MOST_PACKETS, MOST_SLOTS = 8, 10


def print_thresholds(policy: Any, thresholds: Any) -> None:
    import numpy as np

    from delaypower.baselines.policies.deadline_tables import needs_deadline_table
    from delaypower.envs.model.dynamics import dynamics_of

    if needs_deadline_table(policy.link):
        _print_by_deadline(policy)
        return
    dynamics = dynamics_of(policy.link)
    states, fading = dynamics.states, dynamics.fading
    shown = np.flatnonzero(states.queue)
    left_out = f"Queues above {MOST_ROWS} are left out here" if len(shown) > MOST_ROWS else ""
    if not states.are_queues:
        shares = policy.averages(policy.link).occupancy.sum(axis=1)
        shares[(states.queue == 1) & (shares > 0)] += 1  # a lone packet shows best what its age does
        shown = shown[np.argsort(-shares[shown], kind="stable")][
            : min(MOST_ROWS, np.count_nonzero(shares[shown]))
        ]
        shown = shown[np.lexsort((shown, states.queue[shown], states.phase[shown]))]
        left_out = f"These are {len(shown)} of {states.count:,} states: lone packets, and the most visited"
    if policy.link.powers:
        _print_pieces(policy, shown[:MOST_ROWS])
        thresholds = []
    headings = [
        "Queue",
        *["State"] * (not states.are_queues),
        *(f"Sends {rate}" for rate in dynamics.rates[1:]),
    ]
    bounds = [0 if fading.can_be_off else fading.low, *fading.edges, fading.high]
    for band, table in enumerate(thresholds):
        where = f", for gains from {bounds[band]:.4g} to {bounds[band + 1]:.4g}" if fading.bands > 1 else ""
        output.say(f"The gain above which it sends at least so many packets{where}:")
        rows = [
            [str(states.queue[state]), *filter(None, [states.details(state)]), *map(_threshold, table[state])]
            for state in shown[:MOST_ROWS]
        ]
        output.print_table(headings, rows, 0)
    if left_out:
        output.say(f"{left_out}; --json has them all.")


def action_text(link: Any, action: int) -> str:
    level, rate = divmod(action - 1, link.max_rate)
    return f"{rate + 1} at power {link.powers[level]:g}" if link.powers and action else str(action)


def _print_pieces(policy: Any, shown: Any) -> None:
    """With power levels, the packets sent may fall as the report rises, so thresholds would not do."""
    from delaypower.envs.model.dynamics import dynamics_of

    states, rows = dynamics_of(policy.link).states, []
    actions = policy.rates if hasattr(policy, "rates") else policy.probs.argmax(axis=2)
    for state in shown:
        pieces = zip([0, *policy.edges[state]], [*policy.edges[state], math.inf], actions[state], strict=True)
        runs = groupby((piece for piece in pieces if piece[0] < piece[1]), lambda piece: piece[2])
        sends = [f"{next(run)[0]:.3g}: {action_text(policy.link, action)}" for action, run in runs]
        about = ", ".join(filter(None, [str(states.queue[state]), states.details(state)]))
        rows.append([about, ", ".join(each for each in sends if each != "0: 0") or "never"])
    output.say("Above each report, the packets that it sends and their power:")
    output.print_table(["Queue", "Report: packets at power"], rows, 2)


def _print_by_deadline(policy: Any) -> None:
    import numpy as np

    from delaypower.baselines.policies.deadline_tables import deadline_table

    table = deadline_table(policy, policy)
    longest, deadline = table.gains.shape[1:]
    # The last slots decide the most, so they lie closest together.
    slots = (
        np.arange(1, deadline + 1)
        if deadline <= MOST_SLOTS
        else np.geomspace(1, deadline, MOST_SLOTS).round()
    )
    for rate, gains in zip(table.rates, table.gains, strict=True):
        packets = np.unique(np.linspace(rate, longest, MOST_PACKETS).round().astype(int))
        output.say(f"The gain above which it sends {rate} or more, by the packets left:")
        rows = [
            [str(left), *(_threshold(gain, digits=3) for gain in gains[packets - 1, left - 1])]
            for left in np.unique(slots).astype(int)[::-1]
        ]
        output.print_table(["Slots left", *map(str, packets)], rows, 0)
    visited = " Each entry is for the state visited most." * table.stands_for_more
    output.say(
        f"The slots left are the oldest packet's.{visited} --json has all {len(policy.edges):,} states."
    )


def _threshold(gain: float, digits: int = 6) -> str:
    if math.isnan(gain):
        return ""
    return "always" if gain == 0 else "never" if gain == math.inf else f"{gain:#.{digits}g}"
