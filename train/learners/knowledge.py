"""All that a learner is given: the rules without their laws, and estimates from the slots that it plays."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from delaypower.common import limits
from delaypower.envs.batch import Batch
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.sharing import Sharing, sharing_of
from delaypower.envs.model.system import System
from delaypower.envs.model.traffic import Periodic
from delaypower.eval.records.tracks import RULE_KEYS

SURVEY_COPIES, SURVEY_SLOTS = 8, 25
DEEP_FADES = 0.95  # beyond this quantile, 1/gain would swamp so short a mean


def blanked(system: System) -> System:
    """The same states, rates, energies, limits and band edges, with laws that say nothing."""
    return system.with_users(list(map(_blank_link, system.users)))


def _blank_link(link: Link) -> Link:
    fading = dynamics_of(link).fading.shown
    edges = fading.edges
    channel: dict[str, Any] = {"kind": "uniform", "low": limits.LEAST_GAIN, "high": limits.GREATEST_GAIN}
    if len(edges):
        channel = {
            "kind": "markov",
            "base": channel,
            "edges": edges,
            "transitions": _even(len(edges) + 1, len(edges) + 1),
        }
    shown = {key: getattr(link, key) for key in RULE_KEYS} | {"csi": link.full_csi}
    if link.csi and link.channel.is_real:
        channel, shown["csi"] = {"kind": "recording", "gains": [1.0] * (1 + (link.csi.lag or 0))}, link.csi
    if fading.can_be_off and not link.powers:
        # Any peak power bars sending at a gain of 0, which the blank channel would not.
        shown["peak_power"] = link.peak_power or limits.GREATEST_PRICE
    return Link(**shown, channel=channel, arrivals=_blank_arrivals(link))


def _blank_arrivals(link: Link) -> dict[str, Any]:
    """Where the states depend on what can arrive, and when, that much is kept."""
    traffic, phases = link.traffic, link.layout.phases
    if link.layout.support:
        tables = traffic.table() > 0, traffic.moves() > 0
        laws, moves = ((each / each.sum(axis=1, keepdims=True)).tolist() for each in tables)
    else:
        laws, moves = _even(phases, link.max_arrival + 1), _even(phases, phases)
    if isinstance(traffic, Periodic):
        return {"period": phases - 0.5 * bool(traffic.period % 1), "packets": laws[0]}
    return {"phases": laws, "transitions": moves}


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
    best = gains.max(axis=1, keepdims=True)
    gains = np.where(gains > limits.OFF, gains, np.where(best > limits.OFF, best, 1.0))  # off sets no scale
    inverses = np.minimum(1 / gains, np.quantile(1 / gains, DEEP_FADES, axis=1, keepdims=True)).mean(axis=1)
    own = zip(sharing_of(rules).users, arrived.mean(axis=1), inverses, strict=True)
    price = np.mean([user.price_at(load, inverse) for user, load, inverse in own])
    return Scales(
        float(price),
        tuple(np.exp(np.log(gains).mean(axis=1)).tolist()),
        max(float(np.log(gains[0]).std()), 1e-3),
    )


class Failures:
    """Each user's error rate, estimated from the blocks that its error curves say would get through."""

    def __init__(self, rules: Sharing) -> None:
        self._rules, self.counts = rules.users, np.zeros((2, len(rules.users)))
        self.rates = np.zeros(len(rules.users))

    def add(self, batch: Batch) -> None:
        for index, (rule, user) in enumerate(zip(self._rules, batch.users, strict=True)):
            played = user.played
            sent = np.flatnonzero(rule.actions.sent(played.action))
            expected: Any = len(sent)
            if expected and rule.link.powers:
                expected -= rule.actions.failure(played.gain[sent])[
                    np.arange(expected), played.action[sent]
                ].sum()
            failed = expected - np.count_nonzero(played.delivered)
            self.counts[0, index] += expected
            if failed or self.rates[index]:
                self.counts[1, index] += failed
                self.rates[index] = max(self.counts[1, index], 0) / (self.counts[0, index] + 1)


@dataclass(frozen=True)
class Knowledge:
    """`make_batch(copies)` gives the real thing to play in. `bound` is on the delay, or 0."""

    rules: System
    scales: Scales
    make_batch: Callable[[int], Batch]
    lam: float
    bound: float
    seed: int
