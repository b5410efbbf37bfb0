"""The reader's one rule: if a log can be read in two ways that give different links, stop and ask.

The error names the choice, and lists each candidate as the option that settles it. A doubt is
something that only looks wrong: all of a log's doubts make one error, which `as_is` lifts.
"""

import shlex
from collections.abc import Sequence
from contextvars import ContextVar
from typing import NamedTuple

from delaypower.common.errors import InputError

MOST_LISTED = 60
_FLAGS_FOR_ARRIVALS = {
    "column": "time-column",
    "packets": "packets-column",
    "separator": "arrivals-separator",
    "sheet": "arrivals-sheet",
    "as-is": "arrivals-as-is",
}
READING_ARRIVALS: ContextVar[bool] = ContextVar("reading_arrivals", default=False)


class Candidate(NamedTuple):
    """An argument of the reader and its value. `meaning` says what it would read, if that is not plain."""

    field: str
    value: object
    meaning: str = ""

    def __str__(self) -> str:
        return option(self.field, self.value) + f" ({self.meaning})" * bool(self.meaning)


class Doubt(NamedTuple):
    field: str
    finding: str
    cure: Candidate | None = None


def ask(finding: str, candidates: Sequence[Candidate], field: str = "") -> InputError:
    listed = [*map(str, candidates[:MOST_LISTED]), *["…"] * (len(candidates) > MOST_LISTED)]
    field = field or candidates[0].field
    return InputError(f"{field}: {finding}. Give{' one of' * (len(listed) > 1)}: {' | '.join(listed)}")


def refuse_doubts(doubts: Sequence[Doubt]) -> None:
    """All at once, so that overruling one hides no other."""
    if doubts:
        findings = ". Also, ".join(dict.fromkeys(each.finding for each in doubts))
        cures = dict.fromkeys(each.cure for each in doubts if each.cure)
        raise ask(findings, [*cures, Candidate("as-is", True, "to read it all the same")], doubts[0].field)


def ask_orientation(name: str, rows: int, columns: int) -> InputError:
    return ask(
        f"{name} has {rows:,} row(s) and {columns:,} columns, and either could be its slots",
        [
            Candidate("transpose", True, f"{columns:,} slots"),
            Candidate("transpose", False, f"{rows:,} slots"),
        ],
    )


def option(field: str, value: object) -> str:
    """As it is typed in a shell."""
    flag = _FLAGS_FOR_ARRIVALS.get(field, field) if READING_ARRIVALS.get() else field
    if isinstance(value, bool):
        return f"--{'no-' * (not value)}{flag}"
    text = str(value)
    return f"--{flag}" + ("=" if text.startswith("-") else " ") + (shlex.quote(text) if text else '""')
