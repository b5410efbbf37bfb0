"""Arrival laws for a link's `arrivals`: the probabilities of 0, 1, 2, … packets in a slot."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, ConfigDict, Field, TypeAdapter, field_validator, model_validator

from delaypower.common import limits
from delaypower.common.checks import Number, Spec, Whole, check_probabilities, check_rows, number, whole
from delaypower.common.errors import InputError
from delaypower.envs.channels.markov_chain import check_transitions

POISSON_TAIL = 1e-9
WHOLE_PERIOD = 1e-9  # 0.3 / 0.1 is not quite 3


Law = Annotated[tuple[Number, ...], Field(max_length=limits.BURST + 1)]


class Traffic(Spec):
    """A Markov chain of phases, each with its own law of arrivals."""

    @property
    def laws(self) -> Sequence[Sequence[float]]:
        raise NotImplementedError

    def moves(self) -> np.ndarray:
        """`[phase, next phase]`"""
        raise NotImplementedError

    @property
    def first_phase(self) -> int | None:
        """The phase after a reset, or None if it is drawn from the stationary law."""
        return None

    @property
    def quiet_slots(self) -> int:
        """The slots between a reset and the first draw, where that is fixed."""
        return 0

    @property
    def largest(self) -> int:
        """The largest arrival with positive probability."""
        return max(count for law in set(self.laws) for count, prob in enumerate(law) if prob > 0)

    def table(self) -> np.ndarray:
        """`[phase, packets]`"""
        size = self.largest + 1
        rows = {law: np.pad(law, (0, size))[:size] / sum(law) for law in set(self.laws)}
        return np.array([rows[law] for law in self.laws])


class Phases(Traffic):
    """The chain written out."""

    phases: tuple[Law, ...] = Field(min_length=1, max_length=limits.PHASES)
    transitions: tuple[tuple[Number, ...], ...]

    @model_validator(mode="after")
    def _check_chain(self) -> Self:
        count = len(self.phases)
        check_rows("phases", self.phases)
        if len(self.transitions) != count or any(len(row) != count for row in self.transitions):
            raise InputError(f"transitions: {count} phases need {count} rows of {count} entries")
        check_transitions(self.transitions, "phase")
        return self

    @property
    def laws(self) -> Sequence[Sequence[float]]:
        return self.phases

    def moves(self) -> np.ndarray:
        return np.array(self.transitions)


class Periodic(Traffic):
    """One draw from `packets` every `period` slots. The phase is the slots since the last draw.

    With a fractional period, each gap is the next whole number down or up, independently.
    """

    period: Number = Field(ge=1, le=limits.PERIOD)
    packets: Annotated[Law, AfterValidator(check_probabilities)]
    offset: Whole | None = Field(None, ge=0)

    @field_validator("period")
    @classmethod
    def _round_off(cls, period: float) -> float:
        return float(round(period)) if abs(period - round(period)) <= WHOLE_PERIOD * period else period

    @field_validator("packets", mode="before")
    @classmethod
    def _allow_a_fixed_size(cls, packets: Any) -> Any:
        if not isinstance(packets, Real):
            return packets
        return [0.0] * whole("a fixed size", packets, least=1, most=limits.BURST) + [1.0]

    @model_validator(mode="after")
    def _check_offset(self) -> Self:
        if self.quiet_slots >= self.period:
            raise InputError(f"offset: must be less than the period ({self.period:g}), not {self.offset}")
        return self

    @property
    def laws(self) -> Sequence[Sequence[float]]:
        return (self.packets, *[(1.0,)] * (math.ceil(self.period) - 1))

    def moves(self) -> np.ndarray:
        moves = np.roll(np.eye(len(self.laws)), 1, axis=1)
        if longer := self.period % 1:
            moves[-2, [0, -1]] = 1 - longer, longer
        return moves

    @property
    def first_phase(self) -> int | None:
        return None if self.offset is None else -self.offset % len(self.laws)

    @property
    def quiet_slots(self) -> int:
        return self.offset or 0


def as_arrivals(value: Any) -> tuple[float, ...] | Traffic:
    """One law, several phases, or a period."""
    if isinstance(value, Mapping):
        kind = Periodic if value.keys() & Periodic.model_fields.keys() else Phases
        value = kind(**{str(key): item for key, item in value.items()})
    if isinstance(value, Traffic):
        laws = value.laws
    else:
        laws = (_LAW.validate_python(value),)
        check_probabilities(laws[0])
    if not any(any(law[1:]) for law in laws):
        raise InputError("no packet ever arrives; give some probability to 1 or more packets")
    return value if len(laws) > 1 or isinstance(value, Periodic) else tuple(laws[0])


_LAW: TypeAdapter[tuple[float, ...]] = TypeAdapter(Law, config=ConfigDict(allow_inf_nan=False))


def bernoulli_arrivals(probability: float, packets: int = 1) -> list[float]:
    """Arrivals that bring `packets` packets in a slot with this probability, and otherwise none.

    Example:
        >>> dp.Link(arrivals=dp.bernoulli_arrivals(0.25)).arrivals
        (0.75, 0.25)
    """
    probability = number("probability", probability, strict=True)
    if probability > 1:
        raise InputError(f"probability: must be at most 1, not {probability:g}")
    return [
        1 - probability,
        *[0.0] * (whole("packets", packets, least=1, most=limits.BURST) - 1),
        probability,
    ]


def poisson_arrivals(mean: float, most: int | None = None) -> list[float]:
    """Poisson arrivals with `mean` packets a slot, cut off at `most`.

    A larger burst counts as `most`, which lowers the mean. By default, `most` is so high that this happens in
    fewer than one slot in a billion.

    Example:
        >>> [round(chance, 2) for chance in dp.poisson_arrivals(0.5, most=2)]
        [0.61, 0.3, 0.09]
    """
    from scipy.stats import poisson

    law = poisson(number("mean", mean, strict=True))
    if most is None:
        limits.refuse_above(limits.BURST, mean, "mean: the number of packets a slot")
        most = max(int(law.isf(POISSON_TAIL)), 1)
        limits.refuse_above(limits.BURST, most, "mean: the largest burst")
    most = whole("most", most, least=1, most=limits.BURST)
    return [*law.pmf(np.arange(most)).tolist(), float(law.sf(most - 1))]


def periodic_arrivals(
    period: float, packets: int | Sequence[float] | np.ndarray, offset: int | None = None
) -> dict[str, Any]:
    """Arrivals that come in one burst every `period` slots, such as video frames.

    `periodic_arrivals(25, [0, 0.5, 0.5])` brings one or two packets every 25 slots.

    Args:
        period: From 1 to 1,024 slots. With 33.3, each interval is 33 or 34 slots, and their mean is 33.3.
        packets: The probabilities of 0, 1, 2, … packets in a burst, or one number for a fixed size.
        offset: The slots from a reset to the first burst. Without it, a reset falls anywhere in the period.

    Example:
        >>> video = dp.Link.load("xr").replace(arrivals=dp.periodic_arrivals(period=25, packets=6))
        >>> video.arrivals.period
        25.0
    """
    keys: dict[str, Any] = {"period": period, "packets": packets, "offset": offset}
    return Periodic(**keys).model_dump(mode="json", exclude_none=True)
