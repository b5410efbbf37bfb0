"""Reading text however it was saved, writing it atomically, and versioned JSON documents."""

import csv
import io
import json
import os
import re
import secrets
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from delaypower.common import limits, locks
from delaypower.common.errors import InputError

PathLike = str | os.PathLike[str]
SNIFF_BYTES = 65_536

# A table of numbers has too few words to rank these by, so the first that fits is taken.
_NARROW = ["ascii", "utf_8", "cp1252", "latin_1"]
_WIDE = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
_MOST_NOISE = 2.5  # the library's default is for prose, and takes signs and points for noise
_WHOLE_CHARACTERS = re.compile(rb"(?:....)*...[\0-\x7f]|", re.DOTALL)


def check_file(path: Path, max_bytes: int) -> None:
    if not path.is_file():
        raise InputError(f"{path}: {'is not a file' if path.exists() else 'no such file'}")
    limits.refuse_above(max_bytes, path.stat().st_size, f"{path}: the size in bytes")


def text_encoding(file: BinaryIO) -> str:
    from charset_normalizer import from_bytes

    head = file.read(SNIFF_BYTES)
    if file.read(1):
        head = _WHOLE_CHARACTERS.findall(head)[0]
    fits = from_bytes(head, threshold=_MOST_NOISE, cp_isolation=_NARROW + _WIDE, preemptive_behaviour=False)
    if not fits:
        raise InputError("is a binary file, not a text file; unpack it, or export it as text")
    encoding = min((each.encoding for each in fits), key=lambda name: [*_NARROW, name].index(name))
    return "utf_8_sig" if encoding in ("ascii", "utf_8") else encoding  # the mark is no part of the text


def read_text(path: Path, max_bytes: int) -> str:
    check_file(path, max_bytes)
    with path.open("rb") as file, blaming(path):
        return path.read_text(text_encoding(file), errors="replace")


def read_toml(path: PathLike, kind: str) -> dict[str, Any]:
    text = read_text(Path(path), limits.LINK_BYTES)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        cause = "is truncated" if "end of document" in str(error) else f"is not a TOML {kind} file"
        raise InputError(f"{path}: {cause}: {error}") from None


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block has written it."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target}: is a folder; give a file name")
    locks.check_in_place(target)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{secrets.token_hex(4)}.part{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:  # or a power cut could leave the new name on an empty file
            os.fsync(written.fileno())
        scratch.replace(target)
        _sync_folder(target.parent)
    except OSError as error:
        locks.check_in_place(target)
        raise OSError(error.errno, error.strerror or str(error), str(target)) from None
    finally:
        scratch.unlink(missing_ok=True)


def _sync_folder(folder: Path) -> None:
    """Keeps renames in their order. Windows and some network drives cannot do it."""
    with suppress(OSError):
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_csv(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(
        text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows({key: _inert(value) for key, value in row.items()} for row in rows)
    write_text(path, text.getvalue())


def _inert(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def check_version(found: Any, newest: int) -> None:
    if isinstance(found, str):
        raise InputError(f"version: must be a number without quotes, not the text {found!r:.40}")
    if isinstance(found, bool) or not isinstance(found, int | float) or found < 1 or found % 1:
        raise InputError(f"version: must be a whole number from 1 to {newest}, not {found!r}")
    if found > newest:
        raise InputError(
            f"version: format {found} is newer than this release reads ({newest}); upgrade delaypower"
        )


@contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    """Put the file's name before any complaint about its content."""
    try:
        yield
    except KeyError as error:
        raise InputError(f"{path}: is damaged: the key {error} is missing") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{path}: is damaged: {error}") from None


def write_document(path: PathLike, kind: str, version: int, body: dict[str, Any]) -> None:
    document = {"format": f"delaypower-{kind}", "version": version, **body}
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items()]
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def read_document(path: PathLike, kind: str, newest: int) -> dict[str, Any]:
    """A JSON document of ours, or an error that says if it is truncated, foreign or too new."""
    text = read_text(Path(path), limits.DOCUMENT_BYTES).strip()
    with blaming(path):
        try:
            document = json.loads(text)
        except (json.JSONDecodeError, RecursionError) as error:
            if not text or text.startswith("{"):
                raise InputError(f"is truncated or damaged: {error if text else 'it is empty'}") from None
            raise InputError(f"is not a delaypower {kind} file: it is not JSON") from None
        found = document.get("format") if isinstance(document, dict) else None
        if found != f"delaypower-{kind}":
            raise InputError(f"is not a delaypower {kind} file: its format is {found or 'not stated'}")
        check_version(document.get("version"), newest)
    return document
