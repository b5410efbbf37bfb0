"""A delimited text log as a table."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, zip_longest
from typing import Any, TextIO

from delaypower.common import files, limits
from delaypower.common.errors import InputError
from delaypower.envs.recordings.choices import ask_orientation
from delaypower.envs.recordings.field_values import tidy
from delaypower.envs.recordings.table_layout import COMMENT, Parser, find_layout, split
from delaypower.envs.recordings.tables import BLOCK_ROWS, SAMPLE_ROWS, Cells, Table

SAMPLE_CHARACTERS = 1 << 22
LINES_ABOVE_DATA = 10_000
LONGEST_LINE = 1 << 17
LONGEST_ROW = 8  # lines that a quoted cell may span
CHUNK_BYTES = 1 << 22
_SUMMARY = re.compile(
    r"(grand |sub)?(total|sum|mean|average|avg|median|min|max|count|std)s?:?", re.IGNORECASE
)

Opener = Callable[[], Any]  # gives the unpacked bytes as a file, from their start


def open_text(opener: Opener) -> TextIO:
    with opener() as file:
        encoding = files.text_encoding(file)
    return io.TextIOWrapper(opener(), encoding, errors="replace")


def check_unpacked(opener: Opener, limit: int) -> None:
    with opener() as file:
        while file.read(CHUNK_BYTES):
            limits.refuse_above(limit, file.tell(), "the unpacked size in bytes")


def count_lines(opener: Opener) -> int:
    """Counted before parsing, so that too large a log is refused quickly."""
    lines = size = 0
    with opener() as file:
        while chunk := file.read(CHUNK_BYTES):
            ends = chunk.count(b"\n") or chunk.count(b"\r")
            lines, size = lines + ends, size + len(chunk)
            limits.refuse_above(limits.TRACE_BYTES, size, "the unpacked size in bytes")
            if lines > limits.TRACE_ROWS + LINES_ABOVE_DATA:
                raise InputError(f"has more rows than the limit of {limits.TRACE_ROWS:,}")
            if not ends and len(chunk) == CHUNK_BYTES:
                raise InputError(f"has a line of more than {CHUNK_BYTES:,} bytes")
    return lines


class Log(Table):
    def __init__(self, opener: Opener, separator: str | None, parse: Parser) -> None:
        self._opener = opener
        with open_text(opener) as file:
            self.rough_rows = count_lines(opener)
            self._layout = layout = find_layout(list(_sample(file)), separator, parse)
        super().__init__(layout.names + [""] * (max(map(len, layout.rows)) - len(layout.names)), parse)
        self.separator = layout.separator
        self._wide_rows = 0  # of a matrix with more columns than rows, which may lie either way

    @property
    def is_matrix(self) -> bool:
        """Whether it may hold a slot in each column. A title may pass for a short header, and V1, V2… too."""
        stems = {re.sub(r"\d+", "", name) for name in self.names} - {""}
        return max(1, 2 * len(stems)) < len(self.numeric)

    def oriented(self, transpose: bool | None) -> "Log":
        if transpose is False or not self.is_matrix:
            return self
        with open_text(self._opener) as file:
            lines = islice(file, self._layout.first_line, None)
            filled = (row for row, _ in _rows(lines, self.separator) if any(map(tidy, row)))
            if not transpose:
                height = sum(1 for _ in islice(filled, len(self.numeric)))
                self._wide_rows = height if height < len(self.numeric) else 0
                return self
            rows = list(islice(filled, limits.TRACE_COLUMNS + 1))
        limits.refuse_above(limits.TRACE_COLUMNS, len(rows), "transpose: the number of rows")
        text = "\n".join(map("\t".join, zip_longest(*rows, fillvalue=""))).rstrip() + "\n"
        return Log(lambda: io.BytesIO(text.encode()), "tab", self.parse)

    def cells(self, position: int) -> list[str]:
        return [row[position] if position < len(row) else "" for row in self._layout.rows]

    def describe(self, position: int) -> str:
        word, value = (repr(text)[1:-1][:40] for text in self._first_value(position))
        if self.names[position] and not (word and self.separator == " "):  # free text may pass for a header
            return ""
        return f"{value} after {word}" if word else value

    def word_before(self, position: int) -> str:
        return "" if self.names[position] else self._first_value(position)[0]

    def _first_value(self, position: int) -> tuple[str, str]:
        """The word before the column's first number, and that number; or else its first cell."""
        rows = [["", *row][position : position + 2] for row in self._layout.rows if position < len(row)]
        for before, cell in rows:
            if self.parse(cell) is not None:
                return before * (self.parse(before) is None and any(map(str.isalpha, before))), cell
        return "", rows[0][1] if rows else ""

    def blocks(self, positions: list[int]) -> Iterator[list[Cells]]:
        with open_text(self._opener) as file:
            rows = self._data_rows(file, positions[0])
            size = max(BLOCK_ROWS // len(self.names), 1)
            while block := list(islice(rows, size)):
                yield [[row[k] if k < len(row) else "" for row in block] for k in positions]

    def _data_rows(self, file: TextIO, position: int) -> Iterator[list[str]]:
        """A row whose cells cannot be trusted to stand in their columns is empty."""
        layout = self._layout
        for _ in range(layout.first_line):
            file.readline()
        # Without separators, a missing field shifts the ones after it.
        needed = min(layout.width, len(layout.names) or layout.width) if layout.separator == " " else 0
        most = max(layout.width, len(layout.names)) if layout.separator == "," else LONGEST_LINE
        for row, whole in _rows(file, layout.separator):
            first = row[0].strip() if row else ""
            if not first and not any(map(tidy, row)):
                if layout.blanks_are_rows:
                    yield []
            elif first[:1].isalpha() and position and _SUMMARY.fullmatch(first):
                continue
            elif len(row) < needed or (len(row) > most and any(row[most:])):
                yield []
            else:
                yield row if whole or len(row) >= layout.width else row[:-1]

    def _check_orientation(self, positions: list[int]) -> None:
        if self._wide_rows:
            raise ask_orientation("the table", self._wide_rows, len(self.numeric))

    def _check_names(self) -> None:
        if self.separator == " " and len(self._layout.names) > self._layout.width:
            raise InputError(
                "column: the header has more words than rows have fields; give a position, from 0"
            )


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
        if not line[0].isdigit() and COMMENT.match(line):
            continue
        whole = line[-1] == "\n"
        if '"' not in line and "[" not in line and "{" not in line:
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
