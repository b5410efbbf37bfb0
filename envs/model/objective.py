"""The objective: what is minimised, and the bounds that must be kept meanwhile."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from typing import Any, NamedTuple

import numpy as np

from delaypower.common.checks import DEFAULT_LAM, number
from delaypower.common.errors import InputError
from delaypower.envs.model.system import System, with_penalties

Limit = float | Sequence[float] | None  # one number for all users, or one for each


class Bound(NamedTuple):
    """`name` is its keyword, and `limits` has an entry for each user."""

    name: str
    limits: tuple[float, ...]

    @property
    def figure(self) -> str:
        """What it limits: "delay", "loss" or "power"."""
        return self.name.removeprefix("max_")

    @property
    def given(self) -> float | tuple[float, ...]:
        return self.limits[0] if len(set(self.limits)) == 1 else self.limits

    def sides(self, flows: Any) -> tuple[Any, Any]:
        """The bound as `used <= allowed`, from means per slot whose last axis is the user.

        Both sides are linear in those means. By Little's law, the delay is the queue over the packets
        that enter it.
        """
        if self.name == "max_delay":
            return flows.queue, np.multiply(self.limits, flows.entered)
        return flows.dropped, np.multiply(self.limits, flows.arrived)


@dataclass(frozen=True)
class Objective:
    """Build it with `objective_for`.

    Attributes:
        minimize: "cost", the Lagrangian at `lam`; or "power", "delay" or "loss", within the `bounds`.
        bounds: The one on the delay comes first.
    """

    minimize: str
    bounds: tuple[Bound, ...] = ()
    lam: float = 0.0

    def __str__(self) -> str:
        return bound_text(**self.keywords) or f"lam={self.lam:.4g}"

    @property
    def name(self) -> str:
        """For a message, such as "lam" or "max_delay and max_loss"."""
        return " and ".join(bound.name for bound in self.bounds) or "lam"

    @property
    def keywords(self) -> dict[str, Any]:
        """Those that build it again."""
        given: dict[str, Any] = {bound.name: bound.given for bound in self.bounds} or {"lam": self.lam}
        return given | ({"minimize": "loss"} if self.minimize == "loss" else {})

    @property
    def frees_drops(self) -> bool:
        """Whether the loss is bounded or minimised, so that the link's own drop penalties do not count."""
        return self.minimize == "loss" or self.limits("max_loss") is not None

    @property
    def by_user(self) -> tuple[tuple[float, ...], ...] | None:
        """Each user's limits, if there are bounds."""
        return tuple(zip(*(bound.limits for bound in self.bounds), strict=True)) or None

    def limits(self, name: str) -> tuple[float, ...] | None:
        return dict(self.bounds).get(name)

    def charged(self, system: System) -> System:
        """The system with the drop penalties that this objective counts: its own, or none."""
        return with_penalties(system, [0.0] * len(system.users)) if self.frees_drops else system


def objective_for(
    system: System,
    lam: float | None = None,
    max_delay: Limit = None,
    max_power: float | None = None,
    max_loss: Limit = None,
    minimize: str | None = None,
) -> Objective:
    """From the user's keywords. With none, it is the cost at the default `lam`."""
    keywords = {"lam": lam, "max_delay": max_delay, "max_power": max_power, "max_loss": max_loss}
    given = {name: value for name, value in keywords.items() if value is not None}
    if len(given) > 1 and given.keys() != {"max_delay", "max_loss"}:
        raise InputError(
            f"{' and '.join(given)}: give one objective only; just max_delay and max_loss go together"
        )
    if max_power is not None:
        system.one_link("max_power")
    choices = (
        ("delay", "loss") if "max_power" in given else ("power",) if given.keys() - {"lam"} else ("cost",)
    )
    if minimize is not None and minimize not in choices:
        cure = 'for "loss", give max_power' if minimize == "loss" else f"not {minimize!r}"
        raise InputError(
            f"minimize: with {' and '.join(given) or 'lam'} it is {' or '.join(choices)}; {cure}"
        )
    if max_loss is not None or minimize == "loss":
        check_can_lose(system, "max_loss" if max_loss is not None else "minimize")
    else:
        for index, user in enumerate(system.users):
            user.required_penalty(f"users[{index}]: " * (user is not system))
    if choices == ("cost",):
        return Objective("cost", lam=number("lam", DEFAULT_LAM if lam is None else lam))
    return Objective(
        minimize or choices[0], tuple(_bound(*each, len(system.users)) for each in given.items())
    )


def check_can_lose(system: System, name: str) -> None:
    if system.users[0].overflow == "forbid":
        raise InputError(f'{name}: this link never loses a packet; it needs overflow = "drop"')


def _bound(name: str, given: Any, users: int) -> Bound:
    values = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given]
    if len(values) not in (1, users):
        each = f", or one for each of the {users} users" * (users > 1)
        raise InputError(f"{name}: give one number{each}, not {len(values)}")
    limits = tuple(number(name, each) for each in values)
    if name == "max_loss" and max(limits) > 1:
        raise InputError(f"max_loss: is a share of the packets, so at most 1, not {max(limits):g}")
    return Bound(name, limits * (users // len(limits)))


def raised_bounds(limits: Mapping[str, Any]) -> str:
    """As `bound_text`, rounded up to three digits."""
    upwards = Context(prec=3, rounding=ROUND_CEILING).create_decimal_from_float
    raised = {
        name: [
            min(float(upwards(each)), 1 if name == "max_loss" else np.inf) for each in np.ravel(own).tolist()
        ]
        for name, own in limits.items()
    }
    return bound_text(**{name: own[:1] if len(set(own)) == 1 else own for name, own in raised.items()})


def bound_text(**keywords: Any) -> str:
    """The bounds among these, such as "max_delay=2, max_loss=0.001,0.01"; empty if there are none."""
    return ", ".join(
        f"{name}={','.join(f'{each:.15g}' for each in np.ravel(given))}"
        for name, given in keywords.items()
        if name.startswith("max_") and given is not None
    )
