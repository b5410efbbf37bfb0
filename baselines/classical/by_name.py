"""`classical_scheduler`."""

from functools import lru_cache
from typing import Any

from delaypower.baselines.classical.cell_schedulers import FOR_CELLS
from delaypower.baselines.classical.link_schedulers import FOR_LINKS
from delaypower.common.checks import DEFAULT_LAM, number
from delaypower.common.errors import InputError
from delaypower.envs.model.cell import Cell, System, SystemLike, as_system

CLASSICAL = tuple(FOR_LINKS | FOR_CELLS)


def classical_names(system: System) -> list[str]:
    return list(FOR_CELLS if isinstance(system, Cell) else FOR_LINKS)


def classical_scheduler(name: str, link: SystemLike = None, *, lam: float = DEFAULT_LAM) -> Any:
    """The best scheduler of a classical kind, as a policy.

    For a link: "send-at-once", "channel-blind", "single-threshold" or "drift-plus-penalty". For a cell:
    "index", "drift-plus-penalty", "longest-queue-first", "best-channel-first" or "round-robin".
    """
    system = as_system(link)
    if name not in classical_names(system):
        kind = "a cell" if isinstance(system, Cell) else "one link"
        raise InputError(
            f"name: must be one of {', '.join(classical_names(system))} for {kind}, not {name!r}"
        )
    return _tuned(name, system, number("lam", lam))


@lru_cache(maxsize=64)
def _tuned(name: str, system: System, lam: float) -> Any:
    return FOR_CELLS[name](system, lam) if isinstance(system, Cell) else FOR_LINKS[name](system, lam)
