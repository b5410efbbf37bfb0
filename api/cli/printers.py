"""The one place that chooses what the commands print for a link or a cell."""

from typing import Any


def printer_for(system: Any) -> Any:
    """A module with `print_solution`, `print_score` and `print_run`."""
    from delaypower.cli import cells, links
    from delaypower.envs.model.link import Link

    return links if isinstance(system, Link) else cells
