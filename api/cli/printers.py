"""The one place that chooses what the commands print for a link or a cell."""

from typing import Any


def printer_for(system: Any) -> Any:
    """A module with `add_solution`, `add_score` and `add_run`, which fill a `Report`."""
    from delaypower.cli import cells, links
    from delaypower.envs.model.link import Link

    return links if isinstance(system, Link) and not system.why_bracketed else cells
