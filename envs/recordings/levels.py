"""From a column's values to linear gains: their unit, and values that are not what they seem."""

import re

import numpy as np

from delaypower.common import limits
from delaypower.common.errors import InputError
from delaypower.common.notices import warn
from delaypower.envs.recordings.choices import Candidate, ask, option
from delaypower.envs.recordings.field_values import UNIT_SUFFIX, tidy
from delaypower.envs.recordings.tables import Table

UNITS = ("db", "dbm", "linear")
NO_READING_CODES = [0, -1, 99, -99, 127, -127, -128, 254, 255, -200, -255, 999, -999, 9999, -9999]
NO_READING_CODES += [32767, -32768, 65535, 2147483647, -2147483648]
APART_DB = 20  # a code this far outside all other values is suspect
MOST_STRAYS, RARER = 2, 3
_NINES = re.compile(r"-?99+\.9+")
_UNIT = re.compile(r"(?i:(?<![a-z])(dbm|db|lin(?:ear)?)(?![a-z]))|(?<=[a-z])(Dbm|Db)$")
_LOSS = re.compile(
    r"(path|coupling|propagation|channel|link).?loss|attenuation|(^|\.)(pl|loss)(\b|_)", re.IGNORECASE
)
ZERO_RUN, ZERO_STEP_DB = 3, 3
SWEEP_STEPS = 8  # one way, for each step back to the start of another curve
FLAT_DB = 1e-3  # no instrument reports decibels that all lie below this
HIGHEST_SNR_DB = 60
RSRP_DBM, WIDEST_DB = (-156, -31), 130
_INDEX = re.compile(r"cqi|(?<![a-z])(mcs|asu|bars|index|idx)(?![a-z])", re.IGNORECASE)


def as_linear(values: np.ndarray, unit: str, name: str, codes: tuple[float, ...] | None) -> np.ndarray:
    """`codes` are the values given as missing; an empty tuple says that every value is real."""
    # Once a code is named, it must not also be blamed on the unit.
    real = values if codes == () else values[~np.isin(values, _question_codes(values, unit, codes))]
    if unit != "linear" and real.size:
        _question_decibels(real, unit)
    if unit != "linear" and codes != ():
        _question_zeros(values)
    if _INDEX.search(name):
        warn(f"unit: {name!r} looks like an index such as CQI, and not like decibels; convert it first")
    gains = _linear(values, unit)
    _question_sweep(values)
    if unit != "linear" and codes != () and real.size:
        _question_range(real, name)
    if _LOSS.search(name) and np.median(gains) > 1:
        warn(
            f"{name!r} is a loss, so gains are its inverse: {-10 * np.log10(gains).mean():.4g} dB on average"
        )
        return 1 / gains
    return gains


def _question_decibels(values: np.ndarray, unit: str) -> None:
    low, high = values.min(), values.max()
    if low < 0 or high <= 2 * low:
        return
    finding = f"unit: the values, from {low:g} to {high:g}, look linear and not like {unit}"
    if high < FLAT_DB:
        raise InputError(f"{finding}; give --unit linear")
    if (low > 0 and high < 1) or high > max(HIGHEST_SNR_DB, 5 * np.median(values)):
        warn(f"{finding}; if they are, give --unit linear")


def _question_sweep(values: np.ndarray) -> None:
    up, down = (np.diff(values) > 0).sum(), (np.diff(values) < 0).sum()
    if max(up, down) >= SWEEP_STEPS * max(min(up, down), 1):
        warn(
            f"column: the values only sweep {'upwards' if up > down else 'downwards'}, unlike a fading "
            "channel's; if this is a table of error rates against SNR, give it to delaypower.fit_bler"
        )


def _question_range(values: np.ndarray, name: str) -> None:
    low, high = (
        RSRP_DBM if "rsrp" in name.casefold() and np.median(values) < RSRP_DBM[1] else (-np.inf, np.inf)
    )
    strays = np.unique(values[(values < low) | (values > high)])
    if not strays.size and np.ptp(values) > WIDEST_DB:
        strays = np.array([values.min(), values.max()])
    if strays.size:
        listed = ",".join(f"{each:g}" for each in strays[:8])
        warn(
            f"missing: readings of {listed} lie beyond what a receiver reports, while the median is "
            f"{np.median(values):g}. They were kept; to skip them, give {option('missing', listed)}"
        )


def _question_zeros(values: np.ndarray) -> None:
    """A modem reports 0 until it is attached, which is too near real readings to pass for a code."""
    for end, ordered in (("start", values), ("end", values[::-1])):
        run = int((ordered != 0).argmax())
        if run >= ZERO_RUN and abs(ordered[run]) >= ZERO_STEP_DB:
            warn(
                f"missing: the {run:,} readings at the {end} are exactly 0, next to {ordered[run]:g}, as "
                "when a device is not attached. They were kept; to skip them, give --missing 0"
            )


def unit_of(asked: str | None, log: Table, position: int) -> str:
    name = log.names[position]
    suffix = UNIT_SUFFIX.search(tidy("".join([*filter(None, log.cells(position))][-1:])))
    found = _UNIT.search(name) or suffix
    stated = found and {"lin": "linear"}.get(found[0].strip().lower(), found[0].strip().lower())
    if asked is None and not stated:
        raise ask(
            f"the file does not state that of {log.label(position)!r}",
            [Candidate("unit", each) for each in UNITS],
        )
    unit = str(stated if asked is None else asked).strip().lower()
    if unit not in UNITS:
        raise InputError(f"unit: must be one of {', '.join(UNITS)}, not {asked!r}")
    if stated and (stated == "linear") != (unit == "linear"):
        warn(f"reading {name!r} as {unit}, although the file says {stated}")
    return unit


def _question_codes(values: np.ndarray, unit: str, given: tuple[float, ...] | None) -> np.ndarray:
    """The values that were warned of. A well-known code is an error, unless `missing` was given."""
    coded = np.isin(values, NO_READING_CODES)
    codes, others = np.unique(values[coded]), values[~coded]
    if unit == "linear":
        suspects = codes[codes > others.max(initial=0) * 10 ** (APART_DB / 10)] if others.size else codes[:0]
    elif others.size:
        suspects = codes[(codes > others.max() + APART_DB) | (codes < others.min() - APART_DB)]
    else:
        suspects = codes[(codes > 90) | ((codes >= -1) & (unit == "dbm"))]
    must_ask = given is None and suspects.size
    suspects = suspects if must_ask else np.union1d(suspects, _strays(values, unit))
    if not suspects.size:
        return suspects
    listed, rows = ", ".join(map(_spelled, suspects)), np.isin(values, suspects)
    near = f", while the others lie near {np.median(values[~rows]):g}" if not rows.all() else ""
    finding = f"{rows.sum():,} rows hold {listed}{near}; that looks like a code for no reading"
    skip = Candidate("missing", ",".join(map(_spelled, [*(given or ()), *suspects])), "to skip them")
    if must_ask:
        raise ask(finding, [skip, Candidate("missing", "", "to keep them")])
    warn(f"missing: {finding}, but they were kept. Give {skip}")
    return suspects


def _strays(values: np.ndarray, unit: str) -> np.ndarray:
    """Codes that no list knows: a few values far from all others, which repeat or are written in nines."""
    distinct, counts = np.unique(values, return_counts=True)
    levels = 10 * np.log10(np.maximum(distinct, limits.LEAST_GAIN)) if unit == "linear" else distinct
    cluster = np.cumsum(np.diff(levels, prepend=levels[0]) > APART_DB)
    apart = np.flatnonzero(cluster != np.bincount(cluster).argmax())
    is_rare = len(distinct) > RARER * len(apart)  # a channel of two or three states has no strays
    apart = apart[np.bincount(cluster)[cluster[apart]] <= MOST_STRAYS]
    return distinct[[k for k in apart if (is_rare and counts[k] > 1) or _NINES.fullmatch(f"{distinct[k]:g}")]]


def _spelled(value: float) -> str:
    """With every digit that `missing` needs to match it."""
    return repr(float(value)).removesuffix(".0")


def _linear(values: np.ndarray, unit: str) -> np.ndarray:
    with np.errstate(over="ignore"):
        gains = values if unit == "linear" else 10 ** (values / 10)
    invalid = (gains < limits.LEAST_GAIN) | (gains > limits.GREATEST_GAIN)
    if invalid.any():
        rule = "above 0 (1e-30 to 1e30)" if unit == "linear" else "within 300 dB of 0"
        raise InputError(
            f"unit: a gain in {unit} must be {rule}, but one is {values[invalid][0]:g}; "
            f"correct the unit, or give {option('missing', _spelled(values[invalid][0]))}"
        )
    return gains
