"""What to say beside an optimum: where a model of bands misses real fading, and what the optimum means."""

import math
from contextlib import suppress
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np

from delaypower.baselines.link_solver.objectives import optimum_at
from delaypower.baselines.results import Solution
from delaypower.common.errors import InputError, SolverError
from delaypower.common.notices import note
from delaypower.envs.channels.band_process import Fading
from delaypower.envs.model.axes import keeps_step
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System

# A band is too coarse when it is this wide (7 dB), this common, and this much likelier after itself.
WIDE, COMMON, LASTING = 5.0, 0.01, 0.25
COSTLY, NOTICEABLE = 1e-3, 1e-6
# A report's error is too lasting when its share of the gain's variance exceeds the first, and the second
# times doppler * slot. Both come from the traces of benchmarks/reports.py.
LARGE_ERROR, LASTING_ERROR = 0.01, 4.8
MANY_LOST, MOST_LOST = 0.01, 0.5

note_once = lru_cache(maxsize=16)(note)  # every score of a training run meets the same optimum


def note_coarse_bands(link: Link) -> None:
    """Within a band the gain is drawn anew, so a wide one lets a packet wait out a fade that would last."""
    dynamics = dynamics_of(link)
    fading = dynamics.fading.shown
    if fading.bands == 1 or link.overflow == "forbid" or not link.drop_penalty:
        return
    worth_sending_above = max(
        dynamics.actions.floors[1], link.energy[1] / min([link.drop_penalty, *(link.powers or ())[-1:]])
    )
    band = int(fading.band_of(np.array(worth_sending_above)))
    law, share = fading.laws[band], fading.stationary[band]
    if law.high > WIDE * law.low and share > COMMON and fading.transitions[band, band] > share + LASTING:
        note(
            "channel: its bands are too coarse to promise a loss or a deadline. Packets are lost in the band "
            f"of gains from {max(law.low, fading.low):.3g} to {law.high:.3g}, where the model ends a deep "
            "fade in one slot. Real fading may lose several times as many: use a clarke or gauss-markov "
            "channel for that"
        )


def note_lasting_errors(link: Link) -> None:
    """The model draws a report's error anew in each slot. On slow fading, a second try meets it again."""
    fading = dynamics_of(link).fading
    if fading.bands == 1 or link.csi is None or link.csi.correlation is None:
        return
    error = 1 - link.csi.correlation**2
    if error > max(LARGE_ERROR, LASTING_ERROR * _fading_speed(fading)):
        note(
            "csi: the reports are too old for fading this slow. The model draws a report's error anew in "
            "every slot, but in real fading it lasts, so the true cost can be several times this one: use a "
            "clarke channel with csi.lag for that"
        )


def _fading_speed(fading: Fading) -> float:
    """`doppler * slot`, from Rice's formula for how often Rayleigh fading crosses a level."""
    flows = fading.stationary[:, None] * fading.transitions
    crossings = [flows[:edge, edge:].sum() for edge in range(1, fading.bands)]
    above = np.cumsum(fading.stationary[::-1])[-2::-1].clip(1e-12, 1 - 1e-12)
    return float(np.max(crossings / (above * np.sqrt(-2 * np.pi * np.log(above)))))


def note_cheap_drops(system: System, best: Solution) -> None:
    for index, (user, loss) in enumerate(zip(system.users, best.losses, strict=True)):
        is_cheap = user.drop_penalty < dynamics_of(user).packet_price
        is_cheap |= bool(user.sleep) and loss > 1 - NOTICEABLE  # it never wakes
        if is_cheap and loss > (MOST_LOST if user.drop_penalty else MANY_LOST):
            whose = f"users[{index}]: " * (len(system.users) > 1)
            note_once(
                f"{whose}drop_penalty: it is {user.drop_penalty:g}, so losing a packet costs less than "
                f"sending it, and the optimum loses {100 * loss:.4g}% of them. Raise it, or give max_loss"
            )
            return


def note_idle_room(link: Link, best: Solution) -> None:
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
        cured = optimum_at(link.replace(buffer=buffer), best.lam).lagrangian
        if cured < best.lagrangian * (1 - COSTLY):
            note_once(
                f'buffer: overflow = "forbid" keeps room for {link.max_arrival} packets in every slot, even '
                f"where so many cannot arrive, and that forces early sending here. With buffer = {buffer} "
                f"the Lagrangian falls from {best.lagrangian:.3g} to {cured:.3g}"
            )


def leaves_a_start_open(system: System) -> bool:
    """Whether two cycles keep step for ever, and at least one of them starts at random."""
    users = sharing_of(system).users
    cycles = [(user.traffic.cycle[0], keeps_step(user)) for user in users]
    cycles += [(user.fading.chain.cycle[0], False) for user in users]
    cycles = [each for each in cycles if each[0] > 1]
    return any(
        math.gcd(one, other) > 1 and not (is_set and also_set)
        for (one, is_set), (other, also_set) in combinations(cycles, 2)
    )


def note_starts(system: System, by_start: Any) -> None:
    """`by_start` holds the optimum of each communicating class, or is None where those are not known."""
    _note_drifting_offsets(system)
    if not leaves_a_start_open(system):
        return
    advice = "Give each user's periodic arrivals an offset to choose one"
    if by_start is None:
        note_once(f"each reset aligns the cycles anew, so figures and bounds are means over starts. {advice}")
    elif np.ptp(by_start) > NOTICEABLE * np.max(by_start):
        note_once(
            "each reset aligns the cycles anew, so figures and bounds are means over starts. By start, the "
            f"optimum is from {np.min(by_start):.6g} to {np.max(by_start):.6g}. {advice}"
        )


def _note_drifting_offsets(system: System) -> None:
    users = sharing_of(system).users
    drifting = [
        index
        for index, user in enumerate(users)
        if user.link.traffic.first_phase is not None and not keeps_step(user) and user.states.phases > 1
    ]
    if drifting and sum(user.states.phases > 1 for user in users) > 1:
        note_once(
            f"users[{drifting[0]}]: offset: the gaps of a fractional period are random, so the user drifts "
            "and its offset changes no long-run figure. A whole period keeps it"
        )
