"""Tables, JSON and messages. Text is never read as markup, since it may hold users' names."""

import json
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from delaypower.eval.formats import gap, percent

FIGURES = ("power", "delay", "loss", "lagrangian")


def say(text: str, *, stderr: bool = False) -> None:
    Console(stderr=stderr).print(Text(text), soft_wrap=True)


def complain(kind: str, message: str) -> None:
    Console(stderr=True).print(Text.assemble((f"{kind}: ", "bold"), message), soft_wrap=True)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for index, heading in enumerate(headings):
        table.add_column(Text(heading), justify="left" if index < text_columns else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    console = Console()
    if not console.is_terminal:
        console.width = 200  # a pipe has no edge to wrap at
    console.print("", table, "")


def print_scores(scores: Mapping[str, Any], at_most: bool = False) -> None:
    names = _shown(scores.values())
    rows = [
        [label, *(f"{getattr(score, name):.6g}" for name in names), gap(getattr(score, "gap", 0.0), at_most)]
        for label, score in scores.items()
    ]
    print_table(["", *map(_heading, names), "Gap"], rows)


def print_figures(best: Any, title: str) -> None:
    say(title)
    names = [*_shown([best]), "lower_bound"]
    print_table(
        list(map(_heading, names)), [[f"{getattr(best, name):.10g}" for name in names]], text_columns=0
    )


def _shown(results: Collection[Any]) -> list[str]:
    """Loss and BLER get a column only where packets are dropped or blocks fail."""
    names = ("power", "delay", "loss", "bler", "lagrangian")
    return [name for name in names if name not in names[2:4] or any(getattr(each, name) for each in results)]


def _heading(name: str) -> str:
    return "BLER" if name == "bler" else name.replace("_", " ").capitalize()


def judged(score: Any) -> tuple[str, ...]:
    """The names of what a bound adds."""
    return () if score.bounded_gap is None else ("violation", "bounded_gap")


def print_bounded_gap(score: Any) -> None:
    if score.bounded_gap is not None:
        say(
            f"Under the bound, its violation is {percent(score.violation)} "
            f"and its bounded gap {percent(score.bounded_gap)}."
        )


def figures(result: Any, *more: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in (*FIGURES, "bler", "lam", *more)}


def print_json(value: Any) -> None:
    print(json.dumps(_strict(value), indent=1, default=str))


def _strict(value: Any) -> Any:
    """JSON has no infinity and no NaN: both become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
