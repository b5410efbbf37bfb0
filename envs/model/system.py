"""A system is a link or a cell. Both have `users` and `weights`, since a link is its own only user."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from delaypower.common import files
from delaypower.common.errors import InputError
from delaypower.envs import scenarios
from delaypower.envs.model.cell import Cell
from delaypower.envs.model.link import Link, LinkLike, as_link
from delaypower.envs.model.refusals import not_for_a_link

DEFAULT_CELL = "cell-2"
System = Link | Cell
SystemLike = LinkLike | Cell


def as_system(link: SystemLike) -> System:
    """A link or a cell, whichever was given."""
    if isinstance(link, str | os.PathLike):
        path, fields = scenarios.read(link)
        with files.blaming(path):
            return Cell.from_dict(fields) if "users" in fields else Link.from_file(fields)
    if isinstance(link, Mapping):
        return (Cell if "users" in link else Link).from_dict(link)
    return link if isinstance(link, System) else as_link(link)


def system_from_dict(fields: Mapping[str, Any]) -> System:
    """As a policy, run or benchmark stored it. A name in such a file is never opened as a path."""
    if not isinstance(fields, Mapping) or "users" not in fields:
        return Link.from_dict(fields)
    if isinstance(fields["users"], list) and not all(isinstance(each, Mapping) for each in fields["users"]):
        raise InputError("users: a stored cell must hold each user's keys, not a name or a path")
    return Cell.from_dict(fields)


def as_cell(cell: SystemLike) -> Cell:
    found = as_system(DEFAULT_CELL if cell is None else cell)
    if not isinstance(found, Cell):
        raise not_for_a_link()
    return found


def with_penalties(system: System, penalties: Iterable[float]) -> System:
    """With these drop penalties, one for each user."""
    own = zip(system.users, penalties, strict=True)
    return system.with_users([user.replace(drop_penalty=penalty) for user, penalty in own])
