"""A link's layout, or a quick refusal if it is past the size limits."""

from dataclasses import replace
from functools import lru_cache

from delaypower.common import limits
from delaypower.common.errors import InputError
from delaypower.envs.model.layouts import Layout, Support, reachable
from delaypower.envs.model.traffic import Periodic, Traffic


@lru_cache(maxsize=256)
def checked_layout(
    traffic: Traffic, buffer: int, deadline: int | None, max_rate: int, bands: int, modes: tuple[str, ...]
) -> Layout:
    """A link that is not periodic keeps the full grid while that fits, since stored policies rely on it."""
    phases, largest, is_periodic = len(traffic.laws), traffic.largest, isinstance(traffic, Periodic)
    grid = Layout(buffer, deadline, min(largest, buffer) if deadline else buffer, phases)
    if deadline is None:
        size = (buffer + 1) * bands**2 * phases ** (1 if is_periodic else 2) * (max_rate + 2 * largest + 3)
        shown = "bands^2 * period" if is_periodic else "(bands * phases)^2"
        what = f"(buffer + 1) * {shown} * (max_rate + 2 * largest arrival + 3)"
        limits.refuse_above(limits.TABLE_ENTRIES, size, f"buffer: {what}")
        limits.refuse_above(
            limits.TABLE_ENTRIES, size * len(modes) ** 2, f"sleep: (wake_slots + 1)^2 * {what}"
        )
        return replace(grid, modes=modes)

    layout, support = grid, Support.of(traffic)
    states = grid.ways(limits.DEADLINE_STATES)[-1, -1] * phases * bands * len(modes)
    size = states * (deadline + max_rate + bands * phases * (largest + 1))
    grid_fits = states <= limits.DEADLINE_STATES and size <= limits.TABLE_ENTRIES
    if (is_periodic or not grid_fits) and not support.is_full:
        layout = replace(grid, support=support)
        rows = reachable(layout)
        states, outcomes = len(rows) * bands * len(modes), support.branches[rows[:, 0]].mean()
        size = states * (deadline + max_rate + bands * outcomes)
    advice = "shorten it, or lower the buffer or the largest arrival" + " or sleep's wake_slots" * (
        len(modes) > 1
    )
    if states > limits.DEADLINE_STATES:
        raise InputError(
            f"deadline: an empty queue can reach more than the limit of {limits.DEADLINE_STATES:,} states, "
            f"counting phases{', modes' * (len(modes) > 1)} and bands; {advice}"
        )
    if size > limits.TABLE_ENTRIES:
        raise InputError(
            "deadline: states * (deadline + max_rate + bands * ways for packets to arrive) is above the "
            f"limit of {limits.TABLE_ENTRIES:,}; {advice}"
        )
    return replace(layout, modes=modes)
