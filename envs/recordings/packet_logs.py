"""Reading a log of packets: their times or waits, how many each row holds, and whose they are."""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from delaypower.common.errors import InputError
from delaypower.common.notices import note, set_for_now
from delaypower.envs.recordings import columns, identities, timing
from delaypower.envs.recordings.choices import READING_ARRIVALS, Candidate, ask
from delaypower.envs.recordings.columns import Labels, Numbers, gather
from delaypower.envs.recordings.field_values import CLOCK, as_label, as_number, as_seconds, snake_case
from delaypower.envs.recordings.formats import Opening, opened
from delaypower.envs.recordings.tables import Table

SERIAL_DAYS = (36_526, 55_000)  # 2000 to 2050
_TIME = re.compile(r"time|stamp|second|arrival|(^|\.)ts?\b", re.IGNORECASE)
_COUNT = re.compile(
    r"(packet|pkt)s|(packet|pkt|burst).?(count|cnt)|(^|\.)((n|num).?(packet|pkt)|(count|burst)$)"
)
_NO_COUNT = re.compile(r"size|(?<![a-z])(len(gth)?|bytes?|bits?)(?![a-z])|seq")


class Packets(NamedTuple):
    values: np.ndarray  # a time for each row or, if `are_waits`, the wait until the next row
    are_waits: bool
    counts: np.ndarray  # the packets of each row


class PacketLog:
    """`where` chooses rows, and `users` is a column to choose by later. `optional` ones need not be there.

    Attributes:
        lacking: Those that are not.
    """

    def __init__(
        self,
        source: Any,
        *,
        column: str | int | None = None,
        waits: bool | None = None,
        packets: str | int | None = None,
        where: Mapping[Any, Any] | None = None,
        one_channel: bool | None = None,
        users: str | None = None,
        optional: Collection[str] = (),
        separator: str | None = None,
        sheet: str | None = None,
        as_is: bool = False,
    ) -> None:
        def fits(table: Table) -> bool:
            return bool(table.matches(str(column)) or any(map(_TIME.search, table.names)))

        with (
            set_for_now(READING_ARRIVALS, True),
            opened(source, Opening(separator, sheet, False, fits, ["transpose"], as_is), as_seconds) as table,
        ):
            conditions = columns.conditions(table, where, optional)
            self.lacking = [key for key in optional if not table.matches(key)]
            wanted = {table.choose(key, [], "where"): value for key, value in (conditions or {}).items()}
            by_user = [] if users is None or users in self.lacking else [table.choose(users, [], "users")]
            position = _times_column(table, column, waits)
            others = table.beside(position)
            suspects = [k for k in identities.named_users(table, others) if k not in (*wanted, *by_user)]
            suspects *= not (one_channel or conditions == {})
            places = [] if table.place is None or table.is_in_list(position) else [table.place]
            labels = {k: Labels(table, k) for k in (*wanted, *by_user, *suspects, *places)}
            counted = [Numbers(table, k, as_number) for k in _count_columns(table, others, packets)]
            gather(table, [read := Numbers(table, position, as_seconds), *counted, *labels.values()])
            rows = columns.rows_where(table, labels, wanted, len(read.values()))
            self._rows = _timed(
                table, read, columns.without_repeats(labels[places[0]] if places else None, rows)
            )
            self._users = labels[by_user[0]] if by_user else None
            for own in self._each_user():
                for suspect in (labels[k] for k in suspects):
                    if len(np.unique((codes := suspect.codes()[own])[codes > 0])) > 1:
                        name = table.label(suspect.position)
                        finding = f"{name!r} holds {suspect.listed(codes)}, so the packets are several users'"
                        raise identities.ask_which_user(finding, table, suspect, codes, cell=False)
            self._values = read.values().copy()
            self._values[self._rows] = timing.past_midnight(table, position, self._values[self._rows])
            self._counts = _counts(table, counted, self._rows, packets)
            self._are_waits = _are_waits(
                table, position, [self._values[own] for own in self._each_user()], waits
            )

    def of(self, user: str | None = None) -> Packets:
        """One user's, if the log names its users."""
        rows = self._rows
        if user is not None and self._users is not None:
            rows = rows[self._users.codes()[rows] == self._users.places.get(as_label(user))]
            if len(rows) < 2:
                raise InputError(f"arrivals: the log has fewer than two packets of the user {user!r}")
        return Packets(self._values[rows], self._are_waits, self._counts[rows])

    def _each_user(self) -> list[np.ndarray]:
        if self._users is None:
            return [self._rows]
        codes = self._users.codes()[self._rows]
        return [self._rows[codes == code] for code in np.unique(codes)]


def _times_column(table: Table, column: str | int | None, waits: bool | None) -> int:
    gaps = [k for k in table.numeric if timing.WAIT.search(table.names[k])]
    named = [k for k in table.numeric if _TIME.search(table.names[k]) and k not in gaps]
    if column is None and not named and not gaps:
        _refuse_unread_dates(table)
    # In a log that lists the newest first, the times fall and only the rows' numbers rise.
    firsts = {k: timing.first_times(table, k) for k in table.numeric}
    ordered = [k for k in firsts if timing.rises(firsts[k], strictly=True) or timing.falls(firsts[k])]
    return table.choose(column, (gaps if waits else named or gaps or ordered))


def _count_columns(table: Table, others: list[int], packets: str | int | None) -> list[int]:
    if packets is None:
        names = {k: snake_case(table.names[k]) for k in others if k in table.numeric}
        return [k for k, name in names.items() if _COUNT.search(name) and not _NO_COUNT.search(name)]
    return [] if packets == "" else [table.choose(packets, [], "packets")]


def _timed(table: Table, read: Numbers, rows: np.ndarray) -> np.ndarray:
    read.check_marks()
    times = read.values()[rows]
    if np.isnan(times).all():
        _refuse_unread_dates(table)
        raise InputError("column: it holds no timestamps")
    timed = np.flatnonzero(~np.isnan(times))
    if np.ptp(timed) >= len(timed) or (read.garbled and len(timed) < len(times)):
        example = f", such as {read.garbled!r:.60}," * bool(read.garbled)
        finding = f"{len(times) - len(timed):,} rows have no timestamp{example} and would count as no packets"
        table.doubt("column", finding)
    elif len(timed) < len(times):  # this only shortens the log
        note(f"Skipped {len(times) - len(timed):,} rows without a timestamp at the log's start or end.")
    first, last = np.nanmin(times), np.nanmax(times)
    if SERIAL_DAYS[0] < first and last < min(first + 1, SERIAL_DAYS[1]):
        label = table.label(read.position)
        table.doubt("slot", f"{label!r} may hold a spreadsheet's dates, which count days, so slot must too")
    return rows[timed]


def _counts(table: Table, counted: list[Numbers], rows: np.ndarray, packets: str | int | None) -> np.ndarray:
    def are_whole(each: Numbers) -> bool:
        return bool(((values := each.values()[rows]) >= 0).all() and (values % 1 == 0).all())

    if packets is not None and counted:
        if not are_whole(counted[0]):
            raise InputError(f"packets: {packets!r} must hold a whole number of at least 0 in every row")
        return counted[0].values()
    # A running count numbers the packets, and says the same as one a row.
    rivals = [
        each
        for each in counted
        if are_whole(each) and (each.values()[rows] != 1).any() and (np.diff(each.values()) != 1).any()
    ]
    if rivals:
        candidates = [Candidate("packets", table.label(each.position)) for each in rivals]
        raise ask("a row may stand for several packets", [*candidates, Candidate("packets", "", "one a row")])
    return np.ones(rows.max() + 1)


def _are_waits(table: Table, position: int, users: list[np.ndarray], waits: bool | None) -> bool:
    if waits is not None:
        return waits
    name, label = table.names[position], table.label(position)
    if timing.WAIT.search(name):
        if not all(timing.are_plainly_times(each) and np.ptp(each) for each in users):
            note(f"{label!r} is read as the waits between packets, as its name says.")
            return True
    elif all(
        len(each) < 2 or (timing.rises(each) and (_TIME.search(name) or timing.are_plainly_times(each)))
        for each in users
    ):
        return False
    candidates = [
        Candidate("waits", True, "the waits between packets"),
        Candidate("waits", False, "their times"),
    ]
    course = "rise, although named as waits" if timing.WAIT.search(name) else "do not rise throughout"
    raise ask(f"the values of {label!r} {course}", candidates)


def _refuse_unread_dates(table: Table) -> None:
    for position in set(range(len(table.names))) - set(table.numeric):
        for cell in filter(CLOCK.search, table.cells(position)):
            raise InputError(
                f"column: the date in {cell!r:.60} is unclear, as when day and month could be swapped; "
                "write the year first"
            )
