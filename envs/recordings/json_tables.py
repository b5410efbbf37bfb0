"""JSON and JSON Lines as a table: records, lists of numbers, or a list for each column."""

import json
from collections.abc import Iterable, Iterator
from itertools import islice, zip_longest
from typing import Any

from delaypower.common import limits
from delaypower.common.errors import InputError
from delaypower.common.notices import note
from delaypower.envs.recordings.array_tables import Arrays, as_texts
from delaypower.envs.recordings.choices import ask_orientation
from delaypower.envs.recordings.log_reader import CHUNK_BYTES, Opener, check_unpacked, count_lines, open_text
from delaypower.envs.recordings.table_layout import Parser
from delaypower.envs.recordings.tables import BLOCK_ROWS, SAMPLE_ROWS, Cells, Table

PLACE = "place in list"


def json_table(opener: Opener, parse: Parser, transpose: bool | None) -> Table:
    with open_text(opener) as file:
        first = next(filter(str.strip, iter(lambda: file.readline(CHUNK_BYTES), "")), "")
        if not first:
            raise InputError("is empty")
        if _decoded(first) is not None and file.read(CHUNK_BYTES).strip():
            return JsonLines(opener, parse)
    check_unpacked(opener, limits.DOCUMENT_BYTES)
    with open_text(opener) as file:
        document = json.load(file)
    table = Arrays(_columns("", document, transpose) or _columns("", [document], False), parse)
    table.place = next((k for k, name in enumerate(table.names) if name.endswith(PLACE)), None)
    return table


def _decoded(line: str) -> Any:
    try:
        return json.loads(line)
    except ValueError:
        return None


def _flat(record: Any, name: str = "") -> dict[str, Any]:
    """Nested keys are joined by dots. A list within a record is left to `_rows`."""
    if isinstance(record, list):
        return {} if name else {str(k): value for k, value in enumerate(record)}
    if not isinstance(record, dict):
        return {} if record is None and not name else {name: record}
    parts = (_flat(value, f"{name}.{key}" if name else key) for key, value in record.items())
    return {key: value for part in parts for key, value in part.items()}


def _lists(record: Any, name: str = "") -> Iterator[tuple[str, list[Any]]]:
    """The lists of records within a record."""
    for key, value in record.items() if isinstance(record, dict) else ():
        path = f"{name}.{key}" if name else key
        if isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
            yield path, value
        yield from _lists(value, path)


def _rows(record: Any, listed: dict[str, None]) -> list[dict[str, Any]]:
    """One for each entry of its lists of records, whose keys are added to `listed`."""
    rows = [outer := _flat(record)]
    for name, entries in _lists(record):
        rows += [dict(outer) for _ in entries[len(rows) :]]
        for place, (row, entry) in enumerate(zip(rows, entries, strict=False)):
            inner = {PLACE: place} | _flat(entry, name)
            listed |= dict.fromkeys(inner)
            row |= inner
    return rows


def _outer_first(names: list[str], listed: dict[str, None]) -> list[str]:
    return [name for name in names if name not in listed] + list(listed)


def _names(records: Iterable[dict[str, Any]]) -> list[str]:
    names: dict[str, Any] = {}
    for record in records:
        names |= record
        limits.refuse_above(limits.TRACE_COLUMNS, len(names), "the number of columns")
    return list(names)


def _is_numbered(value: Any) -> bool:
    """pandas writes rows under their index."""
    return isinstance(value, dict) and bool(value) and all(map(str.isdecimal, value))


def _holds_rows(value: Any) -> bool:
    if isinstance(value, dict):
        return _is_numbered(value) or any(map(_holds_rows, value.values()))
    return isinstance(value, list)


def _columns(name: str, value: Any, transpose: bool | None) -> list[tuple[str, list[Any]]]:
    if isinstance(value, dict) and isinstance(value.get("columns"), list) and "data" in value:
        value = [dict(zip(map(str, value["columns"]), row, strict=True)) for row in value["data"]]
    if _is_numbered(value) and not any(map(_holds_rows, value.values())):
        value = list(value.values())
    if isinstance(value, dict):
        parts = {key: _columns(f"{name}.{key}" if name else key, value[key], transpose) for key in value}
        filled = [key for key in parts if parts[key]]
        if len(filled) == 1 and not name:  # a wrapper such as {"data": [...]} adds nothing to the names
            return [(label.removeprefix(f"{filled[0]}."), cells) for label, cells in parts[filled[0]]]
        return [each for part in parts.values() for each in part]
    if not isinstance(value, list):
        return []
    if value and all(isinstance(row, list) for row in value):
        if transpose is None and len(value[0]) > len(value):
            raise ask_orientation(name or "the array", len(value), len(value[0]))
        value = list(map(list, zip_longest(*value))) if transpose else value
    limits.refuse_above(limits.TRACE_ROWS, len(value), "the number of rows")
    listed: dict[str, None] = {}
    records = [row for record in value for row in _rows(record, listed)]
    names = _outer_first(_names(records), listed)
    limits.refuse_above(limits.LOADED_BYTES // 8, len(names) * len(records), "rows * columns")
    return [(f"{name}.{key}".strip("."), [record.get(key) for record in records]) for key in names]


class JsonLines(Table):
    """A key may first appear late, so the file is read once for its names and once for its values."""

    def __init__(self, opener: Opener, parse: Parser) -> None:
        self._opener, self.rough_rows, self._broken = opener, count_lines(opener), 0
        self._is_cut = False
        self._listed: dict[str, None] = {}
        super().__init__(_outer_first(_names(self._records()), self._listed), parse)
        self.place = self.names.index(PLACE) if self._listed else None
        if self._broken > self._is_cut:
            self.doubt("path", f"{self._broken:,} line(s) are not JSON, and would be skipped")
        elif self._is_cut:
            note("Skipped the last line, which is cut short.")
        self._first = list(islice(self._records(), SAMPLE_ROWS))

    def cells(self, position: int) -> list[str]:
        return as_texts(record.get(self.names[position]) for record in self._first)

    def blocks(self, positions: list[int]) -> Iterator[list[Cells]]:
        records = self._records()
        while block := list(islice(records, max(BLOCK_ROWS // len(self.names), 1))):
            yield [as_texts(record.get(self.names[k]) for record in block) for k in positions]

    def _records(self) -> Iterator[dict[str, Any]]:
        with open_text(self._opener) as file:
            for line in filter(str.strip, file):
                record = _decoded(line)
                self._is_cut = record is None
                self._broken += self._is_cut
                yield from _rows(record, self._listed)
