"""Telling the user something without stopping: a warning if a result may be wrong, otherwise a note."""

import logging
import sys
import warnings

LOGGER = logging.getLogger("delaypower")


def warn(message: str) -> None:
    """Attributed to the user's own line, since Python shows a warning once for each place."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("delaypower"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def note(message: str) -> None:
    """What was assumed or chosen on the user's behalf. Below this level, logging would hide it."""
    LOGGER.warning(message)
