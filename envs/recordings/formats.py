"""Opening a log of any format as a table. Its first bytes decide, since names often mislead."""

import bz2
import csv
import gzip
import io
import json
import lzma
import os
import re
import shlex
import warnings
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from delaypower.common import files, limits
from delaypower.common.errors import InputError
from delaypower.common.extras import MissingExtraError, require
from delaypower.envs.recordings import array_tables as arrays
from delaypower.envs.recordings.choices import Candidate, ask, refuse_doubts
from delaypower.envs.recordings.json_tables import json_table
from delaypower.envs.recordings.log_reader import LINES_ABOVE_DATA, Log, Opener, check_unpacked, open_text
from delaypower.envs.recordings.table_layout import Parser
from delaypower.envs.recordings.tables import SAMPLE_ROWS, Table

_UNPACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
_BINARY = re.compile(rb"\x93NUMPY|MATLAB \d\.\d MAT|\x89HDF|PAR1\x15|PK\x03\x04")
_APPLIES_TO = {"separator": "delimited text", "sheet": "an .xlsx workbook", "transpose": "a matrix"}
_OMNET = re.compile(r"\Aversion \d+\s+run \S|^vector \d+\s+\S+\s+\S+.*\b[ETV]{2,3}\s*$", re.MULTILINE)
_OMNET_RECIPE = (
    "is an OMNeT++ result file, which is not read. Export one vector with OMNeT++'s own tool: opp_scavetool "
    'export -F CSV-S -x vectorLayout=vertical -f \'name =~ "NAME" AND module =~ "MODULE"\' -o vector.csv '
    "{file}. Its values are then read with: delaypower fit vector.csv --column 1 --unit db"
)
_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}
_JSON_MATRIX = re.compile(r"\[\s*\[")
_JSON_START = re.compile(r'\s*(\{\s*"|\[\s*[{\[]|\[[-+\d.,eE\s]+(\]\s*)?$)')


LogLike = files.PathLike | ArrayLike | Mapping[str, ArrayLike]  # a pandas table counts as an array


@dataclass(frozen=True)
class Opening:
    """The arguments that apply to some formats only.

    Attributes:
        fits: Whether a sheet holds what is looked for.
        optional: Those that come from a link file, and may be meant for a log of another format.
        as_is: Whether the user overrules all doubts.
    """

    separator: str | None = None
    sheet: str | None = None
    transpose: bool | None = None
    fits: Callable[[Table], bool] = bool
    optional: Collection[str] = ()
    as_is: bool = False

    def check_only(self, *applicable: str) -> None:
        for field, what in _APPLIES_TO.items():
            if getattr(self, field) is not None and field not in (*applicable, *self.optional):
                raise InputError(f"{field}: it applies only to {what}, so it would have no effect here")


@contextmanager
def opened(source: Any, opening: Opening, parse: Parser) -> Iterator[Table]:
    """Complaints within the block are put after the file's name, and so are the doubts that it leaves."""
    with _opened(source, opening, parse) as table:
        yield table
        if not opening.as_is:
            refuse_doubts(table.doubts)


@contextmanager
def _opened(source: Any, opening: Opening, parse: Parser) -> Iterator[Table]:
    if not isinstance(source, str | os.PathLike):
        opening.check_only(*["transpose"] * (not hasattr(source, "iloc")))
        yield arrays.from_memory(source, parse, opening.transpose)
        return
    path = Path(source)
    files.check_file(path, limits.TRACE_BYTES)
    with files.blaming(path), ExitStack() as stack:
        try:
            yield _table(path, opening, parse, stack)
        except (EOFError, RecursionError, zlib.error, lzma.LZMAError, OSError) as error:
            if getattr(error, "errno", None):  # the system's fault, not the file's
                raise
            raise InputError(f"is truncated or damaged: {error}") from None


def _table(path: Path, opening: Opening, parse: Parser, stack: ExitStack) -> Table:
    opener: Opener = partial(path.open, "rb")
    for mark, unpack in _UNPACKERS.items():
        if re.match(mark, _head(opener)):
            opener = partial(unpack, path)
            if _BINARY.match(_head(opener)):
                check_unpacked(opener, limits.LOADED_BYTES)
            break
    if _BINARY.match(head := _head(opener)):
        try:
            return _binary_table(stack.enter_context(opener()), head, opening, parse)
        except (InputError, MissingExtraError, MemoryError, Warning):
            raise
        except Exception as error:  # each library has its own errors for a damaged file
            raise InputError(f"is truncated or damaged: {error!s:.200}") from None
    with open_text(opener) as file:
        start = file.read(files.SNIFF_BYTES)
    if _OMNET.search(start):
        raise InputError(_OMNET_RECIPE.format(file=shlex.quote(path.name)))
    is_named_json = bool(_JSON_SUFFIXES & set(map(str.lower, path.suffixes[-2:])))
    if is_named_json or _JSON_START.match(start):
        opening.check_only(*["transpose"] * bool(_JSON_MATRIX.search(start)))
        try:
            return json_table(opener, parse, opening.transpose)
        except json.JSONDecodeError as error:
            raise InputError(f"is truncated or damaged JSON: {error}") from None
    return _oriented(Log(opener, opening.separator, parse), opening, "separator")


def _oriented(log: Log, opening: Opening, applicable: str) -> Table:
    opening.check_only(applicable, *["transpose"] * log.is_matrix)
    return log.oriented(opening.transpose)


def _head(opener: Opener) -> bytes:
    with opener() as file:
        return file.read(16)


def _binary_table(file: Any, head: bytes, opening: Opening, parse: Parser) -> Table:
    content: Any
    if head.startswith(b"PAR1"):
        opening.check_only()
        return arrays.Parquet(file, parse)
    if head.startswith(b"PK"):
        archive = zipfile.ZipFile(file)
        arrays.check_loaded(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" in archive.namelist():
            return _oriented(_sheet(_sheet_texts(file, opening.sheet), opening, parse), opening, "sheet")
        if not all(name.endswith(".npy") for name in archive.namelist()):
            raise InputError("is a zip archive, but neither .xlsx nor .npz; unpack or export it first")
        content = arrays.read_npz(archive)
    elif head.startswith((b"\x89HDF", b"MATLAB 7.3")):
        content = arrays.read_hdf5(file, is_matlab=head.startswith(b"MATLAB"))
    else:
        content = arrays.read_mat(file) if head.startswith(b"MATLAB") else arrays.read_npy(file)
    opening.check_only(*["transpose"] * arrays.holds_a_matrix(content))
    return arrays.Arrays(arrays.columns_of("", content, opening.transpose), parse)


def _sheet(texts: dict[str, bytes], opening: Opening, parse: Parser) -> Log:
    tables = {}
    for title, text in texts.items():
        with suppress(InputError) if len(texts) > 1 else nullcontext():  # a sheet of notes may be no table
            tables[title] = Log(partial(io.BytesIO, text), "tab", parse)
    titles = [title for title, table in tables.items() if opening.fits(table)] or list(tables)
    if len(titles) != 1:
        raise ask("several sheets could be meant", [Candidate("sheet", title) for title in titles or texts])
    return tables[titles[0]]


def _sheet_texts(file: Any, name: str | None) -> dict[str, bytes]:
    """The sheet of this name or else each that holds digits, as text whose header is found as in any log."""
    require("logs", "Reading .xlsx", "openpyxl")
    from openpyxl import load_workbook

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles that it does not know
        book = load_workbook(file, read_only=True, data_only=True)
    filled = [sheet for sheet in book.worksheets if any(map(_has_digits, islice(_rows(sheet), SAMPLE_ROWS)))]
    if not filled:
        raise InputError("is empty, or holds no column of numbers")
    chosen = [sheet for sheet in filled if name is None or sheet.title.casefold() == str(name).casefold()]
    if not chosen:
        raise ask(
            f"no sheet with numbers is called {name!r}", [Candidate("sheet", sheet.title) for sheet in filled]
        )
    return {sheet.title: _sheet_text(sheet) for sheet in chosen}


def _sheet_text(sheet: Any) -> bytes:
    text = io.StringIO()
    writer, width = csv.writer(text, delimiter="\t", lineterminator="\n"), 0
    for count, row in enumerate(_rows(sheet)):
        limits.refuse_above(limits.TRACE_ROWS + LINES_ABOVE_DATA, count, "the number of rows")
        width = max(width, len(row))
        writer.writerow(row + [""] * (width - len(row)))
        arrays.check_loaded(text.tell())
    return text.getvalue().encode("utf-8-sig")


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some writers state a wrong size, which would cut the sheet short
    for row in sheet.iter_rows(values_only=True):
        yield ["" if value is None else " ".join(str(value).split()) for value in row]


def _has_digits(row: list[str]) -> bool:
    return any(cell.lstrip("-")[:1].isdigit() for cell in row)
