"""Arrival laws for a link's `arrivals`: the probabilities of 0, 1, 2, … packets in a slot."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import ConfigDict, Field, TypeAdapter, model_validator

from delaypower.common import limits
from delaypower.common.checks import Number, Spec, check_probabilities, number, whole
from delaypower.common.errors import InputError
from delaypower.envs.channels.markov_chain import check_transitions

POISSON_TAIL = 1e-9


Law = Annotated[tuple[Number, ...], Field(max_length=limits.BURST + 1)]


class Phases(Spec):
    """A Markov chain of arrival laws."""

    phases: tuple[Law, ...] = Field(min_length=1, max_length=limits.PHASES)
    transitions: tuple[tuple[Number, ...], ...]

    @model_validator(mode="after")
    def _check_chain(self) -> Self:
        count = len(self.phases)
        for phase, law in enumerate(self.phases):
            try:
                check_probabilities(law)
            except InputError as error:
                raise InputError(f"phases[{phase}]: {error}") from None
        if len(self.transitions) != count or any(len(row) != count for row in self.transitions):
            raise InputError(f"transitions: {count} phases need {count} rows of {count} entries")
        check_transitions(self.transitions, "phase")
        return self

    @property
    def largest(self) -> int:
        """The largest arrival with positive probability."""
        return max(count for law in self.phases for count, prob in enumerate(law) if prob > 0)

    def table(self) -> np.ndarray:
        """`[phase, packets]`"""
        size = self.largest + 1
        return np.array([np.pad(law, (0, size))[:size] / sum(law) for law in self.phases])


def as_arrivals(value: Any) -> tuple[float, ...] | Phases:
    """One law, or several phases."""
    if isinstance(value, Mapping):
        value = Phases(**{str(key): item for key, item in value.items()})
    if isinstance(value, Phases):
        laws = value.phases
    else:
        laws = (_LAW.validate_python(value),)
        check_probabilities(laws[0])
    if not any(any(law[1:]) for law in laws):
        raise InputError("no packet ever arrives; give some probability to 1 or more packets")
    return laws[0] if len(laws) == 1 else value


_LAW: TypeAdapter[tuple[float, ...]] = TypeAdapter(Law, config=ConfigDict(allow_inf_nan=False))


def bernoulli_arrivals(probability: float, packets: int = 1) -> list[float]:
    """`packets` packets with this probability, and otherwise none."""
    probability = number("probability", probability, strict=True)
    if probability > 1:
        raise InputError(f"probability: must be at most 1, not {probability:g}")
    return [
        1 - probability,
        *[0.0] * (whole("packets", packets, least=1, most=limits.BURST) - 1),
        probability,
    ]


def poisson_arrivals(mean: float, most: int | None = None) -> list[float]:
    """Poisson arrivals in which any burst above `most` counts as `most`, which lowers the mean.

    By default that happens in fewer than one slot in a billion.
    """
    from scipy.stats import poisson

    law = poisson(number("mean", mean, strict=True))
    if most is None:
        limits.refuse_above(limits.BURST, mean, "mean: the number of packets a slot")
        most = max(int(law.isf(POISSON_TAIL)), 1)
        limits.refuse_above(limits.BURST, most, "mean: the largest burst")
    most = whole("most", most, least=1, most=limits.BURST)
    return [*law.pmf(np.arange(most)).tolist(), float(law.sf(most - 1))]
