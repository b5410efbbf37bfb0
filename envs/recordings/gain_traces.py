"""Measured gains: reading one column of a log as one channel, or as one for each user."""

import re
from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from delaypower.common import limits
from delaypower.common.errors import InputError
from delaypower.common.notices import note
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link, Recording
from delaypower.envs.recordings import columns, identities, timing
from delaypower.envs.recordings.choices import Doubt, refuse_doubts
from delaypower.envs.recordings.columns import Labels, Numbers, first_cells, gather
from delaypower.envs.recordings.field_values import as_complex, as_number, as_seconds, is_complex
from delaypower.envs.recordings.formats import LogLike, Opening, opened
from delaypower.envs.recordings.levels import as_linear, unit_of
from delaypower.envs.recordings.tables import Table

_SIGNAL = re.compile(r"si?nr|snir|rsrp|rsrq|rssi?|rscp|gain|signal|(?<![a-z])dbm?(?![a-z])", re.IGNORECASE)
_FREE_TEXT_CURE = "; if the log is free text, keep only the lines with a reading, and put spaces around it"


class Trace(np.ndarray):
    """Linear gains in the order of the log's times, or of its rows if it has none.

    Attributes:
        used: The number of rows that gave a gain.
        skipped: The number of rows that did not, among those that `where` chose.
        gaps: The positions of the gains that follow skipped rows or a hole in the times.
        rows: Each gain's row, counting the skipped ones. Arithmetic keeps these, slicing does not.
        recording: How the log was read.
    """

    skipped = 0
    gaps = rows = np.zeros(0, dtype=np.intp)
    recording = Recording()

    @property
    def used(self) -> int:
        return self.size

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if array.shape != self.shape:
            return np.asarray(array)[()]
        result = array.view(Trace)
        result.__dict__.update(self.__dict__)
        return result


def read_trace(
    path: LogLike,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    missing: float | Iterable[float | str] | None = None,
    separator: str | None = None,
    where: Mapping[Any, Any] | None = None,
    one_channel: bool | None = None,
    sheet: str | None = None,
    transpose: bool | None = None,
    as_is: bool = False,
) -> Trace:
    """The linear gains in one column of a log, with the counts `.used` and `.skipped`.

    Args:
        path: A text table, JSON, JSON Lines, .npy, .npz, .mat, .xlsx or Parquet file, which may be
            compressed. Or a pandas Series or DataFrame, or an array.
        column: A name (case and spaces are ignored) or a position from 0. Needed if several could be meant.
        unit: "db", "dbm" (read as milliwatts) or "linear". Needed unless the file states it.
        missing: Values that mean "no reading", in the file's unit. Without it a suspect value is an
            error; `[]` says that every value is real.
        separator: ",", ";", "|", "tab" or "space". Needed only if an error asks for it.
        where: Read only the rows with these values, as `{"RNTI": 1}`; a list allows several. A log that
            mixes users is an error without it; `{}` says that all rows are one channel.
        one_channel: Says the same of the rows that `where` chose.
        sheet: A workbook's sheet. Needed if several hold the column.
        transpose: Whether a matrix's columns are its slots. Needed if it has more columns than rows.
        as_is: Read the log although it looks wrong. Give it only after the error that lists the doubts.

    Example:
        >>> _ = Path("drive.csv").write_text("time,sinr_db\\n0,10\\n1,0\\n2,20\\n")
        >>> dp.read_trace("drive.csv").tolist()
        [10.0, 1.0, 100.0]
    """
    how: dict[str, Any] = {
        "column": column,
        "unit": unit,
        "missing": missing,
        "separator": separator,
        "where": where,
        "as_is": as_is,
    }
    return read_channels(path, one_channel=one_channel, sheet=sheet, transpose=transpose, **how)[""]


def read_channels(
    path: Any, users: str | int | None = None, optional: Collection[str] = (), as_is: bool = False, **how: Any
) -> dict[str, Trace]:
    """One trace under the name "", or one for each value of the column `users`, in one pass.

    `optional` names arguments and keys of `where` that this log need not have a use for.
    """
    column = how.get("column")

    def fits(table: Table) -> bool:
        return bool(_signals(table) if column is None else table.matches(str(column)))

    formats = {name: how.pop(name, None) for name in ("separator", "sheet", "transpose")}
    with opened(path, Opening(**formats, fits=fits, optional=optional, as_is=as_is), as_complex) as table:
        how["where"] = columns.conditions(table, how.get("where"), optional)
        position = None if users is None else table.choose(users, [], "users")
        reading = _Reading(table, formats, **how, users=position)
        if position is not None:
            return reading.by_user(position)
        return {"": reading.trace(reading.rows, reading.where, *reading.suspects([reading.rows]))}


def _signals(table: Table) -> list[int]:
    named = [k for k in table.numeric if _SIGNAL.search(table.names[k])]
    # Some exports put a series' name over its times, and none over its values.
    unnamed = [k + 1 for k in named if k + 1 in table.numeric and not table.names[k + 1]]
    return named + [k for k in unnamed if timing.rises(timing.first_times(table, k - 1), strictly=True)]


class _Reading:
    def __init__(
        self,
        table: Table,
        formats: dict[str, Any],
        column: str | int | None = None,
        unit: str | None = None,
        missing: Any = None,
        where: Any = None,
        one_channel: bool | None = None,
        users: int | None = None,
    ) -> None:
        self._table, self.where, codes = table, where, _codes(missing)
        self._position = position = table.choose(column, _signals(table))
        squared = any(map(is_complex, table.cells(position)))
        if squared and str(unit or "linear").strip().lower() != "linear":
            raise InputError(f"unit: complex values h give the linear gains |h|², so it cannot be {unit}")
        self._unit = "linear" if squared else unit_of(unit, table, position)
        self._how: dict[str, Any] = {"column": table.label(position), "unit": self._unit, "missing": codes}
        self._how |= formats | {"one_channel": one_channel or None}
        self._codes, self._is_one = codes, one_channel or self.where == {}

        wanted = {table.choose(name, [], "where"): value for name, value in (self.where or {}).items()}
        self._chosen = chosen = [*wanted, *([] if users is None else [users])]
        if apart := set(chosen) - {position, *table.beside(position)}:
            raise InputError(f"where: {table.label(apart.pop())!r} has another length than the readings")
        self._clock = clock = timing.time_column(table, position)
        suspects = [] if self._is_one else identities.suspects(table, position, clock, table.cells)
        self._suspects = [k for k in suspects if k not in chosen]
        listed = [] if table.place is None else [k for k in table.beside(position) if table.is_in_list(k)]
        # What tells apart the entries of one record's list, if only their place.
        self._entries = [*identities.named_identities(table, listed), *listed[:1]] * table.is_in_list(
            position
        )
        self._labels = {
            k: Labels(table, k) for k in (*chosen, *self._suspects, *self._entries[:1], *listed[:1])
        }
        readings = Numbers(table, position, as_complex if squared else as_number, squared)
        times = [] if clock is None else [Numbers(table, clock, as_seconds)]
        gather(table, [readings, *times, *self._labels.values()])
        readings.check_marks()
        self._values, self._times = readings.values(), times[0].values() if times else None
        self._values[np.isin(self._values, codes or ())] = np.nan
        self.rows = columns.rows_where(table, self._labels, wanted, len(self._values))
        if listed and not self._entries:
            self.rows = columns.without_repeats(self._labels[listed[0]], self.rows)
        if np.isnan(self._values[self.rows]).any():
            cells = f"cells of {table.label(position)!r} such as {readings.garbled or readings.word!r:.60}"
            if readings.garbled:
                table.doubt("column", f"{cells} are not plain numbers, and would be skipped")
            elif readings.word:
                note(f"Skipped {cells}, which hold no number.")

    def suspects(self, groups: list[np.ndarray]) -> list[list[int]]:
        """For each group of rows. A column may take turns among its readings, and not in the whole log."""
        if self._is_one:
            return [[] for _ in groups]
        table, position = self._table, self._position
        samples = first_cells(table, position, [rows[~np.isnan(self._values[rows])] for rows in groups])
        found = [identities.suspects(table, position, self._clock, each.__getitem__) for each in samples]
        if unread := {k: Labels(table, k) for own in found for k in own if k not in self._labels}:
            gather(table, [Labels(table, position), *unread.values()])  # the first decides what is a row
            self._labels |= unread
        return [[k for k in dict.fromkeys(self._suspects + own) if k not in self._chosen] for own in found]

    def trace(self, rows: np.ndarray, where: dict[str, Any] | None, suspects: list[int]) -> Trace:
        if self._times is not None and self._clock is not None:
            rows = timing.oldest_first(self._table, self._clock, self._times, rows, ~np.isnan(self._values))
        values, times = self._values[rows], None if self._times is None else self._times[rows]
        kept = np.flatnonzero(~np.isnan(values))
        if not kept.size:
            among = f" where {where}" if where else ""
            cure = _FREE_TEXT_CURE * (self._table.separator == " ")
            raise InputError(f"column: {self._how['column']!r} holds no readings{among}{cure}")
        gains = as_linear(values[kept], self._unit, self._table, self._position, self._codes)
        if (
            self._entries
            and not self._is_one
            and columns.share_records(self._labels[self._entries[-1]], rows[kept])
        ):
            entries = self._labels[self._entries[0]]
            finding = "a record lists several readings, which are several channels"
            raise identities.ask_which_user(finding, self._table, entries, entries.codes()[rows[kept]])
        for position in suspects:
            labels, when = self._labels[position], None if times is None else times[kept]
            identities.check_one_user(self._table, labels, rows[kept], gains, when)
        breaks = np.diff(kept) > 1
        if times is not None and self._clock is not None:
            if not self._is_one:
                timing.question_repeats(self._table, self._clock, times[kept], bool(self.where))
            # Rows that hold another metric are no gap between evenly spaced readings.
            if (between := breaks & timing.evenly_spaced(times[kept])).any():
                breaks, times = breaks & ~between, np.where(np.isnan(values), np.nan, times)
            holes = timing.holes(self._table, self._clock, times)
            breaks |= np.diff(holes.searchsorted(kept, side="right")) > 0
        trace = gains.view(Trace)
        trace.skipped, trace.gaps, trace.rows = len(values) - len(kept), np.flatnonzero(breaks) + 1, kept
        trace.recording = Recording(**self._how, where=where)
        return trace

    def by_user(self, position: int) -> dict[str, Trace]:
        labels, key = self._labels[position], str(self._table.label(position))
        codes, names = labels.codes()[self.rows], labels.spelled
        found = np.unique(codes[(codes != 0) & ~np.isnan(self._values[self.rows])])
        if not 0 < len(found) <= limits.USERS or found[0] < 0:
            raise InputError(f"users: {key!r} must name from 1 to {limits.USERS} users, not {len(found):,}")
        if unnamed := ((codes == 0) & ~np.isnan(self._values[self.rows])).sum():
            self._table.doubt("users", f"{unnamed:,} readings name no user in {key!r}, and would be left out")
        elif left_out := len(codes) - np.isin(codes, found).sum():
            note(f"Left out {left_out:,} rows that name no user with a reading.")
        groups = [self.rows[codes == code] for code in found]
        return {
            names[code]: self.trace(rows, (self.where or {}) | {key: names[code]}, suspects)
            for code, rows, suspects in zip(found, groups, self.suspects(groups), strict=True)
        }


def _codes(missing: Any) -> tuple[float, ...] | None:
    if missing is None:
        return None
    given = (
        [missing] if isinstance(missing, Real | str) or not isinstance(missing, Iterable) else list(missing)
    )
    if not all(isinstance(code, Real | str) for code in given):
        raise InputError(f"missing: must be a number or a list of numbers, not {missing!r:.60}")
    # Words and NaN are skipped anyway, and naming them says nothing about the numbers.
    codes = tuple(code for code in (as_number(str(each)) for each in given) if code is not None)
    return None if given and not codes else codes


def gains_for(link: Link, path: LogLike, **reading: Any) -> Trace:
    """Read and scaled as the log behind a fitted link was, except where `reading` says otherwise."""
    recording, fading = link.recording or Recording(), dynamics_of(link).fading
    stored = recording.model_dump(exclude={"scale"} | ({"one_channel"} if "where" in reading else set()))
    gains = read_channels(path, optional=stored.keys() - reading.keys(), **stored | reading)[""]
    gains *= recording.scale
    outside = ((gains < fading.low / 2) | (gains > 2 * fading.high)).mean()
    if outside > 0.1 and not reading.get("as_is"):
        finding = f"{outside:.0%} of the log's gains lie far outside the link's; check --unit and --column"
        refuse_doubts([Doubt("trace", finding)])
    return gains
