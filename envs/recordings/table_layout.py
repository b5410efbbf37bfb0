"""Working out from a log's first lines how it is laid out: its separator, its header, where data begin."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from delaypower.common.errors import InputError
from delaypower.envs.recordings.choices import Candidate, ask
from delaypower.envs.recordings.field_values import DECIMAL_COMMA, PLACEHOLDER, SHEET_ERROR, tidy

SEPARATORS = {"tab": "\t", ";": ";", "|": "|", ",": ",", "space": " "}
COMMENT = re.compile(rf'\s*"?(#(?!{SHEET_ERROR})|%|//)+')
_UNIT_ALONE = re.compile(r"[(\[]?(dbm?|[mun]?s|[kmg]?hz|m|mw|%|linear)[)\]]?", re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_NAME = re.compile(r'"([^"]*)"|(\S+(?:\s[(\[][^\s]*[)\]])?)')
_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}")
_LIST = re.compile(r"[\[{][-+\d.,;eEij\s]*[\]}]")

Parser = Callable[[str], complex | None]


@dataclass(frozen=True)
class Layout:
    separator: str
    names: list[str]  # empty without a header
    first_line: int  # the number of lines above the data
    width: int
    rows: list[list[str]]  # the sampled rows that hold a number
    blanks_are_rows: bool  # in a lone column an empty line is a missing reading, unless it is double-spaced


def split(line: str, separator: str) -> list[str]:
    """A list of numbers in brackets is one cell, whatever stands between them."""
    line = _LIST.sub(lambda found: re.sub(r"[,;\s]", "_", found[0]), line)
    if separator != " ":
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [quoted or bare for quoted, bare in _WORD.findall(line)] if '"' in line else line.split()


def find_layout(lines: list[str], separator: str | None, parse: Parser) -> Layout:
    marks = [mark for name, mark in SEPARATORS.items() if separator in (None, name, mark)]
    if not marks:
        raise InputError(f"separator: must be one of {', '.join(map(repr, SEPARATORS))}, not {separator!r}")
    if not any(map(tidy, lines)):
        raise InputError("is empty")
    layouts = [layout for mark in marks if (layout := _try(lines, mark, parse))]
    if not layouts:
        raise InputError("holds no column of numbers")
    most_rows = max(len(layout.rows) for layout in layouts)

    def merit(layout: Layout) -> tuple[bool, bool, bool, float]:
        """In order: finds numbers, fits the header, has a mark that no cell would hold, is most numeric."""
        cells = [cell for row in layout.rows for cell in row if not PLACEHOLDER.fullmatch(tidy(cell))]
        return (
            len(layout.rows) >= most_rows / 2,
            len(layout.names) == layout.width > 1 and not _is_name_and_unit(layout),
            layout.width > 1 and layout.separator in "\t;|",
            round(sum(parse(cell) is not None for cell in cells) / len(cells), 1),
        )

    best = max(layouts, key=merit)
    if separator is None:
        _check_commas(best)
    return best


def _is_name_and_unit(layout: Layout) -> bool:
    """'SNR, dB' over '12,5' is one column."""
    whole_numbers = all(row[-1].isdigit() and "." not in row[0] for row in layout.rows if len(row) == 2)
    return layout.separator == "," and layout.names[1:] in (["dB"], ["dBm"]) and whole_numbers


def _try(lines: list[str], separator: str, parse: Parser) -> Layout | None:
    table = {at: split(line, separator) for at, line in enumerate(lines) if not COMMENT.match(line)}
    numeric = {at: [parse(cell) is not None for cell in row] for at, row in table.items()}
    data = [at for at in table if any(numeric[at])]
    if not data:
        return None
    width = Counter(len(table[at]) for at in reversed(data)).most_common(1)[0][0]
    usual = [2 * sum(numeric[at][k : k + 1] == [True] for at in data) > len(data) for k in range(width)]
    if not any(usual):  # each row holds one of several metrics
        usual = [any(numeric[at][k : k + 1] == [True] for at in data) for k in range(width)]

    def words_over_numbers(at: int) -> int:
        """A header has words where the data have numbers; so has a title such as 'Run, 7'."""
        triples = zip(table[at], numeric[at], usual, strict=False)
        return sum(
            mostly and not number and not PLACEHOLDER.fullmatch(tidy(cell))
            for cell, number, mostly in triples
        )

    first = next((at for at in data if len(table[at]) >= width and not words_over_numbers(at)), data[0])
    # Short rows just above it are data too, unless words stand there.
    while first - 1 in data and not words_over_numbers(first - 1):
        first -= 1
    # A row with a word for its reading still has the others' labels, or their form of date.
    forms = {form for at in data if at >= first for form in _forms(table[at])}
    like_data = {at for at in table if at < first and forms & _forms(table[at])}
    header, names = _header(lines[:first], separator, table[first], usual, parse, like_data)
    if header is None:
        start = next((at for at in range(first, 0, -1) if not _is_blank_row(table, at - 1)), 0)
    else:
        start = header + 1
        if separator == " " and len(names) + 1 == width and lines[first].lstrip().startswith('"1"'):
            names = ["", *names]  # R writes no name over its row numbers
    data = [at for at in data if at >= start]
    blanks_are_rows = width == 1 and any(lines[at - 1].strip() for at in data[1:])
    return Layout(separator, names, start, width, [table[at] for at in data], blanks_are_rows)


def _forms(row: list[str]) -> set[tuple[int, str]]:
    return {(k, re.sub(r"\d+", "0", tidy(cell))) for k, cell in enumerate(row) if tidy(cell)}


def _is_blank_row(table: dict[int, list[str]], at: int) -> bool:
    return at in table and all(PLACEHOLDER.fullmatch(tidy(cell)) for cell in table[at])


def _header(
    above: list[str], separator: str, row: list[str], usual: list[bool], parse: Parser, like_data: set[int]
) -> tuple[int | None, list[str]]:
    """The line that names the most numeric columns: a plain one before a comment, the nearest first."""
    candidates, units = [], [""] * len(row)
    for at, line in reversed(list(enumerate(above))):
        comment = COMMENT.match(line)
        names = _names(line[comment.end() :] if comment else line, separator, row)
        named = [not PLACEHOLDER.fullmatch(name) and parse(name) is None for name in names]
        count = sum(is_named and mostly for is_named, mostly in zip(named, usual, strict=False))
        if not count or (comment and len(names) > len(usual)):
            continue
        if all(_UNIT_ALONE.fullmatch(name) for name in names if name) and len(names) == len(row):
            units, count = [f" ({name.strip('()[]')})" if name else "" for name in names], 0
        elif len(names) == len(units):
            names = [name + unit for name, unit in zip(names, units, strict=True)]
        candidates.append((count, len(names) == len(usual), at not in like_data, not comment, at, names))
    return max(candidates)[-2:] if candidates else (None, [])


def _names(line: str, separator: str, row: list[str]) -> list[str]:
    if separator != " ":
        return [tidy(name) for name in split(line, separator)]
    names = [tidy(quoted or bare) for quoted, bare in _NAME.findall(line)]
    if len(names) > len(row) and len(spaced := re.split(r"\s{2,}|\t", line.strip())) == len(row):
        return spaced
    for at in range(min(len(names), len(row) - 1)):
        if len(names) < len(row) and _DATE.fullmatch(row[at]) and ":" in row[at + 1]:
            names.insert(at + 1, "")  # one name over a date and its time
    return names


def _check_commas(layout: Layout) -> None:
    """Refuse where a comma could be either a separator or a decimal mark."""
    if any("." in cell for row in layout.rows for cell in row):
        return
    if layout.width == 1 and not layout.names and all(DECIMAL_COMMA.fullmatch(row[0]) for row in layout.rows):
        raise ask(
            f"{layout.rows[0][0]!r} could be two columns or one number with a decimal comma",
            [Candidate("separator", ",", "two columns"), Candidate("separator", ";", "one")],
        )
    if layout.separator == "," and layout.names and any(any(row[len(layout.names) :]) for row in layout.rows):
        raise ask(
            "rows have more fields than the header has names, as if commas were also decimal marks; if they "
            "are, save the file with semicolons",
            [Candidate("separator", ",", "to match the names from the left")],
        )
