"""Showing that long work is getting on: as a bar in a terminal, and elsewhere as lines, if asked for.

Short work shows nothing.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from contextvars import ContextVar
from typing import Any

from delaypower.common.notices import set_for_now

QUIET_SECONDS = 3.0
LINE_SECONDS = 10.0

Report = Callable[[float | None, str], None]  # the share done, if it is known, and what is going on
_SOLVING: ContextVar[Report | None] = ContextVar("solving", default=None)
_ASKED = ContextVar("asked", default=False)


def progress_bar() -> Any:
    """On stderr. Without a terminal it is disabled, and callers print lines instead."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = (
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
    )
    return Progress(*columns, console=console, disable=not console.is_terminal, refresh_per_second=4)


def asked_for() -> AbstractContextManager[None]:
    """Within it, progress is written to a stderr that is no terminal too, such as a job's log."""
    return set_for_now(_ASKED, True)


@contextmanager
def reporting(quiet_seconds: float | None = None, asked: bool = False) -> Iterator[Report]:
    quiet_seconds = QUIET_SECONDS if quiet_seconds is None else quiet_seconds
    if (outer := _SOLVING.get()) is not None:
        yield outer
    elif sys.stderr is not None and sys.stderr.isatty():
        with closing(_Bar(quiet_seconds)) as bar:
            yield bar
    else:
        yield _Lines(quiet_seconds) if asked or _ASKED.get() else lambda share, text: None


class _Bar:
    """A timer starts it, since one step of the work may take a minute."""

    def __init__(self, quiet_seconds: float) -> None:
        self._bar: Any = None
        self._last: tuple[float | None, str] | None = None
        self._lock, self._is_due = threading.Lock(), False
        self._timer = threading.Timer(quiet_seconds, self._fall_due)
        self._timer.start()

    def __call__(self, share: float | None, text: str) -> None:
        self._last = share, text
        self._draw()

    def close(self) -> None:
        self._timer.cancel()
        self._timer.join()
        if self._bar is not None:
            self._bar.stop()

    def _fall_due(self) -> None:
        self._is_due = True
        self._draw()

    def _draw(self) -> None:
        with self._lock:
            if not self._is_due or self._last is None:
                return
            if self._bar is None:
                self._bar = progress_bar()
                self._bar.add_task("")
                self._bar.start()
            (task,), (share, text) = self._bar.tasks, self._last
            task.total = None if share is None else 1  # without a total, the bar pulses
            self._bar.update(task.id, completed=share, description=text)


class _Lines:
    def __init__(self, quiet_seconds: float) -> None:
        self._due, self._last = time.monotonic() + quiet_seconds, ""

    def __call__(self, share: float | None, text: str) -> None:
        line, ends = text if share is None else f"{text} ({share:.0%})", share == 1 and self._last
        if (ends or time.monotonic() >= self._due) and line != self._last:
            print(line, file=sys.stderr, flush=True)
            self._due, self._last = time.monotonic() + LINE_SECONDS, line


@contextmanager
def showing_solvers(asked: bool = False) -> Iterator[None]:
    """Within it, all long work shares one display, the rounds of a link's solver included."""
    with reporting(asked=asked) as report, set_for_now(_SOLVING, report):
        yield


def solver_progress(text: str) -> None:
    """How many steps an iteration will take is not known, so it shows no share."""
    if (report := _SOLVING.get()) is not None:
        report(None, text)
