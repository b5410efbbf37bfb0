"""A log's times: which column holds them, and where its rows are not one slot apart."""

import re

import numpy as np

from delaypower.common.notices import note
from delaypower.envs.recordings.choices import Candidate
from delaypower.envs.recordings.field_values import CLOCK, as_seconds, tidy
from delaypower.envs.recordings.tables import Table

WAIT = re.compile(
    r"inter.?(arrival|packet|frame)|interval|delta|gap|wait|to.?next|since.?(last|prev)|(?<![a-z])(iat|dt)\b",
    re.IGNORECASE,
)
_TIME = re.compile(r"time|stamp|(^|\.)(date|(ts?|sec(ond)?s?|epoch)(\b|_))", re.IGNORECASE)
_STAMP = re.compile(r"stamp|(^|\.)(time|date.?time|ts|epoch)(_[mun]?s|\s*[(\[].*)?$", re.IGNORECASE)
_COUNTDOWN = re.compile(r"left|remain", re.IGNORECASE)
_DURATION = re.compile(
    r"air|response|trip|delay|latency|duration|process|exec|service|life|time.?(out|slot)|timer",
    re.IGNORECASE,
)
HOLE_STEPS = 5
MOST_PARTED = 4  # pairs of neighbours that sorting may part, for each step back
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
    """The first that is named or written as a time, and runs one way; or else one in no order."""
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
    for k in (*stamps, *named):
        if k not in clocks and (_DURATION.search(names[k]) or _COUNTDOWN.search(names[k])):
            continue
        if (np.diff(times[k]) < 0).any():
            return k
        # Where day and month could be swapped, the time of day still shows the order.
        hours = np.array([as_seconds(clock[0]) for clock in map(CLOCK.search, table.cells(k)) if clock])
        if not len(times[k]) and (np.diff(hours) < 0).any() and not rises(hours):
            _doubt_order(table, k, ", or write the year first in its dates")
    return None


def oldest_first(
    table: Table, position: int, times: np.ndarray, rows: np.ndarray, has_reading: np.ndarray
) -> np.ndarray:
    """The rows, turned round or sorted where their times leave no doubt."""
    label, times = table.label(position), times[rows]
    is_timed = ~np.isnan(times)
    times[is_timed] = past_midnight(table, position, times[is_timed])
    way = -1 if rises(-times[is_timed]) else 1
    own = times[has_reading[rows]][::way]
    if (np.diff(own[~np.isnan(own)]) < 0).any():
        if np.isnan(own).any() or not _can_be_sorted(own):
            _doubt_order(table, position)
            return rows
        note(f"The rows are sorted by their times in {label!r}.")
        return rows[::way][np.argsort(times[::way], kind="stable")]
    if way < 0:
        note(f"The times in {label!r} fall, so the rows are read from the last to the first.")
    return rows[::way]


def _can_be_sorted(times: np.ndarray) -> bool:
    """Not durations, nor equal times that lie apart, nor a clock that starts again for another run."""
    order, steps = np.argsort(times, kind="stable"), np.diff(times)
    is_clock = times.min() > EPOCH_2001 or evenly_spaced(times[order]).any()
    has_new_ties = (np.diff(times[order]) == 0).sum() > (steps == 0).sum()
    return bool(
        is_clock and not has_new_ties and (np.diff(order) != 1).sum() <= MOST_PARTED * (steps < 0).sum()
    )


def _doubt_order(table: Table, position: int, advice: str = "") -> None:
    table.doubt(
        "path",
        f"the times in {table.label(position)!r} do not rise throughout, and leave the order of the rows "
        "unclear; if the file's order is wrong, sort it oldest first" + advice,
    )


def question_repeats(table: Table, position: int, times: np.ndarray, are_chosen: bool) -> None:
    """Readings that share their times come from a coarse clock, or from channels that no column names."""
    steps = np.diff(times)
    if (steps > 0).any() and (repeated := (steps == 0).sum()) > (1 - MOSTLY) * len(steps):
        finding = f"{repeated:,} of {len(times):,} readings repeat the time in {table.label(position)!r}"
        # In a replay, that cure would replace the link's own choice of rows.
        cure = None if are_chosen else Candidate("where", "", "one channel, with a slot for each row")
        table.doubt("where", f"{finding}, so they may be several channels", cure)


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
    """The rows that follow a long pause or a step back. Times in no order show none."""
    timed = np.flatnonzero(~np.isnan(times))
    steps = np.diff(past_midnight(table, position, times[timed]))
    if not (steps > 0).any() or (steps < 0).sum() > len(steps) / 3:
        return timed[:0]
    usual = np.quantile(steps[steps > 0], 0.5, method="lower")
    if (is_hole := (steps > HOLE_STEPS * usual) | (steps < 0)).any():
        note(
            f"The times in {table.label(position)!r} have {is_hole.sum():,} hole(s), where they step back or "
            f"pause for over {HOLE_STEPS} usual steps of {usual:.4g}. No move is counted across a hole."
        )
    return timed[1:][is_hole]
