"""Telling a picture that we drew from a user's own, which must not be replaced unasked."""

import re
import sys
from contextlib import suppress
from pathlib import Path

from delaypower.common import files
from delaypower.common.errors import InputError

MARK = "drawn by delaypower"
# In the file's own metadata: a paper or a poster that embeds our picture holds the mark too, elsewhere.
_MARKED = {
    ".png": r"\A.{0,1000}tEXtCreator\0%s",
    ".gif": r"\A.{0,1000}\x21\xfe.%s",
    ".svg": r"\A(<[?!][^>]*>\s*)*<svg[^>]*>\s*<metadata>.{0,1000}%s",
    ".pdf": r"/Creator\s\(%s\)[^>]*>>\s*endobj\s*xref[\s\dfn]*trailer[^%%]*%%%%EOF\s*\Z",
}
_RECORDS = {"run.json": "run", "benchmark.json": "benchmark"}


def check_replaceable(path: Path, force: bool) -> None:
    if path.is_dir():
        raise InputError(f"out: {path} is a folder; choose another name")
    if path.exists() and not (force or _is_in_our_folder(path) or _is_marked(path)):
        raise InputError(
            f"out: {path} exists, and is not marked as drawn by delaypower; choose another name, "
            "or add --force to replace it"
        )


def _is_marked(path: Path) -> bool:
    return bool(re.search((_MARKED[path.suffix.lower()] % MARK).encode(), path.read_bytes(), re.DOTALL))


def _is_in_our_folder(path: Path) -> bool:
    """Early releases marked nothing."""
    for name, kind in _RECORDS.items():
        with suppress(InputError):
            return bool(files.read_document(path.parent / name, kind, newest=sys.maxsize))
    return False
