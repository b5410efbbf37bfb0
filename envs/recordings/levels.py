"""From a column's values to linear gains: their unit, and values that are not what they seem."""

import re
from collections.abc import Iterable

import numpy as np

from delaypower.common import limits
from delaypower.common.errors import InputError
from delaypower.common.notices import note
from delaypower.envs.recordings.choices import Candidate, ask
from delaypower.envs.recordings.field_values import UNIT_SUFFIX, snake_case, tidy
from delaypower.envs.recordings.tables import Table

UNITS = ("db", "dbm", "linear")
NO_READING_CODES = [0, -1, 99, -99, 127, -127, -128, 254, 255, -200, -255, 999, -999, 9999, -9999]
NO_READING_CODES += [32767, -32768, 65535, 2147483647, -2147483648]
APART_DB = 20  # a code this far outside all other values is suspect
LONE_DB = 40  # and so is any value this far out; 1 in 10,000 Rayleigh traces has such a fade
MOST_STRAYS, RARER = 2, 3
_NINES = re.compile(r"-?99+\.9+")
_UNIT = re.compile(r"(?:(?<![a-z])|(?<=nr)|(?<=rsrp|rsrq|rssi|gain))(dbm|db|lin(?:ear)?)(?![a-z])")
_LOSS = re.compile(
    r"(path|coupling|propagation|channel|link).?loss|attenuation|(^|\.)(pl|loss)(\b|_)", re.IGNORECASE
)
ZERO_RUN, ZERO_STEP_DB = 3, 3
SWEEP_STEPS = 8  # one way, for each step back to the start of another curve
FLAT_DB = 1e-3  # no instrument reports decibels that all lie below this
HIGHEST_SNR_DB = 60
RSRP_DBM, WIDEST_DB = (-156, -31), 130
RSRP_FLOORS = (-156, -140)  # what NR and LTE report for any weaker signal
_INDEX = re.compile(r"cqi|(?<![a-z])(mcs|asu|bars|index|idx)(?![a-z])")


def as_linear(
    values: np.ndarray, unit: str, log: Table, position: int, codes: tuple[float, ...] | None
) -> np.ndarray:
    """`codes` are the values given as missing; an empty tuple says that every value is real."""
    name, gains = log.names[position], _linear(values, unit, codes)
    is_rsrp = "rsrp" in name.casefold() and np.median(values) < RSRP_DBM[1]
    suspects = _suspects(values, unit, is_rsrp)
    real = values[~np.isin(values, suspects)]
    if suspects.size and codes != ():
        near = f", while the others lie near {np.median(real):g}" if real.size else ""
        finding = f"{len(values) - len(real):,} rows hold {', '.join(map(_spelled, suspects[:8]))}{near}"
        log.doubt("missing", f"{finding}; that looks like a code for no reading", _skip(codes, suspects[:8]))
    if unit != "linear" and real.size:
        # A plain code must not also be blamed on the unit, but a lone high value may be a linear one.
        plain = [each for each in suspects if each in NO_READING_CODES or _NINES.fullmatch(f"{each:g}")]
        _question_decibels(log, values[~np.isin(values, plain)], unit)
        if codes != ():
            _question_zeros(log, real, codes)
    if _INDEX.search(snake_case(name)):
        log.doubt("unit", f"{name!r} looks like an index such as CQI, which must be converted to decibels")
    _question_sweep(log, values)
    if _LOSS.search(name) and np.median(gains) > 1:
        note(
            f"{name!r} is a loss, so gains are its inverse: {-10 * np.log10(gains).mean():.4g} dB on average."
        )
        return 1 / gains
    return gains


def _question_decibels(log: Table, values: np.ndarray, unit: str) -> None:
    low, high = values.min(), values.max()
    if low < 0 or high <= 2 * low:
        return
    if high < (1 if low else FLAT_DB) or high > max(HIGHEST_SNR_DB, 5 * np.median(values)):
        finding = f"the values, from {low:g} to {high:g}, look linear and not like {unit}"
        log.doubt("unit", finding, Candidate("unit", "linear"))


def _question_sweep(log: Table, values: np.ndarray) -> None:
    up, down = (np.diff(values) > 0).sum(), (np.diff(values) < 0).sum()
    if max(up, down) >= SWEEP_STEPS * max(min(up, down), 1):
        log.doubt(
            "column",
            f"the values only sweep {'upwards' if up > down else 'downwards'}, unlike a fading channel's; "
            "a table of error rates against SNR is for delaypower.fit_bler",
        )


def _question_zeros(log: Table, values: np.ndarray, codes: tuple[float, ...] | None) -> None:
    """A modem reports 0 until it is attached, which is too near real readings to pass for a code."""
    for end, ordered in (("start", values), ("end", values[::-1])):
        run = int((ordered != 0).argmax())
        if run >= ZERO_RUN and abs(ordered[run]) >= ZERO_STEP_DB:
            finding = f"the {run:,} readings at the {end} are exactly 0, next to {ordered[run]:g}"
            log.doubt("missing", f"{finding}, as when a device is not attached", _skip(codes, [0]))


def unit_of(asked: str | None, log: Table, position: int) -> str:
    name = log.names[position]
    last = tidy("".join([*filter(None, log.cells(position))][-1:])).casefold()
    found = _UNIT.findall(snake_case(name)) or UNIT_SUFFIX.findall(last)
    units = ["linear" if each == "lin" else each for each in found]
    stated = units[0] if len({each == "linear" for each in units}) == 1 else None
    if asked is None and not stated:
        raise ask(
            f"the file does not state that of {log.label(position)!r}",
            [Candidate("unit", each) for each in UNITS],
        )
    unit = str(stated if asked is None else asked).strip().lower()
    if unit not in UNITS:
        raise InputError(f"unit: must be one of {', '.join(UNITS)}, not {asked!r}")
    if stated and (stated == "linear") != (unit == "linear"):
        log.doubt("unit", f"the file says that {name!r} is {stated}, not {unit}", Candidate("unit", stated))
    return unit


def _suspects(values: np.ndarray, unit: str, is_rsrp: bool) -> np.ndarray:
    """The values that look like codes for no reading."""
    coded = np.isin(values, NO_READING_CODES)
    codes, others = np.unique(values[coded]), values[~coded]
    if unit == "linear":
        known = codes[codes > others.max(initial=0) * 10 ** (APART_DB / 10)] if others.size else codes[:0]
    elif others.size:
        known = codes[(codes > others.max() + APART_DB) | (codes < others.min() - APART_DB)]
    else:
        known = codes[(codes > 90) | ((codes >= -1) & (unit == "dbm"))]
    rest = values[~np.isin(values, known)]
    suspects = np.union1d(known, _strays(rest, unit)) if rest.size else known
    if is_rsrp:
        beyond = values[(values < RSRP_DBM[0]) | (values > RSRP_DBM[1])]
        return np.union1d(np.setdiff1d(suspects, RSRP_FLOORS), beyond)
    if not suspects.size and unit != "linear" and np.ptp(values) > WIDEST_DB:
        return values[[np.abs(values - np.median(values)).argmax()]]
    return suspects


def _strays(values: np.ndarray, unit: str) -> np.ndarray:
    """Codes that no list knows: a few values apart, which repeat, are all nines or lie very far out."""
    distinct, counts = np.unique(values, return_counts=True)
    levels = 10 * np.log10(distinct) if unit == "linear" else distinct
    cluster = np.cumsum(np.diff(levels, prepend=levels[0]) > APART_DB)
    is_usual = cluster == np.bincount(cluster).argmax()
    outside = np.maximum(levels[is_usual][0] - levels, levels - levels[is_usual][-1])
    apart = np.flatnonzero(~is_usual)
    is_rare = len(distinct) > RARER * len(apart)  # a channel of two or three states has no strays
    apart = apart[np.bincount(cluster)[cluster[apart]] <= MOST_STRAYS]
    is_odd = (is_rare & (counts > 1)) | ((is_usual.sum() > 1) & (outside > LONE_DB))
    return distinct[[k for k in apart if is_odd[k] or _NINES.fullmatch(f"{distinct[k]:g}")]]


def _skip(given: tuple[float, ...] | None, more: Iterable[float]) -> Candidate:
    return Candidate("missing", ",".join(map(_spelled, [*(given or ()), *more])), "to skip them")


def _spelled(value: float) -> str:
    """With every digit that `missing` needs to match it."""
    return repr(float(value)).removesuffix(".0")


def _linear(values: np.ndarray, unit: str, codes: tuple[float, ...] | None) -> np.ndarray:
    with np.errstate(over="ignore"):
        gains = values if unit == "linear" else 10 ** (values / 10)
    invalid = (gains < limits.LEAST_GAIN) | (gains > limits.GREATEST_GAIN)
    if invalid.any():
        rule = "above 0 (1e-30 to 1e30)" if unit == "linear" else "within 300 dB of 0"
        raise InputError(
            f"unit: a gain in {unit} must be {rule}, but one is {values[invalid][0]:g}; "
            f"correct the unit, or give {_skip(codes, np.unique(values[invalid])[:8])}"
        )
    return gains
