"""From packet timestamps to an arrival law."""

import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from delaypower.common import files, limits
from delaypower.common.checks import number
from delaypower.common.errors import InputError
from delaypower.envs.recordings.field_values import as_seconds
from delaypower.envs.recordings.log_reader import Log

_TIME = re.compile(r"time|stamp|second|arrival|^ts?\b", re.IGNORECASE)


def fit_arrivals(times: Any, slot: float, *, column: str | int | None = None) -> list[float]:
    """The shares of slots with 0, 1, 2, … packets, from the first packet's slot to the last one's.

    Args:
        times: One timestamp a packet: numbers, or the path of a log.
        slot: The slot's length in the timestamps' unit; seconds for clock times and ISO dates.
        column: The log's column, by name or by position from 0.
    """
    slot = number("slot", slot, strict=True)
    if isinstance(times, str | os.PathLike):
        times = _read_times(Path(times), column)
    try:
        times = np.array(times, dtype=float)
    except (TypeError, ValueError):
        times = np.array(np.nan)
    if times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all():
        raise InputError("times: must be two or more finite timestamps, or the path of a log")
    # A packet on a slot's boundary must not fall into the slot before through rounding.
    rounding = 2 * np.spacing(np.abs(times).max())
    if slot < 8 * rounding:
        raise InputError(f"slot: {slot:g} is finer than these timestamps resolve; is it in their unit?")
    slots = np.floor((times - times.min() + rounding) / slot)
    bursts = np.unique(slots, return_counts=True)[1]
    limits.refuse_above(limits.BURST, bursts.max(), "slot: the most packets in one slot")
    counts = np.bincount(bursts).astype(float)
    counts[0] = slots.max() + 1 - len(bursts)
    return (counts / counts.sum()).tolist()


def _read_times(path: Path, column: str | int | None) -> np.ndarray:
    log = Log(path, parse=as_seconds)

    def rises(position: int) -> bool:
        seen = [value for value in map(as_seconds, log.cells(position)) if value is not None]
        return seen == sorted(seen) and len(set(seen)) > 1

    named = [k for k in log.numeric if _TIME.search(log.names[k])]
    with files.blaming(path):
        times = log.read(log.choose(column, named or [k for k in log.numeric if rises(k)]))
        if np.isnan(times).all():
            raise InputError("column: it holds no timestamps")
    if skipped := np.isnan(times).sum():
        warnings.warn(f"{path}: skipped {skipped:,} rows without a timestamp", stacklevel=3)
    return times[~np.isnan(times)]
