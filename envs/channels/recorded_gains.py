"""A user's own sequence of gains, checked."""

from hashlib import sha256
from typing import Any

import numpy as np

from delaypower.common import limits
from delaypower.common.errors import InputError


def as_gains(name: str, gains: Any, *, allow_nan: bool = False) -> np.ndarray:
    """A recorded sequence as a plain array of valid linear gains. A complex h gives |h|²."""
    try:
        values = np.asarray(gains)
        if values.dtype.kind in "mM":
            raise TypeError
        if values.dtype.kind == "O" and hasattr(gains, "isna"):  # pandas' own missing value is no number
            values = np.where(gains.isna(), np.nan, values)
        if values.dtype.kind == "O":
            values = np.array(values.tolist())
        values = np.abs(values).astype(float) ** 2 if values.dtype.kind == "c" else values.astype(float)
        if np.ma.isMaskedArray(gains):
            values[np.ma.getmaskarray(gains)] = np.nan
    except (TypeError, ValueError):
        raise InputError(f"{name}: must be a sequence of linear gains, such as read_trace returns") from None
    if values.ndim != 1 or not values.size:
        raise InputError(f"{name}: must be a non-empty 1-D sequence of gains, not of shape {values.shape}")
    invalid = ~(
        (values >= limits.LEAST_GAIN) & (values <= limits.GREATEST_GAIN) | allow_nan & np.isnan(values)
    )
    if not allow_nan and np.isnan(values).any():
        raise InputError(f"{name}: gains must all be known, but one is nan; leave those rows out")
    if invalid.any():
        raise InputError(
            f"{name}: gains are linear, not decibels, and above 0, but one is {values[invalid][0]:g}"
        )
    return values


class RecordedGains:
    """As part of a link, which is the key of many caches, and so must hash quickly however long they are."""

    values: np.ndarray

    def __init__(self, gains: Any) -> None:
        try:
            self.values = gains.values if isinstance(gains, RecordedGains) else as_gains("gains", gains)
        except InputError as error:
            raise InputError(str(error).removeprefix("gains: ")) from None
        limits.refuse_above(limits.RECORDED_GAINS, len(self.values), "their number")
        self.values.flags.writeable = False
        self._digest = sha256(self.values.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RecordedGains) and self._digest == other._digest

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.values, dtype)

    def __repr__(self) -> str:
        return f"<{len(self):,} gains>"

    def coherence_time(self) -> float:
        """Of the decibels, in a loop."""
        levels = np.log(self.values)
        covariance = np.fft.irfft(np.abs(np.fft.rfft(levels - levels.mean())) ** 2, len(levels))
        return float(np.argmax(covariance <= covariance[0] / 2))
