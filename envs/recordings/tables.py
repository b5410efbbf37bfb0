"""A log of any format as named columns, and finding the one that is meant."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from numbers import Integral
from typing import Any

from delaypower.common.errors import InputError
from delaypower.envs.recordings.choices import MOST_LISTED, Candidate, Doubt, ask
from delaypower.envs.recordings.field_values import PLACEHOLDER, tidy
from delaypower.envs.recordings.table_layout import Parser

SAMPLE_ROWS = 200
BLOCK_ROWS = 16_384
_UNIT_IN_NAME = re.compile(r"\s*[(\[].*[)\]]$")

Cells = Any  # a list of texts, or an array of numbers


class Table(ABC):
    """`parse` says what counts as a number, and `preferred` what is read if no column is named."""

    separator = ""
    rough_rows = 0  # for showing progress
    place: int | None = None  # the column of each row's place in a list within its record

    def __init__(self, names: list[str], parse: Parser) -> None:
        self.names, self.parse = names, parse
        self.preferred: list[int] = []
        self.doubts: list[Doubt] = []

    def doubt(self, field: str, finding: str, cure: Candidate | None = None) -> None:
        """It is refused, with any others, once the log has been read."""
        self.doubts.append(Doubt(field, finding, cure))

    @abstractmethod
    def cells(self, position: int) -> list[str]:
        """The column's first cells."""

    @abstractmethod
    def blocks(self, positions: list[int]) -> Iterator[list[Cells]]:
        """These columns side by side, some rows at a time."""

    def beside(self, position: int) -> list[int]:
        """The other columns that describe the same rows."""
        return [k for k in range(len(self.names)) if k != position]

    @cached_property
    def numeric(self) -> list[int]:
        return [k for k in range(len(self.names)) if self._may_hold_numbers(k)]

    def label(self, position: int) -> str | int:
        """What finds this column again."""
        name = self.names[position]
        return name if name and self.matches(name) == [position] else position

    def choose(self, column: str | int | None, likely: list[int], field: str = "column") -> int:
        """The position of `column`; without one, that of the only likely or the only numeric column."""
        if column is None:
            choices = self.preferred or likely or self.numeric
            if not choices:
                raise InputError("holds no column of numbers")
            choices = choices if self.preferred else sorted({*choices, *self.rivals(choices[0])})
            return self._one_of(choices, "there are several that could be meant", field)
        matches = self.matches(column) if isinstance(column, str) else []
        is_position = isinstance(column, Integral) or (isinstance(column, str) and column.strip().isdecimal())
        if (
            not matches
            and is_position
            and not isinstance(column, bool)
            and 0 <= int(column) < len(self.names)
        ):
            return self._one_of([int(column)], "", field)
        if not matches:
            everything = list(range(len(self.names)))
            self._check_orientation(everything)
            raise InputError(
                f"{field}: {column!r} is not in the file; its columns are: {self._list(everything)}"
            )
        position = self._one_of(matches, f"{column!r} matches several", field)
        self._check_names()
        return position

    def rivals(self, position: int) -> list[int]:
        """Columns that may be meant, although this one's name fits better."""
        return []

    def is_in_list(self, position: int) -> bool:
        """Whether the column comes from a list within each record. The others repeat along that list."""
        return self.place is not None and position >= self.place

    def describe(self, position: int) -> str:
        return ""

    def word_before(self, position: int) -> str:
        """In lines of free text, what names the column's first number."""
        return ""

    def _one_of(self, positions: list[int], finding: str, field: str) -> int:
        self._check_orientation(positions)
        if len(positions) > 1:
            if field not in ("column", "users", "packets"):
                raise InputError(f"{field}: {finding}; give its position: {self._list(positions)}")
            raise ask(finding, [self._candidate(field, position) for position in positions])
        return positions[0]

    def _candidate(self, field: str, position: int) -> Candidate:
        label, name = self.label(position), self.names[position]
        about = [name] * (label != name) + [self.describe(position)]
        return Candidate(field, label, ", ".join(filter(None, about)))

    def _check_orientation(self, positions: list[int]) -> None:  # noqa: B027
        """Ask if these columns may really be rows."""

    def _check_names(self) -> None:  # noqa: B027
        """Refuse if the names may stand over the wrong columns."""

    def _may_hold_numbers(self, position: int) -> bool:
        """A named column that is blank at first may fill later."""
        cells = self.cells(position)
        is_blank = all(PLACEHOLDER.fullmatch(tidy(cell)) for cell in cells)
        return bool(self.names[position]) if is_blank else any(self.parse(cell) is not None for cell in cells)

    def matches(self, column: str) -> list[int]:
        wanted = _plain(column)
        exact = [k for k, name in enumerate(self.names) if name and _plain(name) == wanted]
        return exact or [
            k for k, name in enumerate(self.names) if name and _plain(_UNIT_IN_NAME.sub("", name)) == wanted
        ]

    def _list(self, positions: list[int]) -> str:
        def entry(k: int) -> str:
            name, about = self.names[k], self.describe(k)
            return str(k) + f" {name!r:.300}" * bool(name) + f" ({about})" * bool(about)

        return ", ".join([*map(entry, positions[:MOST_LISTED]), *["…"] * (len(positions) > MOST_LISTED)])


def _plain(name: str) -> str:
    return "".join(tidy(name).casefold().split())
