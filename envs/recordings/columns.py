"""Gathering whole columns from a table in one pass, as numbers or as labels, and choosing rows by those."""

import math
from array import array
from collections.abc import Collection, Mapping
from typing import Any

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
        self._values, self._point, self._comma = array("d"), "", ""  # a cell with each decimal mark
        self._could_group = True  # whether every comma could also mark thousands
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
        if self._comma and self._point:
            raise InputError(f"the column mixes decimal marks, as in {self._comma!r} and {self._point!r}")
        if self._comma and self._could_group and self._table.separator == ",":
            raise InputError(
                f"the comma in {self._comma!r} could mark decimals or thousands; save plain numbers"
            )

    def _value(self, cell: str) -> complex:
        value: complex | None
        try:
            value = float(cell)
            self._point = self._point or (cell if "." in cell else "")
        except ValueError:
            if (value := self._parse(cell)) is not None:
                if self._could_group and DECIMAL_COMMA.fullmatch(text := tidy(cell)):
                    self._comma, self._could_group = text, bool(GROUPED.fullmatch(text))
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


def conditions(table: Table, where: Any, optional: Collection[str]) -> dict[str, Any] | None:
    """`where` in the form that a link file stores, without the `optional` keys that the log lacks."""
    if where is None:
        return None
    if not isinstance(where, Mapping):
        raise InputError(f'where: must be a dict such as {{"RNTI": 1}}, not {where!r:.60}')
    kept = {
        str(name): tuple(map(_plain, value)) if isinstance(value, list | tuple | set) else _plain(value)
        for name, value in where.items()
        if name not in optional or table.matches(name)
    }
    return kept if kept or not where else None  # an empty one would say that all rows are one channel


def _plain(value: Any) -> str | float:
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | int | float) or not as_label(value):
        raise InputError(f"where: a value must be a number or a word, or a list of them, not {value!r:.60}")
    return int(value) if isinstance(value, bool) else value


def rows_where(table: Table, labels: dict[int, Labels], wanted: dict[int, Any], count: int) -> np.ndarray:
    chosen = np.ones(count, bool)
    for position, values in wanted.items():
        column, name = labels[position], table.label(position)
        codes, values = column.codes(), values if isinstance(values, tuple) else (values,)
        if (codes == TOO_MANY).any():
            raise InputError(f"where: {name!r} has more than the limit of {limits.TRACE_LABELS:,} values")
        matching = np.zeros(count, bool)
        for value in values:
            found = chosen & (codes == column.places.get(as_label(value), TOO_MANY))
            if not found.any():
                raise InputError(
                    f"where: no row has {name!r} = {value!r}; its values are {column.listed(codes[chosen])}"
                )
            matching |= found
        chosen = matching
    return np.flatnonzero(chosen)


def without_repeats(places: Labels | None, rows: np.ndarray) -> np.ndarray:
    """One row for each record, where a list within it has given it several."""
    return rows if places is None else rows[_begin_records(places)[rows]]


def share_records(places: Labels, rows: np.ndarray) -> bool:
    return bool((np.diff(np.cumsum(_begin_records(places))[rows]) == 0).any())


def _begin_records(places: Labels) -> np.ndarray:
    return np.isin(places.codes(), [0, places.places.get("0", 0)])
