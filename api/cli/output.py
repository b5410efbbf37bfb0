"""Reports and messages. Text is never read as markup, since it may hold users' names."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def say(text: str, *, stderr: bool = False) -> None:
    Console(stderr=stderr).print(Text(text), soft_wrap=True)


def complain(kind: str, message: str) -> None:
    Console(stderr=True).print(Text.assemble((f"{kind}: ", "bold"), message), soft_wrap=True)


class Report:
    """What a command found. Its text is printed as it comes, or, with `json`, its facts at the `end`."""

    def __init__(self, json: bool = False) -> None:
        self.json = json
        self.facts: dict[str, Any] = {}

    def add(self, text: str = "", /, **facts: Any) -> None:
        self.facts |= facts
        if text and not self.json:
            say(text)

    def table(self, headings: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> None:
        """It is left out if it has no rows."""
        if self.json:
            return
        table, console = Table(box=box.SIMPLE_HEAD, show_edge=False), Console()
        for index, heading in enumerate(headings):
            table.add_column(
                Text(heading), justify="left" if index < text_columns else "right", overflow="fold"
            )
        for row in rows:
            table.add_row(*map(Text, row))
        if not console.is_terminal:
            console.width = 1_000  # a pipe has no edge to wrap at
        if table.rows:
            console.print("", table, "")

    def end(self, text: str = "", /, **facts: Any) -> None:
        self.add(text, **facts)
        if self.json:
            print(json.dumps(_strict(self.facts), indent=1, default=str))


def _strict(value: Any) -> Any:
    """JSON has no infinity and no NaN: both become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
