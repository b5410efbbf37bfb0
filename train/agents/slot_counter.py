"""Counting the slots that an agent plays, and noting what it reads, in whichever process it does so."""

import mmap
import os
import secrets
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from delaypower.eval.records.tracks import BLACK_BOX, TRACKS, track_of_key


class SlotCounter:
    """Copies of it count together. Each process adds to a small file of its own, so none needs a lock."""

    def __init__(self) -> None:
        self._folder, self._uncounted = Path(tempfile.mkdtemp(prefix="delaypower-slots-")), 0
        self._process: int | None = None
        weakref.finalize(self, _remove, self._folder, os.getpid())

    def add(self, slots: int) -> None:
        if self._process != os.getpid():
            with (self._folder / secrets.token_hex(8)).open("w+b", buffering=0) as file:
                file.write(bytes(8))
                self._count = memoryview(mmap.mmap(file.fileno(), 8)).cast("q")
            self._process = os.getpid()
        self._count[0] += slots

    @property
    def total(self) -> int:
        counts = (
            memoryview(path.read_bytes().ljust(8, b"\0")).cast("q")[0] for path in self._folder.iterdir()
        )
        return sum(counts) - self._uncounted

    def note_read(self, key: str) -> None:
        with suppress(OSError):  # a stored policy may hold an environment long after its run
            (self._folder / track_of_key(key)).touch()

    @property
    def track(self) -> str:
        return next((track for track in TRACKS[::-1] if (self._folder / track).exists()), BLACK_BOX)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Scoring may play the agent's own environments."""
        before = self.total
        try:
            yield
        finally:
            self._uncounted += self.total - before

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {"_folder": self._folder, "_uncounted": self._uncounted, "_process": None}


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked worker inherits the duty, but not the right
        shutil.rmtree(folder, ignore_errors=True)
