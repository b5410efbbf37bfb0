"""One writer for a folder at a time. Where the system has `flock`, a kill leaves no lock behind."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from delaypower.common.errors import InputError

LOCK = ".lock"

_HELD: dict[Path, os.stat_result] = {}


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """Makes the folder if need be, and refuses at once if another writer has it."""
    from filelock import FileLock, Timeout

    folder.mkdir(parents=True, exist_ok=True)
    place = folder.absolute()
    lock = FileLock(place / LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"{folder}: another command is still writing there; wait for it to end. If you are sure that "
            f"none is, on any machine, delete {folder / LOCK}"
        ) from None
    _HELD[place] = place.stat()
    try:
        yield
        check_in_place(place / LOCK)
    finally:
        del _HELD[place]
        lock.release()


def check_in_place(path: Path) -> None:
    """Writing on after a held folder has moved would split its files between two places."""
    for folder in _HELD.keys() & set(path.absolute().parents):
        if not folder.is_dir() or not os.path.samestat(folder.stat(), _HELD[folder]):
            raise OSError(
                f"{folder} was moved or deleted while it was being written; what it held can be "
                "continued at its new place"
            )


def contents(folder: Path) -> list[Path]:
    """Without the lock and the scratch files that a kill leaves."""
    found = folder.iterdir() if folder.exists() else ()
    return [path for path in found if path.name != LOCK and not path.match(".????????.part*")]
