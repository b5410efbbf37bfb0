"""One cell of a log as a number, however a person or a spreadsheet wrote it."""

import re
import unicodedata
from datetime import UTC, datetime
from functools import lru_cache

from dateutil import parser

SHEET_ERROR = r"N/A|(?:DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC)!|NAME\?"  # each after a #
PLACEHOLDER = re.compile(
    rf"[-?*\u2013\u2014]*|#?n/?a|#({SHEET_ERROR})|nan|null|none|nil|[-+]?inf(inity)?", re.IGNORECASE
)
UNIT_SUFFIX = re.compile(r"(?<=\d)\s*(dbm?)$", re.IGNORECASE)
DECIMAL_COMMA = re.compile(r"[-+]?(\d{1,3}(\.\d{3})+|\d*),\d+(e[-+]?\d+)?", re.IGNORECASE)
GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
ACCOUNTING_MINUS = re.compile(r"^\(([\d.,]+)\)$|^([\d.,]+)-$")
CLOCK = re.compile(r"(\d\d?):(\d\d):(\d\d([.,]\d+)?)")
_COMPLEX = re.compile(r"\(?[-+]?[\d.][-+\d.eE ]*[ij]\)?")
_YEAR_FIRST = re.compile(r"(\d{4})[-./_](\d\d?)[-./_](\d\d?)[-_ T]+(\d\d?)[-.:_](\d\d)[-.:_](\d\d)")
_DAY_OR_MONTH_FIRST = re.compile(r"(?<!\d)\d\d?[-./]\d\d?[-./]\d")
_ZONE = re.compile(r"\b(?![AP]M|JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC|SAT)[A-Z]{2,4}T\b")
# Only differences between times count, so a zone matters only where summer time begins or ends.
_SUMMER_ZONE = re.compile(r"[A-Z]{1,2}DT|[CEMW]EST|BST")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-"} | dict.fromkeys("\xa0\u202f\ufeff\x1a'\"="))


def tidy(cell: str) -> str:
    """A power cut may leave zero bytes. Within a cell they stay, since they may part two readings."""
    return unicodedata.normalize("NFKC", cell.translate(_TYPOGRAPHY)).strip("\0").strip()


def snake_case(name: str) -> str:
    """So that the words of `sinrLinear`, `SINRdB` or `packetSize` can be told apart."""
    name = re.sub(r"dB(m?)(?![a-z])", r"_db\1", name)
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", name).casefold()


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


def as_complex(cell: str) -> complex | None:
    """As MATLAB or Python writes it, or a real number."""
    if not is_complex(cell):
        return as_number(cell)
    try:
        return complex(tidy(cell).replace(" ", "").replace("i", "j"))
    except ValueError:
        return None


def is_complex(cell: str) -> bool:
    return ("i" in cell or "j" in cell) and bool(_COMPLEX.fullmatch(tidy(cell)))


def as_label(cell: object) -> str:
    """One spelling for 1, 1.0 and true, and for a name in any case. Empty if there is none."""
    text = tidy(str(cell)).casefold()
    if text.isdecimal():  # a float would round a long identifier
        return text.lstrip("0") or "0"
    if (number := as_number(text)) is not None and number.is_integer() and abs(number) < 2**53:
        return str(int(number))
    if number is not None and "e" not in text:
        return repr(number)
    return "" if PLACEHOLDER.fullmatch(text) else {"true": "1", "false": "0"}.get(text, text)


def as_seconds(cell: str) -> float | None:
    """A number, a time of day, or a date and time whose year comes first or whose month is named."""
    text = cell if cell.isascii() and cell[:1].isdigit() and cell[-1].isdigit() else tidy(cell)
    if clock := CLOCK.fullmatch(text):
        return 3_600 * int(clock[1]) + _past_the_hour(clock)
    if ":" in text:
        try:
            return _timestamp(datetime.fromisoformat(text))
        except ValueError:
            pass
    text = _YEAR_FIRST.sub(r"\1-\2-\3 \4:\5:\6", text)
    if not (clock := CLOCK.search(text)):
        return as_number(text)
    hour = _hour(f"{text[: clock.end(1)]}:00:00{text[clock.end() :]}")
    return None if hour is None else hour + _past_the_hour(clock)


def _past_the_hour(clock: re.Match[str]) -> float:
    return 60 * int(clock[2]) + float(clock[3].replace(",", "."))


@lru_cache(maxsize=1_024)
def _hour(text: str) -> float | None:
    """dateutil is slow, so it is asked once for each hour of a log."""
    if _DAY_OR_MONTH_FIRST.search(text):
        return None
    zone = _ZONE.search(text)
    try:
        moment = parser.parse(
            _ZONE.sub("", text), default=datetime(2000, 1, 1), tzinfos=lambda _, offset: offset
        )
        return _timestamp(moment) - 3_600 * bool(zone and _SUMMER_ZONE.fullmatch(zone[0]))
    except (ValueError, OverflowError):
        return None


def _timestamp(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
