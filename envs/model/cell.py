"""A cell: several links that share one transmitter, which serves a few of them in a slot."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, ClassVar

from pydantic import model_validator

from delaypower.common import files, limits
from delaypower.common.checks import number, whole
from delaypower.common.errors import InputError
from delaypower.envs import scenarios
from delaypower.envs.model.link import Link, LinkFile, as_link
from delaypower.envs.model.refusals import not_for_a_cell, not_for_a_link


class Cell(LinkFile):
    """Several users that share one transmitter. At most `blocks` of them are served in a slot.

    Each user is a link. Their gains and their traffic are independent.

    Args:
        users: Links, dicts, scenario names or TOML paths. Each needs `overflow="drop"`. A dict with
            `"count": 12` stands for twelve equal users.
        weights: How much each user's waiting counts: a packet costs `weight * lam` a slot. The default is 1.
            Give one for each entry of `users`, or one for each user.
        names: The users' names in tables and pictures. By default they are numbered.
        blocks: The resource blocks, 1 by default. A served user takes one, and sends as on its own link.

    Example:
        >>> dp.Cell(["nr", "nr", "bursty"], blocks=2)
        Cell(3 users, 2 blocks, weights=(1.0, 1.0, 1.0))
    """

    users: tuple[Link, ...]
    weights: tuple[float, ...]
    names: tuple[str, ...] = ()
    blocks: int = 1

    noun: ClassVar[str] = "a cell"

    def __init__(self, /, users: Any = None, **fields: Any) -> None:
        super().__init__(**fields | {"users": users})

    @model_validator(mode="before")
    @classmethod
    def _build(cls, fields: dict[str, Any]) -> dict[str, Any]:
        users, weights = fields.get("users"), fields.get("weights")
        if isinstance(users, str) or not isinstance(users, Sequence) or not users:
            raise InputError(f"users: must be a list of at least one link, not {users!r:.60}")
        limits.refuse_above(limits.USERS, len(users), "users: their number")
        links, counts = zip(*map(_counted_user, range(len(users)), users), strict=True)
        limits.refuse_above(limits.USERS, sum(counts), "users: their number")
        weights = [1.0] * len(users) if weights is None else weights
        if (
            isinstance(weights, str)
            or not isinstance(weights, Sequence)
            or len(weights) not in (len(users), sum(counts))
        ):
            tables = f", or one for each of the {len(users)} entries" * (len(users) < sum(counts))
            raise InputError(
                f"weights: needs one for each of the {sum(counts)} users{tables}, not {weights!r:.60}"
            )
        weights = [number(f"weights[{index}]", weight) for index, weight in enumerate(weights)]
        if (names := fields.get("names")) and (isinstance(names, str) or len(names) != sum(counts)):
            raise InputError(f"names: needs one for each of the {sum(counts)} users, not {names!r:.60}")
        entries = [entry for entry, count in enumerate(counts) for _ in range(count)]
        weights = [weights[entry] for entry in entries] if len(weights) == len(users) else weights
        blocks = whole("blocks", fields.get("blocks", 1), least=1, most=len(entries))
        return fields | {"users": [links[entry] for entry in entries], "weights": weights, "blocks": blocks}

    def __repr__(self) -> str:
        blocks = f"{self.blocks} blocks, " * (self.blocks > 1)
        return f"Cell({len(self.users)} users, {blocks}weights={self.weights})"

    def to_dict(self) -> dict[str, Any]:
        """Its keys as plain values, which every `link` argument takes."""
        named: dict[str, Any] = {"names": list(self.names)} if self.names else {}
        named |= {"blocks": self.blocks} if self.blocks > 1 else {}
        return named | {"weights": list(self.weights), "users": [user.to_dict() for user in self.users]}

    @classmethod
    def load(cls, source: files.PathLike) -> "Cell":
        """The cell of a scenario name or a TOML file."""
        path, fields = scenarios.read(source)
        if "users" not in fields:
            raise not_for_a_link()
        with files.blaming(path):
            return cls.from_dict(fields)

    def one_link(self, field: str = "link") -> Link:
        raise not_for_a_cell(field)

    @property
    def why_bracketed(self) -> str | None:
        """Why its users' fading leaves it with no exact solution, if so."""
        for index, user in enumerate(self.users):
            if user.channel.is_real:
                return (
                    f"users[{index}]: channel: a cell with {user.channel.kind} fading has no exact optimum "
                    "or score; use bracket(cell) and simulate(policy, cell)"
                )
        return None

    def name_of(self, user: int) -> str | None:
        """What its log called it, if anything."""
        if self.names:
            return self.names[user]
        # A user that was fitted alone has its name only in the rows that it chose.
        chosen = [dict(each.recording.where or {}) if each.recording else {} for each in self.users]
        own = [
            f"{key} {value}"
            for key, value in chosen[user].items()
            if any(each.get(key) != value for each in chosen)
        ]
        return ", ".join(own) or None

    def to_file(self) -> dict[str, Any]:
        runs = [(*kind, len(list(run))) for kind, run in groupby(zip(self.users, self.weights, strict=True))]
        users = [({"count": count} if count > 1 else {}) | user.to_dict() for user, _, count in runs]
        return super().to_file() | {"weights": [weight for _, weight, _ in runs], "users": users}

    def with_users(self, users: Sequence[Link]) -> "Cell":
        return self.replace(users=list(users))

    def replace(self, **changes: Any) -> "Cell":
        """A validated copy with some keys changed."""
        return Cell(**dict(self) | changes)


def _counted_user(index: int, given: Any) -> tuple[Link, int]:
    try:
        count = 1
        if isinstance(given, Mapping):
            count = whole("count", given.get("count", 1), least=1, most=limits.USERS)
            given = {key: value for key, value in given.items() if key != "count"}
        user = as_link(given)
    except InputError as error:
        raise InputError(f"users[{index}]: {error}") from None
    if user.overflow != "drop":
        raise InputError(f'users[{index}]: overflow: must be "drop", since a user may have to wait its turn')
    if user.sleep:
        raise InputError(f"users[{index}]: sleep: it is offered for one link, not for a user of a cell")
    return user, count
