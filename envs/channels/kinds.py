"""The channel kinds a link can name. Each validates its keys and builds its gain law."""

import math
from collections.abc import Mapping
from functools import lru_cache
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    field_validator,
    model_validator,
)

from delaypower.common import limits
from delaypower.common.checks import Number, Spec, check_probabilities
from delaypower.common.errors import InputError
from delaypower.envs.channels.band_process import Fading
from delaypower.envs.channels.gain_laws import AtomLaw, ExponentialLaw, Law, UniformLaw
from delaypower.envs.channels.gauss_markov_grid import on_a_grid
from delaypower.envs.channels.gaussian_process import GaussianProcess, Recipe
from delaypower.envs.channels.markov_chain import check_transitions
from delaypower.envs.channels.processes import BandProcess, Process, RandomPlayback
from delaypower.envs.channels.recorded_gains import RecordedGains

CUT_TAIL = 1e-12  # what a default cut leaves out at each end
SLOWEST, FASTEST = 1e-4, 1.0  # doppler * slot of a clarke channel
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

    is_real: ClassVar[bool] = False  # whether it has memory that no bands describe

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
        if isinstance(self.base, Markov) or self.base.is_real:
            raise InputError(f"base: must be an i.i.d. law, not another {self.base.kind} channel")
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


class RealFading(Channel):
    """Its `law` is that of one slot alone."""

    is_real: ClassVar[bool] = True

    def coherence_time(self) -> float:
        """The lag, in slots, at which the gain's autocorrelation has fallen to a half."""
        raise NotImplementedError


class GaussianFading(RealFading):
    """The gain is the squared magnitude of a complex Gaussian process, cut far out in both tails."""

    mean: Number = Field(default=1.0, ge=limits.LEAST_GAIN / CUT_TAIL, le=limits.GREATEST_GAIN / 100)

    memory: ClassVar[int]  # the samples on which the next one depends

    @property
    def lacks_a_cut(self) -> bool:
        return True

    def law(self) -> Law:
        return ExponentialLaw(self.mean, self.mean * CUT_TAIL, -self.mean * math.log(CUT_TAIL))

    def autocorrelation(self, lags: np.ndarray) -> np.ndarray:
        """Of the complex amplitude."""
        raise NotImplementedError

    @property
    def stride(self) -> int:
        return 1

    def process(self, copies: int) -> Process:
        limits.refuse_above(limits.FADING_COPIES, copies, f"num_envs: on a {self.kind} channel, their number")
        fading = fading_of(self)
        return GaussianProcess(_recipe(self), self.mean, fading.low, fading.high, copies)


@lru_cache(maxsize=32)
def _recipe(channel: GaussianFading) -> Recipe:
    return Recipe(channel.autocorrelation, channel.memory, channel.stride)


class GaussMarkov(GaussianFading):
    kind: Literal["gauss-markov"] = "gauss-markov"
    correlation: Number = Field(ge=0, le=0.999)

    memory: ClassVar[int] = 1
    fineness: ClassVar[float] = 1.0

    def autocorrelation(self, lags: np.ndarray) -> np.ndarray:
        return self.correlation**lags

    def coherence_time(self) -> float:
        return math.log(0.5) / (2 * math.log(self.correlation)) if self.correlation else 0.0

    def fading(self) -> Fading:
        return on_a_grid(self.law(), self.mean, self.correlation, self.fineness)


class CoarseGaussMarkov(GaussMarkov):
    """With half as many cells in its grid, against which a solution measures its error."""

    fineness: ClassVar[float] = 0.5


class Clarke(GaussianFading):
    kind: Literal["clarke"] = "clarke"
    doppler: Number = Field(gt=0)
    slot: Number = Field(gt=0)

    memory: ClassVar[int] = 256  # at least 32 Doppler periods

    @model_validator(mode="after")
    def _check_speed(self) -> Self:
        if not SLOWEST <= (speed := self.doppler * self.slot) <= FASTEST:
            raise InputError(
                f"doppler: doppler * slot must be from {SLOWEST:g} to {FASTEST:g}, not {speed:g}; doppler is "
                "in hertz, and slot in seconds"
            )
        return self

    def autocorrelation(self, lags: np.ndarray) -> np.ndarray:
        from scipy.special import j0

        return j0(2 * np.pi * self.doppler * self.slot * lags)

    @property
    def stride(self) -> int:
        """Twice the Nyquist rate or more."""
        return max(int(0.25 / (self.doppler * self.slot)), 1)

    def coherence_time(self) -> float:
        return 9 / (16 * math.pi * self.doppler * self.slot)


class Recorded(RealFading):
    kind: Literal["recording"] = "recording"
    gains: Annotated[
        Any,
        PlainValidator(lambda gains: RecordedGains(gains)),
        PlainSerializer(lambda gains: gains.values.tolist()),
    ]

    def law(self) -> Law:
        """Enough of it to set scales and axes. Nothing is solved or scored with it."""
        gains = np.quantile(self.gains.values, np.linspace(0, 1, 257), method="nearest")
        return AtomLaw(gains, np.ones(len(gains)))

    def coherence_time(self) -> float:
        return self.gains.coherence_time()

    def process(self, copies: int) -> Process:
        return RandomPlayback(self.gains.values, copies)


KINDS: dict[str, type[Channel]] = {
    kind.model_fields["kind"].default: kind
    for kind in (
        Uniform,
        Rayleigh,
        Nakagami,
        Rician,
        Lognormal,
        Discrete,
        Markov,
        Scipy,
        GaussMarkov,
        Clarke,
        Recorded,
    )
}
