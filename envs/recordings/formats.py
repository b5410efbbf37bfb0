"""Opening a log of any format as a table. Its first bytes decide, since names often mislead."""

import bz2
import gzip
import io
import json
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from delaypower.common import files, limits
from delaypower.common.errors import InputError
from delaypower.common.extras import MissingExtraError
from delaypower.envs.recordings import array_tables as arrays
from delaypower.envs.recordings.json_tables import json_table
from delaypower.envs.recordings.log_reader import CHUNK_BYTES, Log, Opener, open_text
from delaypower.envs.recordings.spreadsheets import sheet_text
from delaypower.envs.recordings.table_layout import Parser
from delaypower.envs.recordings.tables import Table

_UNPACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
_BINARY = re.compile(rb"\x93NUMPY|MATLAB \d\.\d MAT|\x89HDF|PAR1\x15|PK\x03\x04")
_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}
_JSON_START = re.compile(r'\s*(\{\s*"|\[\s*[{\[]|\[[-+\d.,eE\s]+(\]\s*)?$)')


@contextmanager
def opened(source: Any, separator: str | None, parse: Parser) -> Iterator[Table]:
    """Complaints within the block are put after the file's name."""
    if not isinstance(source, str | os.PathLike):
        yield arrays.from_memory(source, parse)
        return
    path = Path(source)
    files.check_file(path, limits.TRACE_BYTES)
    with files.blaming(path), ExitStack() as stack:
        try:
            yield _table(path, separator, parse, stack)
        except (EOFError, RecursionError, zlib.error, lzma.LZMAError, OSError) as error:
            if getattr(error, "errno", None):  # the system's fault, not the file's
                raise
            raise InputError(f"is truncated or damaged: {error}") from None


def _table(path: Path, separator: str | None, parse: Parser, stack: ExitStack) -> Table:
    opener: Opener = partial(path.open, "rb")
    for mark, unpack in _UNPACKERS.items():
        if re.match(mark, _head(opener)):
            opener = partial(unpack, path)
            if _BINARY.match(_head(opener)):
                _check_unpacked(opener)
            break
    if _BINARY.match(head := _head(opener)):
        try:
            return _binary_table(stack.enter_context(opener()), head, parse)
        except (InputError, MissingExtraError, MemoryError, Warning):
            raise
        except Exception as error:  # each library has its own errors for a damaged file
            raise InputError(f"is truncated or damaged: {error!s:.200}") from None
    with open_text(opener) as file:
        start = file.read(files.SNIFF_BYTES)
    is_named_json = bool(_JSON_SUFFIXES & set(map(str.lower, path.suffixes[-2:])))
    if is_named_json or _JSON_START.match(start):
        try:
            return json_table(opener, parse)
        except json.JSONDecodeError as error:
            raise InputError(f"is truncated or damaged JSON: {error}") from None
    return Log(opener, separator, parse)


def _head(opener: Opener) -> bytes:
    with opener() as file:
        return file.read(16)


def _check_unpacked(opener: Opener) -> None:
    with opener() as file:
        while file.read(CHUNK_BYTES):
            arrays.check_loaded(file.tell())


def _binary_table(file: Any, head: bytes, parse: Parser) -> Table:
    content: Any
    if head.startswith(b"PAR1"):
        return arrays.Parquet(file, parse)
    if head.startswith(b"PK"):
        archive = zipfile.ZipFile(file)
        arrays.check_loaded(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" in archive.namelist():
            return Log(partial(io.BytesIO, sheet_text(file)), "tab", parse)
        if not all(name.endswith(".npy") for name in archive.namelist()):
            raise InputError("is a zip archive, but neither .xlsx nor .npz; unpack or export it first")
        content = arrays.read_npz(archive)
    elif head.startswith((b"\x89HDF", b"MATLAB 7.3")):
        content = arrays.read_hdf5(file, is_matlab=head.startswith(b"MATLAB"))
    else:
        content = arrays.read_mat(file) if head.startswith(b"MATLAB") else arrays.read_npy(file)
    return arrays.Arrays(arrays.columns_of("", content), parse)
