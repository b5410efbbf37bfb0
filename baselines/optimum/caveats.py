"""Warnings that an optimum is exact for a model that may not be the one the user meant."""

from contextlib import suppress

import numpy as np

from delaypower.baselines.solver.objectives import solve_link
from delaypower.baselines.solver.results import Solution
from delaypower.common.errors import InputError, SolverError
from delaypower.common.notices import warn
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link

# A band is too coarse when it is this wide (7 dB), this common, and this much likelier after itself.
WIDE, COMMON, LASTING = 5.0, 0.01, 0.25
NOTICEABLE = 1e-3


def warn_of_coarse_bands(link: Link) -> None:
    """Within a band the gain is drawn anew, so a wide one lets a packet wait out a fade that would last."""
    dynamics = dynamics_of(link)
    fading = dynamics.fading
    if fading.bands == 1 or link.overflow == "forbid" or not link.drop_penalty:
        return
    worth_sending_above = max(dynamics.floors[1], dynamics.energy[1] / link.drop_penalty)
    band = int(fading.band_of(worth_sending_above))
    law, share = fading.laws[band], fading.stationary[band]
    if law.high > WIDE * law.low and share > COMMON and fading.transitions[band, band] > share + LASTING:
        warn(
            "channel: its bands are too coarse to promise a loss or a deadline. Packets are lost in the band "
            f"of gains from {max(law.low, fading.low):.3g} to {law.high:.3g}, where the model ends a deep "
            "fade in one slot, so real fading may lose several times as many. Use narrower bands, as "
            'markov_rayleigh(..., spacing="db") has, and check the policy with evaluate(replay=) on a '
            "recording or a clarke_trace"
        )


def warn_of_idle_room(link: Link, best: Solution) -> None:
    """A link that may not drop keeps room for its largest burst, even in phases that rule one out."""
    if link.overflow != "forbid":
        return
    dynamics = dynamics_of(link)
    can_arrive = dynamics.traffic.transitions @ dynamics.arrivals > 0
    spare = can_arrive[:, ::-1].argmax(axis=1)  # by phase: the room that no arrival can need
    states = dynamics.states
    is_hurried = (spare[states.phase] > 0) & (states.queue > link.buffer - link.max_arrival)
    if not is_hurried.any() or not best.policy.averages(link).occupancy[is_hurried].any():
        return
    buffer = link.buffer + int(spare.max())
    with suppress(InputError, SolverError):  # the larger link may be past the limits
        cured = solve_link(link.replace(buffer=buffer), "lam", best.lam).lagrangian
        if cured < best.lagrangian * (1 - NOTICEABLE):
            warn(
                f'buffer: overflow = "forbid" keeps room for {link.max_arrival} packets in every slot, even '
                f"where so many cannot arrive, and that forces early sending here. With buffer = {buffer} "
                f"the Lagrangian falls from {best.lagrangian:.3g} to {cured:.3g}"
            )
