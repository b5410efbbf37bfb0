"""A log of any format as named columns, and finding the one that is meant."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from numbers import Integral
from typing import Any

from delaypower.common.errors import InputError
from delaypower.envs.recordings.field_values import PLACEHOLDER, tidy
from delaypower.envs.recordings.table_layout import Parser

SAMPLE_ROWS = 200
BLOCK_ROWS = 16_384
_UNIT_IN_NAME = re.compile(r"\s*[(\[].*[)\]]$")

Cells = Any  # a list of texts, or an array of numbers


class Table(ABC):
    """`parse` says what counts as a number, and `preferred` what is read if no column is named."""

    separator = ""
    rough_rows = 0  # for showing progress

    def __init__(self, names: list[str], parse: Parser) -> None:
        self.names, self.parse = names, parse
        self.preferred: list[int] = []

    @abstractmethod
    def cells(self, position: int) -> list[str]:
        """The column's first cells."""

    @abstractmethod
    def blocks(self, positions: list[int]) -> Iterator[list[Cells]]:
        """These columns side by side, some rows at a time."""

    def beside(self, position: int) -> list[int]:
        """The other columns that describe the same rows."""
        return [k for k in range(len(self.names)) if k != position]

    @cached_property
    def numeric(self) -> list[int]:
        return [k for k in range(len(self.names)) if self._may_hold_numbers(k)]

    def label(self, position: int) -> str | int:
        """What finds this column again."""
        name = self.names[position]
        return name if name and self._matches(name) == [position] else position

    def choose(self, column: str | int | None, likely: list[int], field: str = "column") -> int:
        """The position of `column`; without one, that of the only likely or the only numeric column."""
        if column is None:
            choices = self.preferred or likely or self.numeric
            if not choices:
                raise InputError("holds no column of numbers")
            if len(choices) > 1:
                raise InputError(
                    f"{field}: there are several; choose by name or position: {self._list(choices)}"
                )
            return choices[0]
        matches = self._matches(column) if isinstance(column, str) else []
        is_position = isinstance(column, Integral) or (isinstance(column, str) and column.strip().isdecimal())
        if (
            not matches
            and is_position
            and not isinstance(column, bool)
            and 0 <= int(column) < len(self.names)
        ):
            return int(column)
        if len(matches) != 1:
            cause = "matches several; choose from" if matches else "is not in the file; its columns are"
            raise InputError(
                f"{field}: {column!r} {cause}: {self._list(matches or list(range(len(self.names))))}"
            )
        self._check_names()
        return matches[0]

    def _check_names(self) -> None:  # noqa: B027
        """Refuse if the names may stand over the wrong columns."""

    def _may_hold_numbers(self, position: int) -> bool:
        """A named column that is blank at first may fill later."""
        cells = self.cells(position)
        is_blank = all(PLACEHOLDER.fullmatch(tidy(cell)) for cell in cells)
        return bool(self.names[position]) if is_blank else any(self.parse(cell) is not None for cell in cells)

    def _matches(self, column: str) -> list[int]:
        wanted = _plain(column)
        exact = [k for k, name in enumerate(self.names) if name and _plain(name) == wanted]
        return exact or [
            k for k, name in enumerate(self.names) if name and _plain(_UNIT_IN_NAME.sub("", name)) == wanted
        ]

    def _list(self, positions: list[int]) -> str:
        return ", ".join(f"{k} {self.names[k]!r:.40}" if self.names[k] else str(k) for k in positions[:60])


def _plain(name: str) -> str:
    return "".join(tidy(name).casefold().split())
