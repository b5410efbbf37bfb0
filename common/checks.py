"""Validation shared by links, channels, settings and plain arguments."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from delaypower.common import limits
from delaypower.common.errors import InputError

DEFAULT_LAM = 0.05


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise InputError(f"must be a number, not {value}")
    return value


Number = Annotated[float, BeforeValidator(_not_a_flag)]
Whole = Annotated[int, BeforeValidator(_not_a_flag)]


class Spec(BaseModel):
    """Frozen, validated settings whose errors read as one short line a field."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def __init__(self, /, **fields: Any) -> None:
        for key, value in fields.items():
            # A range takes no memory until it is read.
            if isinstance(value, range) and value[limits.RANGE_ENTRIES :]:
                raise InputError(
                    f"{key}: {value} has more than the limit of {limits.RANGE_ENTRIES:,} entries"
                )
        plain = {k: v.tolist() if isinstance(v, np.ndarray | np.generic) else v for k, v in fields.items()}
        try:
            super().__init__(**plain)
        except ValidationError as error:
            problems = [self._describe(problem) for problem in error.errors()[:5]]
            raise InputError("; ".join(problems)) from None

    @classmethod
    def _describe(cls, problem: Any) -> str:
        field = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in problem["loc"]).lstrip(".")
        if problem["type"] == "extra_forbidden":
            cause = f"unknown key; the keys are {', '.join(cls.model_fields)}"
        elif problem["type"] == "missing":
            cause = "is required"
        elif problem["type"] == "value_error":
            cause = str(problem["ctx"]["error"])
        else:
            rule = problem["msg"].replace("Input should", "must").replace("valid tuple", "list")
            cause = f"{rule}, not {problem['input']!r:.60}"
        return f"{field}: {cause}" if field else cause


def check_probabilities(probs: Sequence[float]) -> Sequence[float]:
    if min(probs, default=0) < 0:
        raise InputError(f"probabilities must not be negative, but one is {min(probs):g}")
    if abs(math.fsum(probs) - 1) > 1e-9:
        raise InputError(f"probabilities must sum to 1, but these sum to {math.fsum(probs):.12g}")
    return probs


def check_rows(name: str, rows: Sequence[Sequence[float]]) -> None:
    """Each row must be a probability distribution."""
    for index, row in enumerate(rows):
        try:
            check_probabilities(row)
        except InputError as error:
            raise InputError(f"{name}[{index}]: {error}") from None


def number(name: str, value: Any, *, least: float = 0.0, strict: bool = False) -> float:
    """`value` as a finite float of at least `least` (above it, if `strict`)."""
    is_real = isinstance(value, Real) and not isinstance(value, bool)
    if not is_real or not least <= float(value) <= limits.GREATEST_PRICE or (strict and value == least):
        rule = f"above {least:g}" if strict else f"of at least {least:g}"
        raise InputError(f"{name}: must be a finite number {rule} (at most 1e100), not {value!r}")
    return float(value)


def whole(name: str, value: Any, *, least: int = 0, most: int | None = None) -> int:
    """`value` as an int within its range. A float such as 1e6 counts."""
    is_whole = isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer()
    if not is_whole or value < least or (most is not None and value > most):
        rule = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{name}: must be a whole number {rule}, not {value!r}")
    return int(value)
