"""How time and memory grow with the states. Every measurement has a fresh process, so no cache helps."""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import timing  # noqa: F401

import delaypower as dp


def measure(call: str, link: dict) -> tuple[float, float]:
    """Seconds, and the whole process's peak in MB."""
    dp.solve({"deadline": 2, "channel": dp.Link.load("urllc").channel})
    began = time.perf_counter()
    if call == "solve":
        dp.solve(link)
    else:
        dp.evaluate(lambda seen: (seen[:, 0] * seen[:, 1] / 4).clip(0, 2).astype(int), link)
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1_024)
    return time.perf_counter() - began, resident / 1e6


def urllc(deadline: int) -> dict:
    return dp.Link.load("urllc").replace(deadline=deadline, buffer=2 * deadline).to_dict()


def radio(name: str, buffer: int) -> dict:
    return dp.Link.load(name).replace(buffer=buffer).to_dict()


STEPS = (
    ("solve", "buffer 1,000 to 10,000", 10, {"buffer": 1_000}, {"buffer": 10_000}),
    ("evaluate", "buffer 1,000 to 10,000", 10, {"buffer": 1_000}, {"buffer": 10_000}),
    ("solve", "`outdated`, buffer 120 to 1,200", 10, radio("outdated", 120), radio("outdated", 1_200)),
    ("solve", "`nr`, buffer 240 to 2,400", 10, radio("nr", 240), radio("nr", 2_400)),
    ("solve", "`urllc` with deadline 8 to 10", 9, urllc(8), urllc(10)),
    ("solve", "`urllc` with deadline 10 to 12", 9, urllc(10), urllc(12)),
)

if __name__ == "__main__":
    print("| Call | From, to | States | Time | Seconds | Peak MB |")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for call, what, growth, *links in STEPS:
            (short, _), (long, peak) = (
                min(pool.submit(measure, call, each).result() for _ in range(2)) for each in links
            )
            print(
                f"| `{call}` | {what} | {growth}x | {long / short:.3g}x | {short:.2g} to {long:.2g} | "
                f"{peak:.0f} |",
                flush=True,
            )
        xr, deadline_8 = (
            min(pool.submit(measure, "solve", each).result()[0] for _ in range(3))
            for each in (dp.Link.load("xr").to_dict(), urllc(8))
        )
        print(f"`xr` takes {xr:.2g} s, {xr / deadline_8:.2g} times as long as `urllc` with a deadline of 8")
        *radios, cell = (
            min(pool.submit(measure, "solve", each).result()[0] for _ in range(3))
            for each in ("outdated", "nr", "cell-4")
        )
        print(
            "`outdated` and `nr` take {:.2g} and {:.2g} times as long as `cell-4`".format(
                *(each / cell for each in radios)
            )
        )
