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
            if (
                isinstance(value, range) and value[limits.RANGE_ENTRIES :]
            ):  # it takes no memory until it is read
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


def check_probabilities(probs: Sequence[float]) -> None:
    if min(probs, default=0) < 0:
        raise InputError(f"probabilities must not be negative, but one is {min(probs):g}")
    if abs(math.fsum(probs) - 1) > 1e-9:
        raise InputError(f"probabilities must sum to 1, but these sum to {math.fsum(probs):.12g}")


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


def objective(
    lam: Any = None, max_delay: Any = None, max_power: Any = None, max_loss: Any = None
) -> tuple[str, float]:
    """The name and value of the one objective given; the default multiplier if there is none."""
    candidates = {"lam": lam, "max_delay": max_delay, "max_power": max_power, "max_loss": max_loss}
    given = {name: value for name, value in candidates.items() if value is not None}
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)}: give one objective only")
    name, value = next(iter(given.items()), ("lam", DEFAULT_LAM))
    if name == "max_loss" and number(name, value) > 1:
        raise InputError(f"max_loss: is a share of the packets, so at most 1, not {value:g}")
    return name, number(name, value)


def objective_for(
    users: int, lam: Any = None, max_delay: Any = None, max_power: Any = None, max_loss: Any = None
) -> tuple[str, Any]:
    """As `objective`, with a bound on the delay or the loss as a tuple that has one for each user."""
    bounds = {"max_delay": max_delay, "max_loss": max_loss}
    lists = {
        name: list(each) for name, each in bounds.items() if isinstance(each, list | tuple) or np.ndim(each)
    }
    for name, given in lists.items():
        if len(given) not in (1, users):
            each = f", or one for each of the {users} users" * (users > 1)
            raise InputError(f"{name}: give one number{each}, not {len(given)}")
    name, value = objective(
        lam, max_power=max_power, **bounds | {name: given[0] for name, given in lists.items()}
    )
    if name not in bounds:
        return name, value
    values = tuple(objective(**{name: number(name, each)})[1] for each in lists.get(name, [value]))
    return name, values * (users // len(values))


def bound_text(max_delay: Any, max_loss: Any) -> str:
    """Such as "max_delay=2" or "max_loss=0.001,0.01"; empty without a bound."""
    name, given = ("max_loss", max_loss) if max_delay is None else ("max_delay", max_delay)
    return "" if given is None else f"{name}={','.join(f'{each:.15g}' for each in np.ravel(given))}"
