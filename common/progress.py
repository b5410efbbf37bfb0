"""Showing that long work is getting on: as a bar in a terminal, and elsewhere as lines, if asked for.

Short work shows nothing.
"""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

QUIET_SECONDS = 3.0
LINE_SECONDS = 10.0

Report = Callable[[float, str], None]  # the share done, and what is going on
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


@contextmanager
def asked_for() -> Iterator[None]:
    """Within it, progress is written to a stderr that is no terminal too, such as a job's log."""
    with ExitStack() as stack:
        stack.callback(_ASKED.reset, _ASKED.set(True))
        yield


@contextmanager
def reporting(quiet_seconds: float | None = None, asked: bool = False) -> Iterator[Report]:
    if (outer := _SOLVING.get()) is not None:
        yield outer
        return
    bar: Any = None
    last = None
    due = time.monotonic() + (QUIET_SECONDS if quiet_seconds is None else quiet_seconds)

    def report(share: float, text: str) -> None:
        nonlocal bar, due, last
        if (time.monotonic() < due and share < 1) or (share, text) == last:
            return
        last = share, text
        if bar is None and time.monotonic() >= due:
            bar = stack.enter_context(progress_bar())
            bar.add_task("", total=1)
        if bar is not None and bar.disable:
            if asked or _ASKED.get():
                print(f"{text} ({share:.0%})", file=sys.stderr, flush=True)
            due = time.monotonic() + LINE_SECONDS
        elif bar is not None:
            bar.update(bar.task_ids[0], completed=share, description=text)

    with ExitStack() as stack:
        yield report


@contextmanager
def showing_solvers(asked: bool = False) -> Iterator[None]:
    """Within it, all long work shares one display, the rounds of a link's solver included."""
    with ExitStack() as stack:
        stack.callback(_SOLVING.reset, _SOLVING.set(stack.enter_context(reporting(asked=asked))))
        yield


def solver_progress(share: float, text: str) -> None:
    if (report := _SOLVING.get()) is not None:
        report(share, text)


def share_of_digits(precision: float, wanted_error: float) -> float:
    """How far an iteration has got, short of done, when its error is one part in `precision`."""
    return min(max(math.log(precision) / -math.log(wanted_error), 0.0), 0.99)
