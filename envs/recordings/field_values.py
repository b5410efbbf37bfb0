"""One cell of a log as a number, however a person or a spreadsheet wrote it."""

import re
import unicodedata
from datetime import UTC, datetime

PLACEHOLDER = re.compile(r"[-?*\u2013\u2014]*|#?n/?a|nan|null|none|nil|[-+]?inf(inity)?", re.IGNORECASE)
UNIT_SUFFIX = re.compile(r"(?<=\d)\s*(dbm?)$", re.IGNORECASE)
DECIMAL_COMMA = re.compile(r"[-+]?(\d{1,3}(\.\d{3})+|\d*),\d+(e[-+]?\d+)?", re.IGNORECASE)
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
ACCOUNTING_MINUS = re.compile(r"^\(([\d.,]+)\)$|^([\d.,]+)-$")
CLOCK = re.compile(r"(\d\d?):(\d\d):(\d\d([.,]\d+)?)")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-"} | dict.fromkeys("\xa0\u202f\ufeff\0\x1a'\"="))


def tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell.translate(_TYPOGRAPHY)).strip()


def as_number(cell: str) -> float | None:
    """A lone comma is a decimal mark. The caller checks that the rest of the column agrees."""
    text = ACCOUNTING_MINUS.sub(r"-\1\2", UNIT_SUFFIX.sub("", tidy(cell)))
    if DECIMAL_COMMA.fullmatch(text):
        text = text.replace(".", "").replace(",", ".")
    elif GROUPED.fullmatch(text):
        text = text.replace(",", "")
    try:
        return None if PLACEHOLDER.fullmatch(text) else float(text)
    except ValueError:
        return None


def as_seconds(cell: str) -> float | None:
    """A number, a time of day or an ISO 8601 date and time."""
    text = tidy(cell)
    if ":" not in text:
        return as_number(text)
    if clock := CLOCK.fullmatch(text):
        return 3_600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
