"""A system is a link or a cell. Both have `users` and `weights`, since a link is its own only user."""

import os
from collections.abc import Mapping
from typing import Any

from delaypower.common import files
from delaypower.envs import scenarios
from delaypower.envs.model.cell import Cell
from delaypower.envs.model.link import Link, LinkLike, as_link
from delaypower.envs.model.refusals import not_for_a_link

System = Link | Cell
SystemLike = LinkLike | Cell


def as_system(link: SystemLike) -> System:
    """A link or a cell, whichever was given."""
    if isinstance(link, str | os.PathLike):
        path, fields = scenarios.read(link)
        with files.blaming(path):
            return Cell.from_dict(fields) if "users" in fields else Link.from_file(fields)
    if isinstance(link, Mapping):
        return system_from_dict(link)
    return link if isinstance(link, System) else as_link(link)


def system_from_dict(fields: Mapping[str, Any]) -> System:
    return (Cell if isinstance(fields, Mapping) and "users" in fields else Link).from_dict(fields)


def as_cell(cell: SystemLike) -> Cell:
    found = as_system(cell)
    if not isinstance(found, Cell):
        raise not_for_a_link()
    return found
