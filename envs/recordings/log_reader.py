"""Reading one column of numbers from a delimited log, in one pass."""

import csv
import math
import re
import warnings
from array import array
from collections.abc import Iterable, Iterator
from numbers import Integral
from pathlib import Path
from typing import TextIO

import numpy as np

from delaypower.common import files, limits
from delaypower.common.errors import InputError
from delaypower.envs.recordings.field_values import DECIMAL_COMMA, GROUPED, PLACEHOLDER, as_number, tidy
from delaypower.envs.recordings.table_layout import COMMENT, Parser, find_layout, split

SAMPLE_ROWS = 200
SAMPLE_CHARACTERS = 1 << 22
LINES_ABOVE_DATA = 10_000
LONGEST_LINE = 1 << 17
LONGEST_ROW = 8  # lines that a quoted cell may span
_SUMMARY = re.compile(
    r"(grand |sub)?(total|sum|mean|average|avg|median|min|max|count|std)s?:?", re.IGNORECASE
)
_UNIT_IN_NAME = re.compile(r"\s*[(\[].*[)\]]$")


class Log:
    def __init__(self, path: Path, separator: str | None = None, parse: Parser = as_number) -> None:
        self._path, self._parse = path, parse
        self._encoding = files.text_encoding(path, limits.TRACE_BYTES)
        with files.blaming(path):
            self._refuse_too_many_lines()
            with self._open() as file:
                self.layout = find_layout(list(_sample(file)), separator, parse)
        names, rows = self.layout.names, self.layout.rows
        self.names = names + [""] * (max(map(len, rows)) - len(names))
        self.numeric = [k for k in range(len(self.names)) if self._may_hold_numbers(k)]

    def cells(self, position: int) -> list[str]:
        """The column's first cells."""
        return [row[position] for row in self.layout.rows if position < len(row)]

    def label(self, position: int) -> str | int:
        """What finds this column again."""
        name = self.names[position]
        return name if name and self._matches(name) == [position] else position

    def choose(self, column: str | int | None, likely: list[int]) -> int:
        """The position of `column`; without one, that of the only likely or the only numeric column."""
        if column is None:
            choices = likely or self.numeric
            if len(choices) > 1:
                raise InputError(
                    f"column: there are several; choose by name or position: {self._list(choices)}"
                )
            return choices[0]
        matches = self._matches(column) if isinstance(column, str) else []
        is_position = isinstance(column, Integral) or (isinstance(column, str) and column.strip().isdecimal())
        if (
            not matches
            and is_position
            and not isinstance(column, bool)
            and 0 <= int(column) < len(self.names)
        ):
            return int(column)
        if len(matches) != 1:
            cause = (
                "matches several; choose from" if matches else "is not in the file; its numeric columns are"
            )
            raise InputError(f"column: {column!r} {cause}: {self._list(matches or self.numeric)}")
        if self.layout.separator == " " and len(self.layout.names) > self.layout.width:
            raise InputError(
                "column: the header has more words than rows have fields; give a position, from 0"
            )
        return matches[0]

    def read(self, position: int) -> np.ndarray:
        """A value for every row, with NaN where there is none."""
        values, commas, points = array("d"), _Commas(), ""
        words: list[str] = []
        with self._open() as file:
            for cell in self._column(file, position):
                try:
                    value = float(cell)
                except ValueError:
                    parsed = self._parse(cell)
                    value = math.nan if parsed is None else parsed
                    if parsed is not None:
                        commas.see(cell)
                    elif len(words) < 3 and self._is_unexpected(cell, position):
                        words.append(cell)
                else:
                    points = points or (cell if "." in cell else "")
                values.append(value)
        limits.refuse_above(limits.TRACE_ROWS, len(values), "the number of rows")
        commas.check(points, self.layout.separator)
        if words:
            warnings.warn(f"{self._path}: skipped cells that are not numbers: {words!r:.100}", stacklevel=3)
        column = np.frombuffer(values)
        column[np.isinf(column)] = np.nan
        return column

    def _column(self, file: TextIO, position: int) -> Iterator[str]:
        layout = self.layout
        for _ in range(layout.first_line):
            file.readline()
        # Without separators, a missing field shifts the ones after it.
        needed = min(layout.width, len(layout.names) or layout.width) if layout.separator == " " else 0
        most = max(layout.width, len(layout.names)) if layout.separator == "," else LONGEST_LINE
        for row, whole in _rows(file, layout.separator):
            first = row[0].strip() if row else ""
            if not first and not any(map(tidy, row)):
                if layout.blanks_are_rows:
                    yield ""
            elif first[:1].isalpha() and position and _SUMMARY.fullmatch(first):
                continue
            elif len(row) <= position or len(row) < needed or (len(row) > most and any(row[most:])):
                yield ""
            else:
                cut_short = not whole and position == len(row) - 1 < layout.width - 1
                yield "" if cut_short else row[position]

    def _may_hold_numbers(self, position: int) -> bool:
        """A named column that is blank at first may fill later."""
        cells = self.cells(position)
        is_blank = all(PLACEHOLDER.fullmatch(tidy(cell)) for cell in cells)
        return (
            bool(self.names[position]) if is_blank else any(self._parse(cell) is not None for cell in cells)
        )

    def _is_unexpected(self, cell: str, position: int) -> bool:
        """A repeated header or a row of units is expected."""
        return not PLACEHOLDER.fullmatch(tidy(cell)) and tidy(cell).strip("()[]") not in self.names[position]

    def _matches(self, column: str) -> list[int]:
        wanted = _plain(column)
        exact = [k for k, name in enumerate(self.names) if name and _plain(name) == wanted]
        return exact or [
            k for k, name in enumerate(self.names) if name and _plain(_UNIT_IN_NAME.sub("", name)) == wanted
        ]

    def _list(self, positions: list[int]) -> str:
        return ", ".join(f"{k} {self.names[k]!r:.40}" if self.names[k] else str(k) for k in positions[:60])

    def _open(self) -> TextIO:
        return self._path.open(encoding=self._encoding, errors="replace")

    def _refuse_too_many_lines(self) -> None:
        most, lines = limits.TRACE_ROWS + LINES_ABOVE_DATA, 0
        with self._path.open("rb") as file:
            while lines <= most and (chunk := file.read(1 << 22)):
                lines += chunk.count(b"\n") or chunk.count(b"\r")
        if lines > most:
            raise InputError(f"has more rows than the limit of {limits.TRACE_ROWS:,}")


class _Commas:
    """Whether the commas in a column can only be decimal marks."""

    def __init__(self) -> None:
        self._example, self._could_group = "", True

    def see(self, cell: str) -> None:
        if (not self._example or self._could_group) and DECIMAL_COMMA.fullmatch(text := tidy(cell)):
            self._example, self._could_group = text, self._could_group and bool(GROUPED.fullmatch(text))

    def check(self, with_point: str, separator: str) -> None:
        if self._example and with_point:
            raise InputError(f"the column mixes decimal marks, as in {self._example!r} and {with_point!r}")
        if self._example and self._could_group and separator == ",":
            raise InputError(
                f"the comma in {self._example!r} could mark decimals or thousands; save plain numbers"
            )


def _plain(name: str) -> str:
    return "".join(tidy(name).casefold().split())


def _sample(file: TextIO) -> Iterator[str]:
    """The first lines, up to enough that hold digits."""
    rows = characters = 0
    while rows < SAMPLE_ROWS and characters < SAMPLE_CHARACTERS and (line := file.readline(LONGEST_LINE)):
        limits.refuse_above(LONGEST_LINE - 1, len(line), "the length of a line")
        rows += not COMMENT.match(line) and any(map(str.isdigit, line))
        characters += len(line)
        yield line.rstrip("\n")


def _rows(file: Iterable[str], separator: str) -> Iterator[tuple[list[str], bool]]:
    """Each row's cells, and whether its line was ended."""
    lines = iter(file)
    for line in lines:
        if not line[0].isdigit() and COMMENT.match(line) and not line.startswith("#N"):
            continue
        whole = line[-1] == "\n"
        if '"' not in line:
            yield (line.split() if separator == " " else line.rstrip("\n").split(separator)), whole
            continue
        if line.count('"') % 2 and re.search(rf'(^|{re.escape(separator)})\s*"[^"]*$', line):
            line = _close_quote(line, lines)
        try:
            yield split(line.rstrip("\n"), separator), whole
        except csv.Error as error:
            raise InputError(f"a row cannot be read ({error}): {line!r:.60}") from None


def _close_quote(line: str, lines: Iterator[str]) -> str:
    for _ in range(LONGEST_ROW):
        line = line.rstrip("\n") + " " + next(lines, "")
        if line.count('"') % 2 == 0:
            return line
    raise InputError(f"a quotation mark is never closed, in {line!r:.60}")
