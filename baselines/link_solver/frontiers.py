"""The trade-off between delay and power.

The curve is convex, so the optimum at the slope of a chord is either a new point below it or proof
that the chord is an edge. Splitting chords thus finds every vertex without a grid of multipliers.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from delaypower.baselines.constraints import CannotMix
from delaypower.baselines.link_solver.objectives import within_delay, within_loss
from delaypower.baselines.link_solver.policy_iteration import Optimum
from delaypower.baselines.link_solver.tradeoff import LossTradeoff, Tradeoff, least_delay
from delaypower.baselines.policies.bins import Bins, BinsLike
from delaypower.baselines.policies.caching import cached
from delaypower.baselines.policies.piecewise import Policy, RandomizedPolicy, ThresholdPolicy
from delaypower.common import limits
from delaypower.common.errors import InputError
from delaypower.common.progress import showing_solvers
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link, LinkLike, as_link
from delaypower.envs.model.objective import check_can_lose

FLAT = 1e-12  # relative depth below a chord that is rounding
SMOOTH = 1e-5  # the continuous curve is this close to its chords
VISIBLE = 3e-4
DROP_POINTS = 48
PENALTY_STEP = 1.4
LEAST_LOSS = 1e-9


@dataclass(frozen=True)
class Frontier:
    """Optimal points by rising delay or falling loss, each with its policy.

    Attributes:
        delay, power, loss: An entry for each point.
        lam: For each point, a price of waiting at which it is optimal.
        policies: The policy of each point.
    """

    delay: np.ndarray
    power: np.ndarray
    loss: np.ndarray
    lam: np.ndarray
    policies: tuple[Policy, ...] = field(repr=False)
    by_loss: bool = False

    def __repr__(self) -> str:
        ends = (
            f"{name} {getattr(self, name)[0]:.4g} to {getattr(self, name)[-1]:.4g}"
            for name in ("loss" if self.by_loss else "delay", "power")
        )
        return f"Frontier({len(self.delay)} points, {', '.join(ends)})"

    @property
    def edge_lengths(self) -> np.ndarray:
        """Euclidean distances between neighbours in (delay, power)."""
        return np.hypot(np.diff(self.delay), np.diff(self.power))


def frontier(link: LinkLike = None, *, bins: BinsLike | None = None, loss: bool = False) -> Frontier:
    """The trade-off curve: the least power at each delay, from sending at once to the cheapest policy.

    With continuous gains, straight lines between the points stay within a relative 1e-5 of the curve. With
    discrete gains or `bins`, the curve is piecewise linear, and the points are all its corners. On a link
    that drops packets, they are `solve`'s answers to 48 delay bounds.

    Args:
        bins: Restrict the policies to see only which of so many equal bins the gain is in. Or give the edges.
        loss: Give the least power at each packet loss, whatever the delay, down to 1e-9 or the least
            attainable. Each policy's `link.drop_penalty` is then the price of a loss that makes it optimal.

    Example:
        >>> curve = dp.frontier("paper")
        >>> round(float(np.interp(2, curve.delay, curve.power)), 4)  # the least power at a delay of 2
        0.1922
    """
    link = as_link(link)
    with showing_solvers():
        return _trace(link, None if bins is None else Bins(link, bins), exact=True, by_loss=loss)


@cached()
def sketch(link: Link) -> np.ndarray:
    """`[delay, power or loss, point]`: enough optimal points to draw the curve."""
    curve = _trace(link, None, exact=False)
    return np.array([curve.delay, curve.power, curve.loss])


def _trace(link: Link, cut: Bins | None, exact: bool, by_loss: bool = False) -> Frontier:
    thresholds = dynamics_of(link).start.size * link.max_rate
    limits.refuse_above(
        limits.FRONTIER_THRESHOLDS, thresholds, "buffer: for a frontier, states * bands * max_rate"
    )
    seen = link if cut is None else _seen_in_bins(link, cut)
    if by_loss:
        policies = _sample_penalties(seen)
    elif link.overflow == "drop":
        policies = _sample_bounds(seen)
    else:
        tradeoff = Tradeoff(seen)
        depth = SMOOTH if dynamics_of(seen).fading.atoms is None else FLAT
        policies = [
            tradeoff.policy(optimum) for optimum in _split_chords(tradeoff, depth if exact else VISIBLE)
        ]
    if cut is not None:
        policies = [_on_bins(policy, link, cut) for policy in policies]
    points = [(each.delay, each.power, each.loss) for each in (policy.averages(link) for policy in policies)]
    delay, power, loss = np.transpose(points)
    return Frontier(
        delay, power, loss, np.array([policy.lam for policy in policies]), tuple(policies), by_loss
    )


def _seen_in_bins(link: Link, bins: Bins) -> Link:
    """The link whose gains are the bins' harmonic means. It has the same costs and the same chain."""
    fading = dynamics_of(link.without_real_fading("a frontier on bins")).fading
    gains = Bins.gain_of(bins.inverse, link)
    channel: dict[str, Any] = {
        "kind": "discrete",
        "gains": gains.tolist(),
        "probs": (bins.mass / bins.mass.sum()).tolist(),
    }
    if fading.bands > 1:
        edges = np.maximum(gains, fading.low / 2)[:-1][np.diff(bins.band) > 0].tolist()
        channel = {
            "kind": "markov",
            "base": channel,
            "edges": edges,
            "transitions": fading.transitions.tolist(),
        }
    return link.replace(channel=channel)


def _on_bins(policy: Policy, link: Link, bins: Bins) -> Policy:
    """The same choices, with each cut between two harmonic means moved to the edge between their bins."""
    atoms = dynamics_of(policy.link).fading.atoms
    assert atoms is not None
    link = link.replace(drop_penalty=policy.link.drop_penalty)
    edges = np.concatenate([[0.0], bins.edges, [np.inf]])[atoms.searchsorted(policy.edges, side="right")]
    if isinstance(policy, RandomizedPolicy):
        return RandomizedPolicy(link, edges, policy.probs, policy.lam, by_state=True)
    assert isinstance(policy, ThresholdPolicy)
    return ThresholdPolicy(link, edges, policy.rates, policy.lam, by_state=True)


def _split_chords(tradeoff: Tradeoff, least_depth: float) -> list[Optimum]:
    found = [tradeoff.fastest(), tradeoff.cheapest()]
    chords = [(found[0], found[1])]
    while chords:
        fast, slow = chords.pop()
        middle, depth = tradeoff.chord(fast, slow)
        if depth > least_depth:
            found.append(middle)
            chords += [(fast, middle), (middle, slow)]
            limits.refuse_above(
                limits.TABLE_ENTRIES, len(found) * middle.pieces.edges.size, "frontier: points * thresholds"
            )
    return _corners(sorted(found, key=lambda optimum: optimum.averages.queue))


def _corners(points: list[Optimum]) -> list[Optimum]:
    """Ties can return a point inside an edge, and both ends can be one point."""
    kept = points[:1]
    for point in points[1:]:
        if point.averages.power >= kept[-1].averages.power * (1 - FLAT):
            continue
        while len(kept) > 1 and _is_on_chord(kept[-2], kept[-1], point):
            kept.pop()
        kept.append(point)
    return kept


def _is_on_chord(fast: Optimum, middle: Optimum, slow: Optimum) -> bool:
    queues, powers = np.transpose([(end.averages.queue, end.averages.power) for end in (fast, slow)])
    return bool(middle.averages.power >= np.interp(middle.averages.queue, queues, powers) * (1 - FLAT))


def _sample_bounds(link: Link) -> list[Policy]:
    least, most = least_delay(link), Tradeoff(link).cheapest().averages.delay
    if least == np.inf:
        cause = "powers" if link.powers else "peak_power"
        raise InputError(f"{cause}: no packet ever gets through, so there is no frontier")
    if most == np.inf:
        # Dropping is so cheap that the cheapest policy sends nothing, and the curve has no end.
        most = 4 * link.buffer * least / dynamics_of(link).mean_arrival
    solutions = []
    for bound in np.geomspace(least, max(most, least), DROP_POINTS):
        with suppress(CannotMix):  # no policy has this point
            solutions.append(within_delay(link, bound))
    rising = [later for earlier, later in pairwise(solutions) if later.delay > earlier.delay * (1 + 1e-9)]
    return [solution.policy for solution in solutions[:1] + rising]


def _sample_penalties(link: Link) -> list[Policy]:
    check_can_lose(link, "loss")
    tradeoff, policies, last = LossTradeoff(link), [], np.inf
    for optimum in tradeoff.rising(PENALTY_STEP):
        if optimum.averages.loss < last * (1 - 1e-9):
            policies.append(tradeoff.policy(optimum))
            last = optimum.averages.loss
        if last <= max(LEAST_LOSS, 1.001 * tradeoff.least_loss):
            break
    if last > max(LEAST_LOSS, tradeoff.least_loss * (1 + 1e-9)):  # the steps only creep up to the end
        policies.append(within_loss(link, tradeoff.least_loss).policy)
    return policies
