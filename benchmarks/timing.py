"""What the benchmarks share: timing things side by side, and printing ratios beside their targets."""

import time
from collections.abc import Callable


def fastest(*tasks: Callable[[], object], repeats: int = 7) -> list[float]:
    """Each task's least time in seconds. They take turns, so that a slow spell hits all alike."""
    times: list[list[float]] = [[] for _ in tasks]
    for _ in range(repeats):
        for task, taken in zip(tasks, times, strict=True):
            began = time.perf_counter()
            task()
            taken.append(time.perf_counter() - began)
    return [min(taken) for taken in times]


def report(what: str, value: float, detail: str, *, least: float = 0, most: float = float("inf")) -> None:
    target = f"at least {least:g}" if least else f"at most {most:g}"
    verdict = "met" if least <= value <= most else "MISSED"
    print(f"{what}: {value:,.4g} ({target}: {verdict}); {detail}", flush=True)
