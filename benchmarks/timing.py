"""Timing things side by side. Importing this turns the cache off, or a repeat would take no time."""

import os
import time
from collections.abc import Callable

os.environ["DELAYPOWER_CACHE"] = "off"


def fastest(*tasks: Callable[[], object], repeats: int = 7) -> list[float]:
    """Each task's least time in seconds. They take turns, so that a slow spell hits all alike."""
    times: list[list[float]] = [[] for _ in tasks]
    for _ in range(repeats):
        for task, taken in zip(tasks, times, strict=True):
            began = time.perf_counter()
            task()
            taken.append(time.perf_counter() - began)
    return [min(taken) for taken in times]
