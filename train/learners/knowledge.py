"""All that a learner is given: the rules without their laws, and scales from slots that it has played."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from delaypower.common import limits
from delaypower.envs.batch import Batch
from delaypower.envs.model.cell import Cell, System
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.sharing import sharing_of

SURVEY_COPIES, SURVEY_SLOTS = 8, 25
DEEP_FADES = 0.95  # beyond this quantile, 1/gain would swamp so short a mean


def blanked(system: System) -> System:
    """The same states, rates, energies, limits and band edges, with laws that say nothing."""
    if isinstance(system, Cell):
        return Cell(users=list(map(blanked, system.users)), weights=system.weights)
    edges, phases = dynamics_of(system).fading.edges, system.layout.phases
    channel = {"kind": "uniform", "low": limits.LEAST_GAIN, "high": limits.GREATEST_GAIN}
    if len(edges):
        channel = {
            "kind": "markov",
            "base": channel,
            "edges": edges,
            "transitions": _even(len(edges) + 1, len(edges) + 1),
        }
    arrivals = {"phases": _even(phases, system.max_arrival + 1), "transitions": _even(phases, phases)}
    return system.replace(channel=channel, arrivals=arrivals, error_rate=0, recording=None)


def _even(rows: int, columns: int) -> list[list[float]]:
    return [[1 / columns] * columns] * rows


@dataclass(frozen=True)
class Scales:
    """A rough energy for one packet, each user's geometric mean gain, and the spread of the first's
    logarithm.
    """

    price: float
    gains: tuple[float, ...]
    log_spread: float


def survey(batch: Batch, rules: System, rng: np.random.Generator) -> Scales:
    batch.reset(rng)
    seen = []
    for _ in range(SURVEY_SLOTS):
        batch.step(np.zeros(batch.copies, int))
        seen.append([(user.drawn.gain, user.drawn.arrived) for user in batch.users])
    gains, arrived = np.transpose(seen, (2, 1, 0, 3)).reshape(2, len(batch.users), -1)
    inverses = np.minimum(1 / gains, np.quantile(1 / gains, DEEP_FADES, axis=1, keepdims=True)).mean(axis=1)
    own = zip(sharing_of(rules).users, arrived.mean(axis=1), inverses, strict=True)
    price = np.mean([user.price_at(load, inverse) for user, load, inverse in own])
    return Scales(
        float(price),
        tuple(np.exp(np.log(gains).mean(axis=1)).tolist()),
        max(float(np.log(gains[0]).std()), 1e-3),
    )


def scales_of_version_1(link: Link) -> Scales:
    """A run of that version took its scales from the true laws, and must be resumed with the same."""
    dynamics = dynamics_of(link)
    logs = np.log([law.quantile(np.linspace(0.005, 0.995, 100)) for law in dynamics.fading.laws])
    mean = float(dynamics.fading.stationary @ logs.mean(axis=1))
    spread = float(dynamics.fading.stationary @ ((logs - mean) ** 2).mean(axis=1)) ** 0.5
    return Scales(dynamics.packet_price, (float(np.exp(mean)),), max(spread, 1e-3))


@dataclass(frozen=True)
class Knowledge:
    """`make_batch(copies)` gives the real thing to play in. `bound` is on the delay, or 0."""

    rules: System
    scales: Scales
    make_batch: Callable[[int], Batch]
    lam: float
    bound: float
    seed: int
