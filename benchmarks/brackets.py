"""The bracket: its width, its time against solving `crowd-32`, its memory, and its growth with the users.

python benchmarks/brackets.py [PART OF A CELL'S NAME]
"""

import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import timing  # noqa: F401

import delaypower as dp

SCENARIOS = ("cell-16", "crowd-16", "blocks-8", "blocks-64", "nr-cell", "mobile-8")


def like_blocks_8(change: Callable[[int, dp.Link], dict], copies: int = 1) -> Callable[[], dp.Cell]:
    users = [user.replace(**change(k, user)) for k, user in enumerate(dp.Cell.load("blocks-8").users)]
    return lambda: dp.Cell(users=users * copies, blocks=2 * copies)


FRAMES = {"period": 4, "packets": [0, 0.8, 0.2]}  # the same mean load
CELLS: dict[str, Callable[[], dp.Cell]] = {
    **{name: partial(dp.Cell.load, name) for name in SCENARIOS},
    "a deadline of 4 slots": like_blocks_8(lambda k, user: {"deadline": 4}),
    "a period of 4 slots": like_blocks_8(lambda k, user: {"arrivals": FRAMES | {"offset": k % 4}}),
    "Markov channels": like_blocks_8(
        lambda k, user: {"channel": dp.markov_rayleigh(0.03, 1, mean=user.channel.mean, spacing="db")}
    ),
    "ten times the users and blocks": like_blocks_8(lambda k, user: {}, 10),
}
CELLS["ten times `mobile-8`"] = lambda: dp.Cell(dp.Cell.load("mobile-8").users * 10, blocks=20)
BOUNDS = {"cell-2": [2.5, 4], "cell-4": 3, "blocks-8": 3, "mobile-8": 4, "vehicle": 3}  # on the delay


def measured(name: str | None) -> tuple[float, str]:
    """In a process of its own, for its peak of memory. Without a name, it solves `crowd-32`."""
    dp.solve("cell-2")
    cell, began = CELLS[name]() if name else None, time.process_time()
    found = dp.bracket(cell) if cell else dp.solve("crowd-32")
    seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    if cell is None:
        gap = dp.evaluate(dp.classical_scheduler("congestion-index", "crowd-32")).gap
        return seconds, f"`crowd-32` is solved in {seconds:.0f} s; `congestion-index` has a gap of {gap:.2%}"
    whittle = 1 - dp.lower_bound(cell) / found.upper
    return seconds, f"{found.lower:.5g} | {found.upper:.5g} | {found.width:.2%} | {whittle:.1%} | {peak:.0f}"


if __name__ == "__main__":
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        solving, line = pool.submit(measured, None).result()
        print(line, "| Cell | Lower | Upper | Width | Whittle's | MB | Time over crowd-32's |", sep="\n")
        for name in (each for each in CELLS if sys.argv[1:] == [] or sys.argv[1] in each):
            seconds, line = pool.submit(measured, name).result()
            print(f"| {name} | {line} | {seconds / solving:.2g} |", flush=True)
    for name in ("cell-2", "cell-4", "crowd-16"):
        print(f"{name}: a gap of {dp.evaluate(dp.classical_scheduler('congestion-index', name)).gap:.2%}")
    for name, limits in BOUNDS.items():
        began, found = time.process_time(), dp.bracket(name, max_delay=limits)
        ends = f"{found.lower:.4f} | {found.upper:.4f} | {found.width:.1%}"
        print(f"| `{name}` | {limits} | {ends} | {(time.process_time() - began) / solving:.2g} |", flush=True)
