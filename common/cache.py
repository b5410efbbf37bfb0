"""The user's cache folder: results that were slow to find, as JSON. Losing any of it only costs time."""

import gzip
import hashlib
import json
import os
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from delaypower.common import files, limits
from delaypower.common.errors import InputError

VARIABLE, OFF = "DELAYPOWER_CACHE", "off"
ENTRY = "[0-9a-f]" * 64 + ".json.gz"  # the folder may be the user's choice, and hold other files


def folder() -> Path | None:
    """None if the cache is turned off."""
    chosen = os.environ.get(VARIABLE)
    if not chosen:
        return user_cache_path("delaypower", appauthor=False)
    return None if chosen.lower() == OFF else Path(chosen).expanduser()


def path_of(key: Any) -> Path | None:
    place = folder()
    return place and place / f"{hashlib.sha256(json.dumps(key).encode()).hexdigest()}.json.gz"


def read(path: Path) -> Any:
    """None if the entry is missing or damaged, which gzip's checksum tells."""
    with suppress(OSError, EOFError, zlib.error, ValueError, KeyError, TypeError):
        entry = json.loads(gzip.decompress(path.read_bytes()))[path.name]
        with suppress(OSError):
            os.utime(path)
        return entry
    return None


def write(path: Path, entry: Any) -> None:
    """Past the size limit, the entries that were used longest ago are removed."""
    with suppress(OSError, InputError):
        with files.replacing(path) as scratch:
            scratch.write_bytes(gzip.compress(json.dumps({path.name: entry}).encode(), compresslevel=1))
        trim(limits.CACHE_BYTES)


def sizes() -> dict[Path, int]:
    """Of the entries, in bytes, from the one that was used last."""
    found, place = {}, folder()
    for path in place.glob(ENTRY) if place else ():
        with suppress(FileNotFoundError):  # another process has removed it
            found[path] = path.stat()
    return {path: found[path].st_size for path in sorted(found, key=lambda path: -found[path].st_mtime_ns)}


def trim(room: int) -> None:
    for path, size in sizes().items():
        if size < room:
            room -= size
        else:
            path.unlink(missing_ok=True)
