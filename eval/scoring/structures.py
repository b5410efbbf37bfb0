"""How close a policy's shape is to the optimal thresholds."""

from dataclasses import dataclass, field

import numpy as np

from delaypower.baselines.policies.mixing import common_pieces
from delaypower.baselines.policies.piecewise import Policy
from delaypower.baselines.solving.comparators import optimum_of
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.eval.probing.quadrature import Drawn

SLIVER = 1e-6  # a dip that holds less probability than this is rounding in a network


@dataclass(frozen=True)
class Structure:
    """What `structure` returns: how a policy's thresholds compare with the optimal ones.

    Shares are of the slots that this policy plays. An infeasible action counts as the one it is clipped to.

    Attributes:
        agreement: The share of slots in which it takes the action that the optimum would.
        threshold_errors: Indexed by `[state, band, rate - 1]`. 0.1 means that its threshold is 10% too high.
            NaN where the optimum has no threshold. If the policy switches back and forth, its threshold is
            the one that would send that rate or more equally often.
        threshold_error: The mean size of those errors, weighted by the time spent in each state.
        monotone_in_gain: Whether the rate never falls as the gain rises within a band.
        monotone_in_queue: Whether the rate never falls when a new packet joins the queue.
        randomness: The share of slots in which the action that it draws is not its likeliest.
    """

    agreement: float
    threshold_error: float
    monotone_in_gain: bool
    monotone_in_queue: bool
    randomness: float
    threshold_errors: np.ndarray = field(repr=False, compare=False)


def structure_of(policy: Policy, link: Link, lam: float, drawn: Drawn | None = None) -> Structure:
    """`drawn` is what the network behind `policy` does when it draws its rates."""
    policy, optimum = policy.on(link), optimum_of(link, lam).policy
    dynamics = dynamics_of(link)
    occupancy = policy.averages(link).occupancy
    edges, tops = common_pieces(link, policy.edges, optimum.edges)
    state = dynamics.states.all[:, None]
    mass = dynamics.fading.masses(edges)
    band, shown = dynamics.fading.band_of(tops), dynamics.fading.shown
    sending, best = policy.sending(link, state, tops), optimum.sending(link, state, tops)
    slots = occupancy[state, band] * mass

    errors = _thresholds(policy, link) / _thresholds(optimum, link, inner_only=True) - 1
    weights = occupancy.reshape(len(errors), shown.bands, -1).sum(axis=2, keepdims=True) * ~np.isnan(errors)
    unlikely = slots * (1 - sending.max(axis=2)) if drawn is None else occupancy * drawn.unlikely
    return Structure(
        agreement=float((slots * (sending * best).sum(axis=2)).sum()),
        threshold_error=float(np.nansum(weights * np.abs(errors)) / weights.sum()) if weights.any() else 0.0,
        monotone_in_gain=_monotone_in_gain(sending @ dynamics.actions.packets, shown.band_of(tops), mass),
        monotone_in_queue=_monotone_in_queue(policy, link),
        randomness=float(unlikely.sum()),
        threshold_errors=errors,
    )


def _thresholds(policy: Policy, link: Link, inner_only: bool = False) -> np.ndarray:
    dynamics = dynamics_of(link)
    by_rate = policy.behaviour(link).send @ np.equal.outer(dynamics.departures, dynamics.rates)
    if (laws := dynamics.fading.shown.laws) != dynamics.fading.laws:
        by_rate = (dynamics.fading.stationary @ by_rate)[:, None]
    below = np.clip(np.cumsum(by_rate, axis=2)[..., :-1], 0, 1)
    # The nudge keeps a share that ends exactly on an atom from falling back onto it.
    gains = np.stack(
        [law.quantile(np.minimum(below[:, band] + 1e-13, 1)) for band, law in enumerate(laws)], 1
    )
    return np.where((below > SLIVER) & (below < 1 - SLIVER), gains, np.nan) if inner_only else gains


def _monotone_in_gain(mean_rate: np.ndarray, band: np.ndarray, mass: np.ndarray) -> bool:
    state, piece = np.nonzero(mass > SLIVER)
    neighbours = (np.diff(state) == 0) & (np.diff(band[state, piece]) == 0)
    return not (neighbours & (np.diff(mean_rate[state, piece]) < -SLIVER)).any()


def _monotone_in_queue(policy: Policy, link: Link) -> bool:
    dynamics = dynamics_of(link)
    state = np.flatnonzero(dynamics.states.fuller != dynamics.states.all)[:, None]
    fuller = dynamics.states.fuller[state]
    edges, tops = common_pieces(link, policy.edges[state[:, 0]], policy.edges[fuller[:, 0]])
    rise = (policy.sending(link, fuller, tops) - policy.sending(link, state, tops)) @ dynamics.actions.packets
    return not ((rise < -SLIVER) & (dynamics.fading.masses(edges) > SLIVER)).any()
