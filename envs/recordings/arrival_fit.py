"""From packet timestamps to an arrival law."""

import os
import re
from typing import Any

import numpy as np

from delaypower.common import limits
from delaypower.common.checks import number
from delaypower.common.errors import InputError
from delaypower.common.notices import warn
from delaypower.envs.recordings import timing
from delaypower.envs.recordings.array_tables import as_cells
from delaypower.envs.recordings.channel_fit import STRONG_CORRELATION
from delaypower.envs.recordings.columns import Numbers, gather
from delaypower.envs.recordings.field_values import CLOCK, as_seconds
from delaypower.envs.recordings.formats import opened
from delaypower.envs.recordings.tables import Table

MOST_LAGS = 100
MOST_CORRELATED = 100_000  # slots with packets
SLOTS_A_LAG = 20
SERIAL_DAYS = (36_526, 55_000)  # 2000 to 2050
_TIME = re.compile(r"time|stamp|second|arrival|^ts?\b", re.IGNORECASE)


def fit_arrivals(
    times: Any, slot: float, *, column: str | int | None = None, waits: bool | None = None
) -> list[float]:
    """The shares of slots with 0, 1, 2, … packets, from the first packet's slot to the last one's.

    Args:
        times: One timestamp a packet: numbers, dates, or a log as `read_trace` takes it.
        slot: The slot's length in the timestamps' unit; seconds for clock times and dates.
        column: The log's column, by name or by position from 0.
        waits: Whether the values are the waits between packets. Needed if they do not rise, unless
            the column's name says so.
    """
    slot = number("slot", slot, strict=True)
    if isinstance(times, str | os.PathLike) or hasattr(times, "iloc"):
        times, waits = _read_times(times, column, waits)
    try:
        times = np.array(as_cells(np.asarray(times)) if np.ndim(times) == 1 else np.nan)
        times = np.array(
            [*map(as_seconds, times.tolist())] if times.dtype.kind == "U" else times, dtype=float
        )
    except (TypeError, ValueError):
        times = np.array(np.nan)
    if times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all():
        raise InputError("times: must be two or more finite timestamps, or the path of a log")
    if waits is None and np.ptp(times) and not timing.rises(times):
        warn("times: they do not rise, and are sorted; if they are waits between packets, give waits=True")
    least_slots = 0.0
    if waits:
        if times.min() < 0:
            raise InputError(f"waits: must not be negative, but one is {times.min():g}")
        # Summed in whole small steps, so that rounding does not build up.
        step = max(slot * 2.0**-30, times.sum() * 2.0**-50)
        ends = np.cumsum(np.ceil(times / step)) * step
        times, least_slots = np.append(0.0, ends[:-1]), np.round(ends[-1] / slot)
    # A packet on a slot's boundary must not fall into the slot before through rounding.
    rounding = 2 * np.spacing(np.abs(times).max())
    if slot < 8 * rounding:
        raise InputError(f"slot: {slot:g} is finer than these timestamps resolve; is it in their unit?")
    slots = np.floor((times - times.min() + rounding) / slot)
    busy, bursts = np.unique(slots, return_counts=True)
    limits.refuse_above(limits.BURST, bursts.max(), "slot: the most packets in one slot")
    counts = np.bincount(bursts).astype(float)
    counts[0] = max(busy[-1] + 1, least_slots) - len(bursts)
    _question_independence(busy[:MOST_CORRELATED], bursts[:MOST_CORRELATED])
    return (counts / counts.sum()).tolist()


def _question_independence(busy: np.ndarray, bursts: np.ndarray) -> None:
    """Periodic frames show at their period only, so many lags are tried. Empty slots are never listed."""
    slots = busy[-1] + 1
    mean = bursts.sum() / slots
    variance, lags = bursts @ bursts / slots - mean**2, int(min(MOST_LAGS, slots // SLOTS_A_LAG))
    if variance <= 1e-12 or not lags:
        return

    def correlation(lag: int) -> float:
        later = np.minimum(busy.searchsorted(busy + lag), len(busy) - 1)
        products = bursts @ (bursts[later] * (busy[later] == busy + lag))
        return (products / slots - mean**2) / variance

    strongest = max(range(1, lags + 1), key=lambda lag: abs(correlation(lag)))
    if abs(found := correlation(strongest)) > STRONG_CORRELATION:
        warn(
            f"arrivals {strongest} slot(s) apart are strongly correlated ({found:.2f}), which this fit "
            "ignores, so its delays and losses may be far off; a link's arrivals may also have phases"
        )


def _read_times(source: Any, column: str | int | None, waits: bool | None) -> tuple[np.ndarray, bool]:
    with opened(source, None, as_seconds) as table:
        names = table.names
        gaps = [k for k in table.numeric if timing.WAIT.search(names[k])]
        named = [k for k in table.numeric if _TIME.search(names[k]) and k not in gaps]
        if column is None and not named and not gaps:
            _refuse_unread_dates(table)
        rising = [k for k in table.numeric if timing.rises(timing.first_times(table, k), strictly=True)]
        position = table.choose(column, (gaps if waits else named or gaps or rising))
        gather(table, [read := Numbers(table, position, as_seconds)])
        read.check_marks()
        times, label = read.values(), table.label(position)
        if np.isnan(times).all():
            _refuse_unread_dates(table)
            raise InputError("column: it holds no timestamps")
        if skipped := np.isnan(times).sum():
            examples = f", such as {read.words!r:.100}" * bool(read.words)
            warn(f"skipped {skipped:,} rows without a timestamp{examples}")
        times = timing.past_midnight(table, position, times[~np.isnan(times)])
        if times.min() > SERIAL_DAYS[0] and times.max() < SERIAL_DAYS[1] and np.ptp(times) < 1:
            warn(f"{label!r} may hold a spreadsheet's dates, which count days; if so, slot is in days too")
        if waits is None and len(times) > 1 and not timing.rises(times):
            if position not in gaps:
                raise InputError(
                    f"waits: the values of {label!r} do not rise. If they are the waits between packets, "
                    "give waits=True (--waits); if they are unsorted times, waits=False (--no-waits)"
                )
            warn(f"{label!r} is read as the waits between packets, not as their times")
            return times, True
    return times, bool(waits)


def _refuse_unread_dates(table: Table) -> None:
    for position in set(range(len(table.names))) - set(table.numeric):
        for cell in filter(CLOCK.search, table.cells(position)):
            raise InputError(
                f"column: the date in {cell!r:.60} is unclear, as when day and month could be swapped; "
                "write the year first"
            )
