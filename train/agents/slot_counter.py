"""Counting an agent's slots and their regret, and noting what it reads, in whichever process it plays."""

import mmap
import os
import secrets
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from delaypower.envs.model.dynamics import Slots
from delaypower.envs.model.system import System
from delaypower.eval.records.tracks import BLACK_BOX, TRACKS, track_of_key
from delaypower.eval.wrapped.layers import is_passive, wrappers_calling
from delaypower.train.agents.regret_meter import RegretMeter, empty_totals

WRAPPER = "wrapper "  # begins the name of a file that marks one


class SlotCounter:
    """Copies of it count together. Each process adds to a small file of its own, so none needs a lock."""

    scratch: ClassVar[str | None] = None  # where its folder goes, in a process that cannot tidy up itself

    def __init__(self, system: System, lam: float, bounded: bool) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="delaypower-slots-", dir=self.scratch))
        self._problem, self._home = (system, lam), os.getpid()
        self._process: int | None = None
        self._uncounted = np.append(empty_totals(system, bounded), 0)
        weakref.finalize(self, _remove, self._folder, self._home)

    def add(self, slots: int, played: Sequence[Any]) -> None:
        """`played` is as `RegretMeter.add` takes it."""
        if self._process != os.getpid():
            with (self._folder / secrets.token_hex(8)).open("w+b", buffering=0) as file:
                file.write(bytes(self._uncounted.nbytes))
                self._sums = memoryview(mmap.mmap(file.fileno(), self._uncounted.nbytes)).cast("d")
            self._process = os.getpid()
            self._meter = RegretMeter(*self._problem, np.asarray(self._sums)[:-1])
        self._sums[-1] += slots
        self._meter.add(played)

    def add_batch(self, played: Sequence[Slots]) -> None:
        # The agent gets two of the arrays in `info`, and might change them.
        held = [(*each[:2], each.action.copy(), *each[3:5], each.refused.copy()) for each in played]
        self.add(len(played[0].state), held)

    def settle(self) -> None:
        if self._process == os.getpid():
            self._meter.settle()

    @property
    def total(self) -> int:
        return round(self._totals()[-1])

    def metered(self) -> np.ndarray:
        """The sums of all processes' regret meters, laid out as in `empty_totals`."""
        self.settle()
        return self._totals()[:-1]

    def _totals(self) -> np.ndarray:
        """The meters' totals, then all the slots."""
        records = (path.read_bytes().ljust(self._uncounted.nbytes, b"\0") for path in self._folder.iterdir())
        return sum(map(np.frombuffer, records), -self._uncounted)

    def note_read(self, key: str) -> None:
        self._mark(track_of_key(key))

    def note_wrappers(self) -> None:
        """From within an environment. In a worker process, those round the pool are out of sight."""
        if os.getpid() != self._home:
            self._mark(f"{WRAPPER}worker processes")
        for layer in wrappers_calling():
            if not is_passive(layer):
                self._mark(f"{WRAPPER}{type(layer).__name__}")

    def _mark(self, name: str) -> None:
        with suppress(OSError):  # a stored policy may hold an environment long after its run
            (self._folder / name).touch()

    @property
    def wrappers(self) -> list[str]:
        """What has stood between the agent and its environments, and may have changed what it saw or did."""
        return sorted(path.name.removeprefix(WRAPPER) for path in self._folder.glob(f"{WRAPPER}*"))

    @property
    def track(self) -> str:
        return next((track for track in TRACKS[::-1] if (self._folder / track).exists()), BLACK_BOX)

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Slots played within it do not count, since scoring may play the agent's own environments."""
        self.settle()
        before = self._totals()
        try:
            yield
        finally:
            self.settle()
            self._uncounted += self._totals() - before

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        shared = "_folder", "_problem", "_home", "_uncounted"
        return {name: vars(self)[name] for name in shared} | {"_process": None}


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked worker inherits the duty, but not the right
        shutil.rmtree(folder, ignore_errors=True)
