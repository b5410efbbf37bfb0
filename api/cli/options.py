"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

from delaypower.common.errors import InputError

LinkOption = Annotated[
    str | None,
    Option("--link", help="A link or a cell, as a scenario name or a TOML file. The default is paper."),
]
Lam = Annotated[
    float | None, Option("--lam", help="The price of a packet waiting a slot. The default is 0.05.")
]
MaxDelay = Annotated[
    float | None, Option("--max-delay", help="In place of --lam: a bound on the mean delay, in slots.")
]
MaxPower = Annotated[
    float | None, Option("--max-power", help="In place of --lam: a bound on the mean power.")
]
MaxLoss = Annotated[
    float | None, Option("--max-loss", help="In place of --lam: a bound on the share of packets lost.")
]
Json = Annotated[bool, Option("--json", help="Print JSON in place of tables.")]
Settings = Annotated[
    Path | None, Option("--settings", help="A TOML file of changes to the learners' settings.")
]
Force = Annotated[bool, Option("--force", help="Replace the file if it exists.")]

_LOG = "Reading the log"
Column = Annotated[str | None, Option("--column", help="A name, or a position from 0.", rich_help_panel=_LOG)]
Unit = Annotated[
    str | None, Option("--unit", help="db, dbm or linear, if the log does not say.", rich_help_panel=_LOG)
]
Missing = Annotated[
    list[str] | None,
    Option(
        "--missing",
        help='A value that means no reading; repeat for more. "" says there is none.',
        rich_help_panel=_LOG,
    ),
]
Separator = Annotated[
    str | None,
    Option("--separator", help='",", ";", "|", tab or space, if an error asks.', rich_help_panel=_LOG),
]


def numbers(name: str, texts: list[str]) -> list[float]:
    try:
        return [float(word) for word in _split(texts)]
    except ValueError:
        raise InputError(f"{name}: must be numbers, not {' '.join(texts)!r}") from None


def missing_codes(texts: list[str] | None) -> list[str] | None:
    return None if texts is None else _split(texts)


def _split(texts: list[str]) -> list[str]:
    """Repeated options, each of which may list several values."""
    return " ".join(texts).replace(",", " ").split()


def keep_existing(path: Path, force: bool) -> None:
    if path.exists() and not force:
        raise InputError(f"out: {path} already exists; choose another name, or add --force to replace it")
