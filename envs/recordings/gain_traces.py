"""Measured gains: which column of a log holds them, in what unit, and which values are no readings."""

import re
import warnings
from collections.abc import Iterable
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from delaypower.common import files, limits
from delaypower.common.errors import InputError
from delaypower.envs.model.link import Recording
from delaypower.envs.recordings.field_values import UNIT_SUFFIX, as_number, tidy
from delaypower.envs.recordings.log_reader import Log

UNITS = ("db", "dbm", "linear")
NO_READING_CODES = [0, -1, 99, -99, 127, -127, -128, 254, 255, -200, -255, 999, -999, 9999, -9999]
NO_READING_CODES += [32767, -32768, 65535, 2147483647, -2147483648]
APART_DB = 20  # a code this far outside all other values is suspect
_SIGNAL = re.compile(r"si?nr|snir|rsrp|rsrq|rssi?|rscp|gain|signal|(?<![a-z])dbm?(?![a-z])", re.IGNORECASE)
_UNIT = re.compile(r"(?i:(?<![a-z])(dbm|db|lin(?:ear)?)(?![a-z]))|(?<=[a-z])(Dbm|Db)$")


class Trace(np.ndarray):
    """Linear gains in the log's order.

    Attributes:
        used: The number of rows that gave a gain.
        skipped: The number of rows that did not.
        gaps: The positions of the gains that follow skipped rows. Arithmetic keeps them, slicing does not.
        recording: How the log was read.
    """

    skipped = 0
    gaps = np.zeros(0, dtype=np.intp)
    recording = Recording()

    @property
    def used(self) -> int:
        return self.size

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if array.shape != self.shape:
            return np.asarray(array)[()]
        result = array.view(Trace)
        result.__dict__.update(self.__dict__)
        return result


def read_trace(
    path: files.PathLike,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    missing: float | Iterable[float | str] | None = None,
    separator: str | None = None,
) -> Trace:
    """The linear gains in one column of a log, with the counts `.used` and `.skipped`.

    Args:
        column: A name (case and spaces are ignored) or a position from 0. Needed if several could be meant.
        unit: "db", "dbm" (read as milliwatts) or "linear". Needed unless the file states it.
        missing: Values that mean "no reading", in the file's unit. Without it a suspect value is an
            error; `[]` says that every value is real.
        separator: ",", ";", "|", "tab" or "space". Needed only if an error asks for it.
    """
    codes = _codes(missing)
    log = Log(Path(path), separator)
    with files.blaming(path):
        position = log.choose(column, [k for k in log.numeric if _SIGNAL.search(log.names[k])])
        unit = _unit(unit, log, position)
        values = log.read(position)
        kept = ~np.isnan(values) & ~np.isin(values, codes or ())
        if not kept.any():
            raise InputError(f"column: {log.label(position)!r} holds no readings")
        values = values[kept]
        if codes != ():
            _question_codes(values, unit, codes)
        trace = _linear(values, unit).view(Trace)
    trace.skipped = len(kept) - len(values)
    trace.gaps = np.flatnonzero(np.diff(np.flatnonzero(kept)) > 1) + 1
    trace.recording = Recording(column=log.label(position), unit=unit, missing=codes, separator=separator)
    return trace


def _codes(missing: Any) -> tuple[float, ...] | None:
    if missing is None:
        return None
    given = (
        [missing] if isinstance(missing, Real | str) or not isinstance(missing, Iterable) else list(missing)
    )
    if not all(isinstance(code, Real | str) for code in given):
        raise InputError(f"missing: must be a number or a list of numbers, not {missing!r:.60}")
    # Words and NaN are skipped anyway, and naming them says nothing about the numbers.
    codes = tuple(code for code in (as_number(str(each)) for each in given) if code is not None)
    return None if given and not codes else codes


def _unit(asked: str | None, log: Log, position: int) -> str:
    name, suffix = log.names[position], UNIT_SUFFIX.search(tidy("".join(log.cells(position)[-1:])))
    found = _UNIT.search(name) or suffix
    stated = found and {"lin": "linear"}.get(found[0].strip().lower(), found[0].strip().lower())
    if asked is None and not stated:
        raise InputError(
            f"unit: the file does not state that of {log.label(position)!r}; give db, dbm or linear"
        )
    unit = str(stated if asked is None else asked).strip().lower()
    if unit not in UNITS:
        raise InputError(f"unit: must be one of {', '.join(UNITS)}, not {asked!r}")
    if stated and (stated == "linear") != (unit == "linear"):
        warnings.warn(f"reading {name!r} as {unit}, although the file says {stated}", stacklevel=3)
    return unit


def _question_codes(values: np.ndarray, unit: str, given: tuple[float, ...] | None) -> None:
    coded = np.isin(values, NO_READING_CODES)
    codes, others = np.unique(values[coded]), values[~coded]
    if unit == "linear":
        suspects = codes[codes > others.max(initial=0) * 10 ** (APART_DB / 10)] if others.size else codes[:0]
    elif others.size:
        suspects = codes[(codes > others.max() + APART_DB) | (codes < others.min() - APART_DB)]
    else:
        suspects = codes[(codes > 90) | ((codes >= -1) & (unit == "dbm"))]
    if not suspects.size:
        return
    listed, rows = ", ".join(f"{code:.10g}" for code in suspects), np.isin(values, suspects)
    near = f", while the others lie near {np.median(values[~rows]):g}" if not rows.all() else ""
    finding = f"missing: {rows.sum():,} rows hold {listed}{near}; that looks like a code for no reading"
    if given is None:
        raise InputError(f"{finding}. Give it as missing to skip them, or an empty missing to keep them")
    warnings.warn(f"{finding}, but they were kept", stacklevel=3)


def _linear(values: np.ndarray, unit: str) -> np.ndarray:
    with np.errstate(over="ignore"):
        gains = values if unit == "linear" else 10 ** (values / 10)
    invalid = (gains < limits.LEAST_GAIN) | (gains > limits.GREATEST_GAIN)
    if invalid.any():
        rule = "above 0 (1e-30 to 1e30)" if unit == "linear" else "within 300 dB of 0"
        raise InputError(
            f"unit: a gain in {unit} must be {rule}, but one is {values[invalid][0]:g}; "
            "correct the unit, or give that value as missing"
        )
    return gains
