"""From packet timestamps to an arrival law."""

import os
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from delaypower.common import limits
from delaypower.common.checks import number
from delaypower.common.errors import InputError
from delaypower.common.files import PathLike
from delaypower.common.notices import warn
from delaypower.envs.recordings import timing
from delaypower.envs.recordings.array_tables import as_cells
from delaypower.envs.recordings.channel_fit import STRONG_CORRELATION
from delaypower.envs.recordings.field_values import as_seconds
from delaypower.envs.recordings.packet_logs import PacketLog, Packets

MOST_LAGS = 100
MOST_CORRELATED = 100_000  # slots with packets
SLOTS_A_LAG = 20
_NOT_TIMES = "times: must be two or more finite timestamps, or the path of a log"


def fit_arrivals(
    times: PathLike | ArrayLike | Sequence[datetime],
    slot: float,
    *,
    column: str | int | None = None,
    waits: bool | None = None,
    packets: str | int | None = None,
    where: Mapping[Any, Any] | None = None,
    separator: str | None = None,
    sheet: str | None = None,
    as_is: bool = False,
) -> list[float]:
    """A link's `arrivals` from the times of packets: the shares of slots that bring 0, 1, 2, … packets.

    Args:
        times: One timestamp a packet: numbers, dates, or a log as `read_trace` takes it.
        slot: The slot's length in the timestamps' unit; seconds for clock times and dates.
        column: The log's column, by name or by position from 0.
        waits: True if the values are the intervals between packets, and False if they are timestamps.
            Needed if the values do not rise and the column's name does not say which they are.
        packets: The column that says how many packets a row stands for, or "" for one a row.
        where, separator, sheet, as_is: As for `read_trace`. A log of several users' packets needs `where`.

    Example:
        >>> times = np.random.default_rng(0).exponential(0.005, 5_000).cumsum()  # 200 packets a second
        >>> [round(chance, 1) for chance in dp.fit_arrivals(times, slot=0.001)[:2]]
        [0.8, 0.2]
    """
    slot = number("slot", slot, strict=True)
    how: dict[str, Any] = {
        "column": column,
        "packets": packets,
        "where": where,
        "separator": separator,
        "sheet": sheet,
    }
    if isinstance(times, str | os.PathLike) or hasattr(times, "iloc"):
        return law_of(PacketLog(times, waits=waits, as_is=as_is, **how).of(), slot)
    for name in (name for name, value in how.items() if value is not None):
        raise InputError(f"{name}: it says how to read a log, so it has no effect on plain times")
    times = _as_seconds(times)
    if waits is None and len(times) and not timing.are_plainly_times(times):
        raise InputError(
            "waits: the times do not rise; give waits=True if they are the waits between packets, "
            "or waits=False if they are timestamps in no order"
        )
    return law_of(Packets(times, bool(waits), np.ones(len(times))), slot)


def _as_seconds(given: Any) -> np.ndarray:
    try:
        times = np.array(as_cells(np.asarray(given)) if np.ndim(given) == 1 else np.nan)
        times = np.array([*map(as_seconds, times.tolist())] if times.dtype.kind == "U" else times, float)
    except (TypeError, ValueError):
        raise InputError(_NOT_TIMES) from None
    if times.ndim != 1 or not np.isfinite(times).all():
        raise InputError(_NOT_TIMES)
    return times


def law_of(packets: Packets, slot: float) -> list[float]:
    (times, waits, sizes), slot = packets, number("slot", slot, strict=True)
    if len(times) < 2:
        raise InputError(_NOT_TIMES)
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
    busy, which = np.unique(slots, return_inverse=True)
    limits.refuse_above(
        limits.BURST, (totals := np.bincount(which, sizes)).max(), "slot: the most packets in one slot"
    )
    bursts = totals.astype(int)
    counts = np.bincount(bursts).astype(float)
    counts[0] += max(busy[-1] + 1, least_slots) - len(bursts)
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
        paired = bursts[busy < slots - lag].sum() + bursts[busy >= lag].sum()
        return (products - mean * paired + (slots - lag) * mean**2) / (slots * variance)

    strongest = max(range(1, lags + 1), key=lambda lag: abs(correlation(lag)))
    if abs(found := correlation(strongest)) > STRONG_CORRELATION:
        warn(
            f"arrivals {strongest} slot(s) apart are strongly correlated ({found:.2f}), which this fit "
            "ignores, so its delays and losses may be far off; arrivals may also have a period or phases"
        )
