"""The link: traffic, buffer, rates, energy and channel, validated once and then frozen."""

import os
from collections.abc import Mapping, Sequence
from itertools import pairwise
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import tomli_w
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    field_validator,
    model_validator,
)

from delaypower.common import files, limits
from delaypower.common.checks import Number, Spec, Whole, whole
from delaypower.common.errors import InputError, NeedsSampling
from delaypower.common.notices import note
from delaypower.envs import scenarios
from delaypower.envs.actions.error_curves import Csi
from delaypower.envs.channels.kinds import (
    AnyChannel,
    Channel,
    GaussMarkov,
    Markov,
    Rayleigh,
    Recorded,
    Uniform,
    fading_of,
)
from delaypower.envs.channels.processes import LateReports, Process
from delaypower.envs.model.layouts import ONE_MODE, Layout, checked_layout
from delaypower.envs.model.modes import Sleep
from delaypower.envs.model.numberings import states_of
from delaypower.envs.model.refusals import not_for_a_cell
from delaypower.envs.model.traffic import Phases, Traffic, as_arrivals
from delaypower.envs.scenarios.random_links import random_fields

LINK_VERSION = 6


class _Where(dict[str, Any]):
    """A link is a key of caches, so all that it holds must hash."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


Label = str | int | float


class Recording(Spec):
    """How the log behind a fitted link was read, so that a replay reads it the same way."""

    column: str | int | None = None
    unit: str | None = None
    missing: tuple[Number, ...] | None = None
    separator: str | None = None
    scale: Number = Field(default=1.0, gt=0)
    where: Annotated[dict[str, Label | tuple[Label, ...]], AfterValidator(_Where)] | None = None
    one_channel: bool | None = None
    sheet: str | None = None
    transpose: bool | None = None


def _as_widths(given: Any) -> Any:
    def width(value: Any) -> float:
        if not isinstance(value, Real) or isinstance(value, bool) or not 0.01 <= float(value) <= 10:
            raise InputError(f"must be from 0.01 to 10 dB, not {value!r:.60}; leave it out for a sharp step")
        return float(value)

    if isinstance(given, list | tuple):
        return tuple(map(width, given))
    return None if given is None else width(given)


class LinkFile(Spec):
    """What a link and a cell share as files."""

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A key that the pickle lacks takes its default, as in a file."""
        defaults = {key: each.default for key, each in type(self).model_fields.items()}
        super().__setstate__(state | {"__dict__": defaults | state["__dict__"]})

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """The one with these keys, as `to_dict` gives them."""
        if not isinstance(fields, Mapping):
            raise InputError(f"{cls.__name__.lower()}: must be a dict of its keys, not {fields!r:.60}")
        if "users" in fields and "users" not in cls.model_fields:
            raise not_for_a_cell("link")
        files.check_version(fields.get("version", LINK_VERSION), LINK_VERSION)
        return cls(**{str(key): value for key, value in fields.items() if key != "version"})

    def to_dict(self) -> dict[str, Any]:
        raise NotImplementedError

    def to_file(self) -> dict[str, Any]:
        return {"version": LINK_VERSION} | self.to_dict()

    def save(self, path: files.PathLike) -> None:
        """Write it as a TOML file."""
        files.write_text(Path(path), tomli_w.dumps(self.to_file()))


class Link(LinkFile):
    """A transmitter, its traffic and its channel. The defaults are the paper's link.

    Args:
        arrivals: The probabilities that 0, 1, 2, … packets arrive in a slot. For periodic traffic, use
            `periodic_arrivals`. For Markov-modulated traffic, give
            `{"phases": [probabilities, …], "transitions": matrix}`.
        buffer: The most packets the queue holds.
        max_rate: The most packets sent in a slot.
        energy: The energy to send 0 … max_rate packets at gain 1; `2**rate - 1` if not given.
        channel: A dict with a `kind`, a fitted channel, or a frozen continuous SciPy distribution.
        overflow: "forbid" forces enough sending that nothing is lost; "drop" loses what does not fit.
        drop_penalty: The cost of each lost packet. With `overflow="drop"` it must be given, even if it is 0,
            except where the loss is bounded or minimised.
        recording: How `delaypower fit` read its log. It does not affect the model.
        deadline: The slots in which a packet may be sent. With 1, it must leave in the slot it arrives.
        error_rate: The block error rate. A failed block's packets stay queued. It needs `overflow="drop"`.
        peak_power: The largest transmit power, `energy[rate] / gain`. It needs `overflow="drop"`.
        circuit_power: Added to the power in every slot that sends.
        powers: The transmit powers to choose from, in rising order. An action is then a level and a rate,
            and `energy` is the SNR that each rate needs. It needs `overflow="drop"`.
        bler_scale_db: The width of the block error curve: one number, or one for each rate from 1 up.
            Without it, a block fails exactly when its SNR is below `energy[rate]`. It needs `powers`.
        csi: How the true gain differs from the observed report: `{"error_db": 2}` for a noisy one, or
            `{"correlation": 0.9}` for an old one. On real fading, reports are late, rare or noisy, as in
            `{"lag": 4, "period": 2, "error_db": 1}`. It needs `powers`.
        sleep: Lets the link switch off, as in `{"awake_power": 0.3, "wake_energy": 0.8, "wake_slots": 2}`:
            the power of staying awake, the energy of waking, and the slots that waking takes (1 by default,
            and at most 100). It needs `overflow="drop"`.

    Example:
        >>> link = dp.Link(arrivals=[0.6, 0.3, 0.1], channel={"kind": "uniform", "low": 1, "high": 4})
        >>> link.replace(buffer=20).buffer
        20
    """

    arrivals: Annotated[
        tuple[float, ...] | Traffic, PlainValidator(as_arrivals), PlainSerializer(lambda given: given)
    ] = (0.4, 0.3, 0.3)
    buffer: Whole = Field(10, ge=1, le=limits.BUFFER)
    max_rate: Whole = Field(2, ge=1, le=limits.RATE)
    energy: tuple[Number, ...] = Field((), max_length=limits.RANGE_ENTRIES)
    channel: AnyChannel = Uniform(low=0.5, high=10.0)
    overflow: Literal["forbid", "drop"] = "forbid"
    drop_penalty: Number = Field(0.0, ge=0, le=limits.GREATEST_PRICE)
    recording: Recording | None = None
    deadline: Whole | None = Field(None, ge=1, le=limits.DEADLINE)
    error_rate: Number = Field(0.0, ge=0, lt=1)
    peak_power: Number | None = Field(None, gt=0, le=limits.GREATEST_PRICE)
    circuit_power: Number = Field(0.0, ge=0, le=limits.GREATEST_PRICE)
    powers: tuple[Annotated[Number, Field(ge=limits.LEAST_GAIN, le=limits.GREATEST_GAIN)], ...] | None = (
        Field(None, max_length=limits.RANGE_ENTRIES)
    )
    bler_scale_db: Annotated[float | tuple[float, ...] | None, BeforeValidator(_as_widths)] = None
    csi: Csi | None = None
    sleep: Sleep | None = None

    noun: ClassVar[str] = "one link"
    blocks: ClassVar[int] = 1

    def __init__(self, /, **fields: Any) -> None:
        is_given = fields.get("drop_penalty") is not None
        if not is_given:
            fields.pop("drop_penalty", None)
        super().__init__(**fields)
        if self.overflow == "drop" and not is_given:
            vars(self)["_lacks_penalty"] = True  # outside the fields, where its 0 is like any other
        if self.overflow == "forbid" and self.drop_penalty:
            note('drop_penalty: it has no effect, since nothing is dropped unless overflow is "drop"')

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Link) and self.lacks_penalty == other.lacks_penalty and super().__eq__(other)

    @property
    def lacks_penalty(self) -> bool:
        """Whether it drops packets, and was given no `drop_penalty`."""
        return "_lacks_penalty" in vars(self)

    def required_penalty(self, whose: str = "") -> float:
        """The `drop_penalty`, for a call in which it counts."""
        if self.lacks_penalty:
            raise InputError(
                f'{whose}drop_penalty: overflow = "drop" needs the cost of a lost packet, or else it is best '
                "to lose nearly all. Give drop_penalty (0 if losses are free), or use max_loss"
            )
        return self.drop_penalty

    @field_validator("energy", mode="before")
    @classmethod
    def _allow_none(cls, energy: Any) -> Any:
        return () if energy is None else energy

    @field_validator("overflow", mode="before")
    @classmethod
    def _ignore_case(cls, overflow: Any) -> Any:
        return overflow.strip().lower() if isinstance(overflow, str) else overflow

    @field_validator("sleep", mode="before")
    @classmethod
    def _check_is_a_table(cls, sleep: Any) -> Any:
        if not isinstance(sleep, Mapping | Sleep | None):
            raise InputError(f"must be a table of awake_power, wake_energy and wake_slots, not {sleep!r:.60}")
        return sleep

    @field_validator("channel")
    @classmethod
    def _build_channel(cls, channel: Channel) -> Channel:
        fading_of(channel)
        return channel

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if not self.energy:
            object.__setattr__(self, "energy", tuple(2.0**rate - 1 for rate in range(self.max_rate + 1)))
        if len(self.energy) != self.max_rate + 1:
            raise InputError(
                f"energy: needs max_rate + 1 = {self.max_rate + 1} entries, not {len(self.energy)}"
            )
        if not 0 <= self.energy[0] < self.energy[1] or any(
            upper < lower for lower, upper in pairwise(self.energy)
        ):
            raise InputError("energy: must start at 0 or more, rise at the first packet, and never fall")
        if self.energy[-1] > limits.GREATEST_PRICE:
            raise InputError(f"energy: must be at most {limits.GREATEST_PRICE:g}, not {self.energy[-1]:g}")
        self._check_reports()
        self._check_radio()
        for name in ("max_rate", "buffer"):
            if self.overflow == "forbid" and getattr(self, name) < self.max_arrival:
                raise InputError(
                    f"{name}: must be at least the largest arrival ({self.max_arrival}), "
                    f'not {getattr(self, name)}; or set overflow to "drop"'
                )
        for name in ("error_rate", "peak_power", "sleep"):
            if self.overflow == "forbid" and getattr(self, name):
                raise InputError(f'{name}: sending cannot be forced with it, so it needs overflow = "drop"')
        if self.sleep and self.energy[0]:
            raise InputError(
                "energy: with sleep it must start at 0; the cost of silence is sleep's awake_power"
            )
        self._check_gains()
        _ = self.layout  # refuses a link past the size limits
        if self.powers:
            choices = states_of(self.layout).count * self._bands * len(self.powers) * self.max_rate
            limits.refuse_above(limits.LEVEL_CHOICES, choices, "powers: states * bands * levels * max_rate")
        return self

    def _check_reports(self) -> None:
        channel, csi = self.channel, self.csi or Csi(error_db=0)
        for name in ("lag", "period"):
            if getattr(csi, name) is not None and not channel.is_real:
                raise InputError(
                    f"csi.{name}: it needs a clarke, gauss-markov or recording channel, not {channel.kind}"
                )
        if channel.is_real and csi.correlation is not None:
            raise InputError(f"csi.correlation: a {channel.kind} channel ages by itself; give csi.lag")
        if isinstance(channel, Recorded) and len(channel.gains) <= (csi.lag or 0):
            raise InputError(f"csi.lag: must be less than the recording's {len(channel.gains)} gains")

    def _check_radio(self) -> None:
        if self.powers is None:
            for name in ("bler_scale_db", "csi"):
                if getattr(self, name) is not None:
                    raise InputError(f"{name}: it needs powers, the transmit powers to choose from")
            return
        if not self.powers or any(upper <= lower for lower, upper in pairwise(self.powers)):
            raise InputError("powers: give at least one, in rising order and with none twice")
        limits.refuse_above(
            limits.LEVEL_ACTIONS, len(self.powers) * self.max_rate, "powers: levels * max_rate"
        )
        if self.overflow != "drop":
            raise InputError('powers: blocks can fail with them, so they need overflow = "drop"')
        if self.peak_power is not None:
            raise InputError("peak_power: it does not go with powers, whose last level is the peak")
        if self.energy[0]:
            raise InputError("energy: with powers it is the SNR that each rate needs, so it must start at 0")
        if isinstance(self.bler_scale_db, tuple) and len(self.bler_scale_db) != self.max_rate:
            raise InputError(
                f"bler_scale_db: give one number, or one for each of the {self.max_rate} rates from 1 up, "
                f"not {len(self.bler_scale_db)}"
            )
        _ = self.full_csi

    @property
    def full_csi(self) -> Csi | None:
        """For the error curves, with the Rayleigh fading's mean. On real fading, they get the true gain."""
        if self.channel.is_real:
            return None
        law = getattr(self.channel, "base", self.channel)
        if self.csi is None or self.csi.correlation is None or self.csi.mean is not None:
            return self.csi
        if not isinstance(law, Rayleigh):
            raise InputError(
                f"csi: correlation describes Rayleigh fading, but the channel is {law.kind}; give error_db"
            )
        return Csi(correlation=self.csi.correlation, mean=law.mean)

    def process(self, copies: int) -> Process:
        """The true gains and the reports of so many copies."""
        true, csi = self.channel.process(copies), self.csi
        if not (csi and self.channel.is_real):
            return true
        limits.refuse_above(limits.TABLE_ENTRIES, copies * (csi.lag or 0), "csi.lag: num_envs * lag")
        return LateReports(true, csi.lag or 0, self.report_period, csi.error_db or 0)

    @property
    def report_period(self) -> int:
        return (self.csi and self.csi.period) or 1

    @property
    def why_bracketed(self) -> str | None:
        """Why it has no exact solution, if so."""
        if not self.channel.is_real:
            return None
        if not isinstance(self.channel, GaussMarkov):
            cause = f"channel: on a {self.channel.kind} channel, past gains tell of the future"
        elif self.csi:
            cause = "csi: on real fading, past reports tell of the true gain"
        elif (size := states_of(self.layout).count * fading_of(self.channel).bands) > limits.GRID_STATES:
            cause = (
                f"channel: states * cells of its grid are {size:,}, above the limit of {limits.GRID_STATES:,}"
            )
        else:
            return None
        return f"{cause}, so there is no exact optimum or score; use bracket(link) and simulate(policy, link)"

    def check_solved(self) -> "Link":
        """Itself, for a call that needs an exact optimum or score."""
        if cause := self.why_bracketed:
            raise NeedsSampling(cause)
        return self

    def without_real_fading(self, call: str) -> "Link":
        """Itself, for a call that knows only channels of a few bands."""
        if self.channel.is_real:
            raise InputError(f"channel: {call} is not offered on a {self.channel.kind} channel")
        return self

    def without_csi(self) -> "Link":
        """The same link with exact reports, for playing a recording, whose gains are the true ones."""
        return self.replace(csi=None) if self.csi else self

    def without_powers(self, call: str) -> "Link":
        """Itself, for a call that knows only a transmitter that sets whatever power its rate needs."""
        if self.powers:
            raise InputError(f"powers: {call} is not offered for a link with power levels")
        return self

    def without_sleep(self, call: str) -> "Link":
        """Itself, for a call that knows only a transmitter that is always awake."""
        if self.sleep:
            raise InputError(f"sleep: {call} is not offered for a link that sleeps")
        return self

    def _check_gains(self) -> None:
        """A link that must send, or that spends while silent, pays for every deep fade."""
        cause = 'overflow is "forbid"' if self.overflow == "forbid" else "energy[0] is above 0"
        if self.overflow == "drop" and not self.energy[0]:
            return
        if fading_of(self.channel).can_be_off:
            raise InputError(
                f'channel: nothing can be sent at a gain of 0, but {cause}; it needs overflow = "drop" '
                "and an energy table that starts at 0"
            )
        if self.channel.lacks_a_cut and self.channel.is_real:
            raise InputError(
                f"channel: {self.channel.kind} fading has no deepest fade, but {cause}; it needs "
                'overflow = "drop" and an energy table that starts at 0'
            )
        if self.channel.lacks_a_cut:
            raise InputError(
                f"channel: low and high are required here, since {cause}. The link must then spend in every "
                "fade, however deep, so its mean power depends on where the law is cut, and under Rayleigh "
                'fading it is infinite without a cut. Give both, or set overflow to "drop" and a drop_penalty'
            )

    @property
    def users(self) -> tuple["Link", ...]:
        return (self,)

    @property
    def weights(self) -> tuple[float, ...]:
        return (1.0,)

    def with_users(self, users: Sequence["Link"]) -> "Link":
        return users[0]

    def one_link(self, field: str = "link") -> "Link":
        """Itself. A cell has the same method, and raises an error that names `field`."""
        return self

    @property
    def traffic(self) -> Traffic:
        """The arrivals as a Markov chain of phases. Independent arrivals have a single phase."""
        if isinstance(self.arrivals, Traffic):
            return self.arrivals
        return Phases.model_construct(phases=(self.arrivals,), transitions=((1.0,),))

    @property
    def max_arrival(self) -> int:
        """The largest arrival with positive probability."""
        return self.traffic.largest

    @property
    def layout(self) -> Layout:
        modes = self.sleep.names if self.sleep else ONE_MODE
        return checked_layout(self.traffic, self.buffer, self.deadline, self.max_rate, self._bands, modes)

    @property
    def _bands(self) -> int:
        return len(self.channel.edges) + 1 if isinstance(self.channel, Markov) else 1

    def replace(self, **changes: Any) -> "Link":
        """A validated copy with some keys changed. A default energy table follows `max_rate`."""
        fields = dict(self)
        if all(energy == 2.0**rate - 1 for rate, energy in enumerate(self.energy)):
            del fields["energy"]
        starts_dropping = self.overflow == "forbid" and "overflow" in changes and not self.drop_penalty
        if self.lacks_penalty or starts_dropping:
            del fields["drop_penalty"]
        return Link(**fields | changes)

    def to_dict(self) -> dict[str, Any]:
        """Its keys as plain values, which every `link` argument takes."""
        unused = {key for key in ("error_rate", "circuit_power") if not getattr(self, key)}
        unused |= {"drop_penalty"} if self.lacks_penalty else set()
        plain = self.model_dump(mode="json", exclude={"channel", *unused}, exclude_none=True)
        return plain | {"channel": self.channel.to_dict()}

    def to_file(self) -> dict[str, Any]:
        fields = super().to_file()
        if self.overflow == "forbid" and not self.drop_penalty:
            del fields["drop_penalty"]  # or editing the file to "drop" would make losses free
        return fields

    @classmethod
    def load(cls, source: files.PathLike) -> "Link":
        """The link of a scenario name or a TOML file."""
        path, fields = scenarios.read(source)
        with files.blaming(path):
            return cls.from_file(fields)

    @classmethod
    def from_file(cls, fields: dict[str, Any]) -> "Link":
        if not fields.keys() - {"version"}:
            raise InputError("is empty or truncated: it sets none of a link's keys")
        if not fields.keys() & {"version", "users", *cls.model_fields}:
            raise InputError(f"is not a link file: it has none of {', '.join(cls.model_fields)}")
        return cls.from_dict(fields)


LinkLike = Link | Mapping[str, Any] | str | os.PathLike[str] | None
PAPER_LINK = Link()


def random_link(seed: int) -> Link:
    """A random link, to test an algorithm beyond the scenarios that it was tuned on.

    A seed gives the same link in every release. `random_link(7)` is also the scenario `random-7`.

    Example:
        >>> dp.random_link(3) == dp.Link.load("random-3")
        True
    """
    return Link(**random_fields(whole("seed", seed)))


def as_link(link: LinkLike | LinkFile) -> Link:
    if link is None:
        return PAPER_LINK
    if isinstance(link, Link):
        return link
    if isinstance(link, LinkFile):
        raise not_for_a_cell("link")
    if isinstance(link, Mapping):
        return Link.from_dict(link)
    if isinstance(link, str | os.PathLike):
        return Link.load(link)
    raise InputError(f"link: must be a Link, a dict, a scenario name or a TOML path, not {link!r:.60}")
