"""The channel kinds a link can name. Each validates its keys and builds its gain law."""

import math
from collections.abc import Mapping
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from delaypower.common import limits
from delaypower.common.checks import Number, Spec, check_probabilities
from delaypower.common.errors import InputError
from delaypower.envs.channels.band_process import Fading
from delaypower.envs.channels.gain_laws import AtomLaw, Law, UniformLaw
from delaypower.envs.channels.markov_chain import check_transitions
from delaypower.envs.channels.processes import BandProcess, Process

CUT_TAIL = 1e-12  # what a default cut leaves out at each end
CLOSEST_GAINS = 1e-6  # relative; float32 observations must tell any two apart


def _check_gain(gain: float) -> float:
    if not limits.LEAST_GAIN <= gain <= limits.GREATEST_GAIN:
        raise InputError(
            f"a gain is linear and must be above 0 ({limits.LEAST_GAIN:g} to {limits.GREATEST_GAIN:g}), "
            f"not {gain:g}"
        )
    return gain


Gain = Annotated[Number, AfterValidator(_check_gain)]
GainOrOff = Annotated[Number, AfterValidator(lambda gain: gain and _check_gain(gain))]


class Channel(Spec):
    kind: str

    def law(self) -> Law:
        raise NotImplementedError

    @property
    def lacks_a_cut(self) -> bool:
        """Whether its `low` or `high` was left to the default."""
        return False

    def fading(self) -> Fading:
        return Fading(self.law())

    def process(self, copies: int) -> Process:
        return BandProcess(fading_of(self), copies)

    def to_dict(self) -> dict[str, Any]:
        return self.model_dump(mode="json")


@lru_cache(maxsize=32)
def fading_of(channel: Channel) -> Fading:
    return channel.fading()


class Bounded(Channel):
    """A law with a density, conditioned on (low, high]."""

    low: Gain
    high: Gain

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.high <= self.low * (1 + CLOSEST_GAINS):
            raise InputError(f"high: must be above low ({self.low:g}), not {self.high:g}")
        return self

    def uncut(self, stats: Any) -> Any:
        """The frozen law before conditioning, built from the `scipy.stats` module."""
        raise NotImplementedError

    def law(self) -> Law:
        # Imported late: the uniform and discrete laws start without SciPy.
        from scipy import stats

        from delaypower.envs.channels.tabulated_law import DensityLaw

        return DensityLaw(self.uncut(stats), self.low, self.high)


class Uniform(Bounded):
    kind: Literal["uniform"] = "uniform"

    def law(self) -> Law:
        return UniformLaw(self.low, self.high)


class FadingLaw(Bounded):
    """A textbook law, which spans all gains. Without `low` or `high`, it is cut far out in that tail."""

    low: Gain = Field(default=math.nan)
    high: Gain = Field(default=math.nan)

    @model_validator(mode="after")
    def _cut_by_default(self) -> Self:
        if self.lacks_a_cut:
            from scipy import stats

            law = self.uncut(stats)
            for end, gain in (("low", law.ppf(CUT_TAIL)), ("high", law.isf(CUT_TAIL))):
                if end in self.model_fields_set:
                    continue
                if not limits.LEAST_GAIN <= gain <= limits.GREATEST_GAIN:
                    raise InputError(f"{end}: is required, since this law reaches beyond the gains that fit")
                object.__setattr__(self, end, float(f"{gain:.6g}"))
        return self._check_range()  # type: ignore[operator]

    @property
    def lacks_a_cut(self) -> bool:
        return not {"low", "high"} <= self.model_fields_set


class Rayleigh(FadingLaw):
    kind: Literal["rayleigh"] = "rayleigh"
    mean: Gain

    def uncut(self, stats: Any) -> Any:
        return stats.expon(scale=self.mean)


class Nakagami(FadingLaw):
    kind: Literal["nakagami"] = "nakagami"
    m: Number = Field(gt=0, le=1e6)
    mean: Gain

    def uncut(self, stats: Any) -> Any:
        return stats.gamma(self.m, scale=self.mean / self.m)


class Rician(FadingLaw):
    kind: Literal["rician"] = "rician"
    k: Number = Field(ge=0, le=1e6)
    mean: Gain

    def uncut(self, stats: Any) -> Any:
        return stats.ncx2(2, 2 * self.k, scale=self.mean / (2 * (self.k + 1)))


class Lognormal(FadingLaw):
    kind: Literal["lognormal"] = "lognormal"
    mean_db: Number = Field(ge=-300, le=300)
    sigma_db: Number = Field(gt=0, le=300)

    def uncut(self, stats: Any) -> Any:
        return stats.lognorm(self.sigma_db * math.log(10) / 10, scale=10 ** (self.mean_db / 10))


class Scipy(Bounded):
    """A frozen continuous law. Those that ship with SciPy are stored by name and parameters."""

    kind: Literal["scipy"] = "scipy"
    distribution: Any

    @field_validator("distribution")
    @classmethod
    def _freeze(cls, value: Any) -> Any:
        from scipy import stats

        if isinstance(value, Mapping):
            parameters = dict(value)
            family = getattr(stats, str(parameters.pop("name", "")), None)
            if not isinstance(family, stats.rv_continuous):
                raise InputError(
                    f"name: must name a continuous law in scipy.stats, not {value.get('name')!r}"
                )
            try:
                return family(**{key: float(number) for key, number in parameters.items()})
            except TypeError:
                raise InputError(f"{family.name} takes {', '.join(_parameter_names(family))}") from None
        if isinstance(value, stats.rv_continuous) and not value.shapes:
            value = value.freeze()
        if not isinstance(getattr(value, "dist", None), stats.rv_continuous):
            raise InputError(f"must be a frozen continuous scipy.stats law, not {value!r:.60}")
        return value

    def uncut(self, stats: Any) -> Any:
        return self.distribution

    def to_dict(self) -> dict[str, Any]:
        from scipy import stats

        frozen, family = self.distribution, self.distribution.dist
        shipped: Any = getattr(stats, family.name, None)
        if type(shipped) is not type(family):
            raise InputError("channel: only laws that ship with scipy.stats can be saved, not your own class")
        parameters = dict(zip(_parameter_names(family), frozen.args, strict=False)) | frozen.kwds
        stored = {"name": family.name} | {key: float(number) for key, number in parameters.items()}
        return {"kind": self.kind, "low": self.low, "high": self.high, "distribution": stored}


def _parameter_names(family: Any) -> list[str]:
    return [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]


class Discrete(Channel):
    kind: Literal["discrete"] = "discrete"
    gains: tuple[GainOrOff, ...] = Field(max_length=limits.ATOMS)
    probs: Annotated[tuple[Number, ...], Field(max_length=limits.ATOMS), AfterValidator(check_probabilities)]

    @model_validator(mode="after")
    def _check_gains(self) -> Self:
        if len(self.gains) != len(self.probs):
            raise InputError(f"probs: needs one entry a gain ({len(self.gains)}), not {len(self.probs)}")
        if not np.dot(self.gains, self.probs):
            raise InputError("gains: all are 0, so nothing can ever be sent")
        for lower, upper in pairwise(sorted(set(self.gains))):
            if upper < lower * (1 + CLOSEST_GAINS):
                raise InputError(f"gains: {lower!r} and {upper!r} look the same in float32; merge them")
        return self

    def law(self) -> Law:
        return AtomLaw(np.maximum(self.gains, limits.OFF), np.array(self.probs))


def as_channel(value: Any) -> Channel:
    """A channel from a channel, a dict with a `kind`, or a frozen SciPy law."""
    if isinstance(value, Channel):
        return value
    if hasattr(value, "cdf") and hasattr(value, "support"):
        low, high = Scipy._freeze(value).support()
        if low <= 0 or high == math.inf:
            raise InputError(
                f"this law spans {low:g} to {high:g}, but gains need a low above 0 and a finite high; "
                'cut it with {"kind": "scipy", "distribution": law, "low": ..., "high": ...}'
            )
        return Scipy(distribution=value, low=low, high=high)
    if not isinstance(value, Mapping):
        raise InputError(f"must be a table with a kind ({', '.join(KINDS)}), not {value!r:.60}")
    kind = str(value.get("kind")).strip().lower()
    if kind not in KINDS:
        raise InputError(f"kind: must be one of {', '.join(KINDS)}, not {value.get('kind')!r}")
    return KINDS[kind](**{str(key): item for key, item in value.items()} | {"kind": kind})


AnyChannel = Annotated[Channel, BeforeValidator(as_channel)]


class Markov(Channel):
    kind: Literal["markov"] = "markov"
    base: AnyChannel
    edges: tuple[Gain, ...] = Field(max_length=limits.BANDS - 1)
    transitions: tuple[tuple[Number, ...], ...]

    @model_validator(mode="after")
    def _check_chain(self) -> Self:
        bands = len(self.edges) + 1
        if isinstance(self.base, Markov):
            raise InputError("base: must be an i.i.d. law, not another markov channel")
        if any(upper <= lower * (1 + CLOSEST_GAINS) for lower, upper in pairwise(self.edges)):
            raise InputError("edges: must be strictly increasing")
        if len(self.transitions) != bands or any(len(row) != bands for row in self.transitions):
            raise InputError(f"transitions: {bands - 1} inner edges need {bands} rows of {bands} entries")
        check_transitions(self.transitions, "band")
        return self

    @property
    def lacks_a_cut(self) -> bool:
        return self.base.lacks_a_cut

    def fading(self) -> Fading:
        base = self.base.law()
        try:
            return Fading(base, self.edges, self.transitions)
        except InputError as error:
            raise InputError(f"edges: {error}") from None

    def to_dict(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude={"base"}) | {"base": self.base.to_dict()}


KINDS: dict[str, type[Channel]] = {
    kind.model_fields["kind"].default: kind
    for kind in (Uniform, Rayleigh, Nakagami, Rician, Lognormal, Discrete, Markov, Scipy)
}
