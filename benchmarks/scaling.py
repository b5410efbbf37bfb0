"""How time and memory grow with the buffer. Every measurement has a fresh process, so no cache helps."""

import resource
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

from timing import report

import delaypower as dp


def measure(call: str, buffer: int, max_rate: int, traced: bool) -> tuple[float, int, int]:
    """Seconds, peak bytes allocated during the call, and the process's peak bytes."""
    dp.solve()
    link = dp.Link(buffer=buffer, max_rate=max_rate)
    if traced:
        tracemalloc.start()
    began = time.perf_counter()
    if call == "solve":
        dp.solve(link)
    else:
        dp.evaluate(lambda seen: (seen[:, 0] * seen[:, 1] / 4).clip(0, max_rate).astype(int), link)
    seconds, resident = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, tracemalloc.get_traced_memory()[1], resident * (1 if sys.platform == "darwin" else 1_024)


if __name__ == "__main__":
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for call in ("solve", "evaluate"):
            for what, index, traced, unit, size in (
                ("time", 0, False, "s", 1),
                ("memory", 1, True, "MB", 1e6),
            ):
                small, large = (
                    min(
                        pool.submit(measure, call, buffer, 2, traced).result()[index]
                        for _ in range(1 if traced else 3)
                    )
                    / size
                    for buffer in (1_000, 10_000)
                )
                report(
                    f"{call}: {what} for ten times the buffer",
                    large / small,
                    f"{small:.3g} to {large:.3g} {unit}",
                    most=15,
                )
        seconds, _, resident = pool.submit(measure, "solve", 10_000, 16, False).result()
        report(
            "MB to solve a buffer of 10,000 with 16 rates",
            resident / 1e6,
            f"the whole process, in {seconds:.2g} s",
            most=500,
        )
