"""A log's times: which column holds them, and where its rows are not one slot apart."""

import re

import numpy as np

from delaypower.common.notices import warn
from delaypower.envs.recordings.field_values import CLOCK, as_seconds, tidy
from delaypower.envs.recordings.tables import Table

WAIT = re.compile(
    r"inter.?(arrival|packet|frame)|interval|delta|gap|wait|to.?next|since.?(last|prev)|(?<![a-z])(iat|dt)\b",
    re.IGNORECASE,
)
_TIME = re.compile(r"time|stamp|(^|\.)(date|(ts?|sec(ond)?s?|epoch)(\b|_))", re.IGNORECASE)
_STAMP = re.compile(r"stamp|(^|\.)(time|date.?time|ts|epoch)(_[mun]?s|\s*[(\[].*)?$", re.IGNORECASE)
_COUNTDOWN = re.compile(r"left|remain", re.IGNORECASE)
HOLE_STEPS = 5
IN_ORDER = 0.8  # a rank correlation with the row's number
JITTER, MOSTLY = 0.25, 0.75
DAY, EPOCH_2001 = 86_400, 1e9


def first_times(table: Table, position: int) -> np.ndarray:
    return np.array([time for time in map(as_seconds, table.cells(position)) if time is not None])


def rises(times: np.ndarray, strictly: bool = False) -> bool:
    """Times go up far more often than down, even if a few are out of order. Waits do not."""
    up, down = (np.diff(times) > 0).sum(), (np.diff(times) < 0).sum()
    return bool(up and down <= (0 if strictly else up / 3))


def falls(times: np.ndarray) -> bool:
    """As in a log that lists the newest first. A size or a duration that drops now and then does not."""
    return rises(-times) and bool((np.diff(times) < 0).mean() > 0.5 or times.min() > EPOCH_2001)


def are_plainly_times(values: np.ndarray) -> bool:
    """A few times may be out of order, but not far. Waits may rise for a while, and then fall back."""
    if (np.diff(values) >= 0).all():
        return True
    places = np.argsort(np.argsort(values, kind="stable"))
    return rises(values) and bool(np.corrcoef(places, np.arange(len(places)))[0, 1] > IN_ORDER)


def evenly_spaced(times: np.ndarray) -> np.ndarray:
    """Which steps between readings are the usual one. None is, unless most are."""
    steps = np.diff(times)
    usual = np.abs(steps - np.median(steps)) < JITTER * np.median(steps) if len(steps) else steps > 0
    return usual & (usual.sum() >= MOSTLY * len(usual))


def time_column(table: Table, position: int) -> int | None:
    """The first that is named or written as a time, and runs one way. Rows in no order get a warning."""
    structure = table.names[position].rpartition(".")[0] + "."  # its name says nothing of one field
    names = [name.removeprefix(structure) for name in table.names]
    others = [k for k in table.beside(position) if not WAIT.search(names[k])]
    clocks = [k for k in others if any(map(CLOCK.search, table.cells(k)))]
    named = [k for k in others if _TIME.search(names[k])]
    times = {k: past_midnight(table, k, first_times(table, k)) for k in named + clocks}
    # With many users, the first rows may share one time.
    still = [k for k in named if len(times[k]) > 100 and not np.ptp(times[k]) and times[k][0]]
    stamps = [k for k in times if k in clocks or _STAMP.search(names[k])]  # unlike an airtime
    falling = [k for k in times if falls(times[k]) or (k in stamps and rises(-times[k]))]
    falling = [k for k in falling if not _COUNTDOWN.search(names[k])]
    if found := [k for k in times if rises(times[k])] or still or falling:
        return found[0]
    for k in stamps:
        # Where day and month could be swapped, the time of day still shows the order.
        hours = [as_seconds(clock[0]) for clock in map(CLOCK.search, table.cells(k)) if clock]
        shown = times[k] if len(times[k]) else np.array(hours)
        if (np.diff(shown) < 0).any() and not rises(shown):
            warn(
                f"the times in {table.label(k)!r} do not rise, but the rows are read in the file's order; "
                "if it is the log's clock, sort them oldest first"
            )
    return None


def oldest_first(table: Table, position: int, times: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if not rises(-past_midnight(table, position, times[rows][~np.isnan(times[rows])])):
        return rows
    warn(f"the times in {table.label(position)!r} fall, so the rows are read from the last to the first")
    return rows[::-1]


def past_midnight(table: Table, position: int, times: np.ndarray) -> np.ndarray:
    """Times of day start again from 0."""
    if not any(
        CLOCK.fullmatch(tidy(cell).removesuffix("AM").removesuffix("PM").strip())
        for cell in table.cells(position)
    ):
        return times
    steps = np.diff(times, prepend=times[:1])
    return times - DAY * np.cumsum(np.round(steps / DAY) * (np.abs(steps) > 0.75 * DAY))


def holes(table: Table, position: int, times: np.ndarray) -> np.ndarray:
    """The rows that follow a long pause or a step back, with a warning if the times are uneven."""
    timed = np.flatnonzero(~np.isnan(times))
    steps = np.diff(past_midnight(table, position, times[timed]))
    if not (steps > 0).any():
        return timed[:0]
    usual = np.quantile(steps[steps > 0], 0.5, method="lower")
    repeated, long, back = steps == 0, steps > HOLE_STEPS * usual, steps < 0
    if (repeated | long | back).any():
        warn(
            f"the times in {table.label(position)!r} are uneven: {repeated.sum():,} repeated, "
            f"{long.sum():,} hole(s) of over {HOLE_STEPS} usual steps of {usual:.4g}"
            + f", {back.sum():,} step(s) back" * bool(back.any())
            + ". Each row is still one slot, and no move is counted across a hole"
            + "; if the rows are out of order, sort them by time" * bool(back.any())
        )
    return timed[1:][long | back]
