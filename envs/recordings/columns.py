"""Gathering whole columns from a table in one pass: as numbers, or as labels of rows."""

import math
from array import array

import numpy as np

from delaypower.common import limits
from delaypower.common.errors import InputError
from delaypower.common.progress import reporting
from delaypower.envs.recordings.field_values import DECIMAL_COMMA, GROUPED, PLACEHOLDER, as_label, tidy
from delaypower.envs.recordings.table_layout import Parser
from delaypower.envs.recordings.tables import SAMPLE_ROWS, Cells, Table

KEPT_SPELLINGS = 4_096
TOO_MANY = -1


class Numbers:
    """A value for every row, with NaN where there is none.

    Attributes:
        word: An unexpected cell without digits, such as "searching".
        garbled: One with digits, such as "<-120", which may hold a value.
    """

    def __init__(self, table: Table, position: int, parse: Parser, squared: bool = False) -> None:
        self.position, self.word, self.garbled = position, "", ""
        self._table, self._parse, self._squared = table, parse, squared
        self._values, self._commas, self._point = array("d"), _Commas(), ""
        self._known: dict[str, complex] = {}

    def add(self, cells: Cells) -> None:
        if isinstance(cells, list):
            try:
                values = np.array(cells, dtype=float)
                self._point = self._point or next((cell for cell in cells if "." in cell), "")
            except ValueError:
                if len(self._known) > KEPT_SPELLINGS:
                    self._known.clear()
                values = np.array([self._known.get(cell) or self._value(cell) for cell in cells])
        else:
            values = cells if cells.dtype.kind == "c" else cells.astype(float)
        with np.errstate(over="ignore"):
            values = np.abs(values).astype(float) ** 2 if self._squared else values
        self._values.frombytes(values.tobytes())

    def values(self) -> np.ndarray:
        column = np.frombuffer(self._values)
        column[np.isinf(column)] = np.nan
        return column

    def check_marks(self) -> None:
        self._commas.check(self._point, self._table.separator)

    def _value(self, cell: str) -> complex:
        value: complex | None
        try:
            value = float(cell)
            self._point = self._point or (cell if "." in cell else "")
        except ValueError:
            if (value := self._parse(cell)) is not None:
                self._commas.see(cell)
            elif not self.garbled and self._is_unexpected(tidy(cell)):
                if any(map(str.isdigit, cell)):
                    self.garbled = cell
                else:
                    self.word = cell
        self._known[cell] = math.nan if value is None else value
        return self._known[cell]

    def _is_unexpected(self, cell: str) -> bool:
        """A repeated header or a row of units is expected."""
        return not PLACEHOLDER.fullmatch(cell) and cell.strip("()[]") not in self._table.names[self.position]


class Labels:
    """Each row's place in `names`. Place 0 is for no label, and `TOO_MANY` for those past the limit."""

    def __init__(self, table: Table, position: int) -> None:
        self.position, self.places, self._codes = position, {"": 0}, array("i")
        self.spelled = [""]  # each as the log first wrote it
        self._known: dict[object, int] = {table.names[position]: 0}  # a repeated header

    def add(self, cells: Cells) -> None:
        cells = cells if isinstance(cells, list) else cells.astype(str).tolist()
        for cell in dict.fromkeys(cells):
            if cell not in self._known and len(self._known) < limits.TRACE_LABELS:
                self._known[cell] = self.places.setdefault(as_label(cell), len(self.places))
                self.spelled += [tidy(cell).removesuffix(".0")] * (len(self.spelled) < len(self.places))
        self._codes.extend([self._known.get(cell, TOO_MANY) for cell in cells])

    @property
    def names(self) -> list[str]:
        return list(self.places)

    def codes(self) -> np.ndarray:
        return np.frombuffer(self._codes, np.intc)

    def listed(self, codes: np.ndarray) -> str:
        names, found = self.spelled, np.unique(codes[codes > 0])
        return ", ".join([f"{names[code]:.100}" for code in found[:12]] + ["…"] * (len(found) > 12))


def gather(table: Table, columns: list[Numbers | Labels]) -> None:
    rows = 0
    with reporting() as report:
        for block in table.blocks([column.position for column in columns]):
            rows += len(block[0])
            limits.refuse_above(limits.TRACE_ROWS, rows, "the number of rows")
            for column, cells in zip(columns, block, strict=True):
                column.add(cells)
            report(min(rows / max(table.rough_rows, 1), 0.99), "Reading the log")
        report(1, "Reading the log")


def first_cells(table: Table, position: int, groups: list[np.ndarray]) -> list[dict[int, list[str]]]:
    """For each group of rows, the first cells of this column and of those beside it."""
    positions, start = [position, *table.beside(position)], 0
    samples: list[dict[int, list[str]]] = [{k: [] for k in positions} for _ in groups]
    groups = [rows[:SAMPLE_ROWS] for rows in groups]
    for block in table.blocks(positions):
        end = start + len(block[0])
        for sample, rows in zip(samples, groups, strict=True):
            for row in rows[(start <= rows) & (rows < end)] - start:
                for k, cells in zip(positions, block, strict=True):
                    sample[k].append(str(cells[row]))
        if (start := end) > max(rows.max(initial=0) for rows in groups):
            break
    return samples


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
