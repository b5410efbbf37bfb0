"""Telling the user something without stopping: a warning if something is left undone, otherwise a note.

Neither may stand in for a right answer. A result that may be wrong is refused.
"""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

LOGGER = logging.getLogger("delaypower")
_MUTED = ContextVar("muted", default=False)


def warn(message: str) -> None:
    """Attributed to the user's own line, since Python shows a warning once for each place."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("delaypower"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def note(message: str) -> None:
    """What was assumed or chosen on the user's behalf. Below this level, logging would hide it."""
    if not _MUTED.get():
        LOGGER.warning(message)


def notes_muted() -> AbstractContextManager[None]:
    """For calls that we make ourselves, whose choices are no news to the user."""
    return set_for_now(_MUTED, True)


@contextmanager
def set_for_now(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)
