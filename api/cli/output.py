"""Reports, messages, and the figures of optima and scores that every command shows.

Text is never read as markup, since it may hold users' names.
"""

import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from delaypower.eval.formats import gaps, percent

HEADINGS = {name: name.capitalize() for name in ("power", "delay", "loss", "bler", "asleep", "lagrangian")}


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
            # JSON has no infinity and no NaN: both become null.
            strict = json.loads(json.dumps(self.facts, default=_plain), parse_constant=lambda _: None)
            print(json.dumps(strict, indent=1))


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def figures(result: Any, *more: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in (*HEADINGS, "lam", *more)}


def add_optimum(report: Report, best: Any, title: str) -> None:
    report.add(title, **figures(best, "lower_bound", "drop_penalty", "delays", "losses", "multipliers"))
    columns = _shown([best]) | {"lower_bound": "Lower bound"}
    report.table(list(columns.values()), [[f"{getattr(best, name):.10g}" for name in columns]], 0)


def add_scores(report: Report, best: Any, scores: Mapping[str, Any], interval: Any = None) -> None:
    """Below the optimum, if it is known. The facts and the 95% `interval` are the first score's."""
    score, scores = next(iter(scores.values())), {**({"optimal": best} if best else {}), **scores}
    columns, rows = _shown(scores.values()), []
    for name, each in scores.items():
        gap = gaps(each.gap, each.least_gap) if hasattr(each, "gap") else percent(0)
        label = name + " (sampled)" * (each is score and interval is not None)
        rows.append([label, *(f"{getattr(each, column):.6g}" for column in columns), gap])
    report.table(["", *columns.values(), "Gap"], rows)
    report.add(**figures(score, "gap", "least_gap", "delays", "losses"))
    report.add(sampled=bool(interval), gap_ci=interval, optimal=best and figures(best, "delays", "losses"))
    if interval:
        is_of_gap = score.bounded_gap is None or hasattr(score, "gap_ci")
        which = "bounded gap" if not is_of_gap else "gap" if score.least_gap == score.gap else "larger gap"
        report.add(f"The {which}'s 95% interval is {percent(interval[0])} to {percent(interval[1])}.")
    if score.bounded_gap is not None:
        report.add(
            f"Under the bound, its violation is {percent(score.violation)} "
            f"and its bounded gap {percent(score.bounded_gap)}.",
            violation=score.violation,
            bounded_gap=score.bounded_gap,
        )


def _shown(results: Collection[Any]) -> dict[str, str]:
    """Losses, failed blocks and sleep get a column only where there are any."""
    idle = {name for name in ("loss", "bler", "asleep") if not any(getattr(each, name) for each in results)}
    return {name: heading for name, heading in HEADINGS.items() if name not in idle}
