"""The bracket on real fading: from users that know all the gains, to the better of two schedulers.

Both ends are measured against the relaxation on the very same gains. Only its own mean needs a long sample.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from delaypower.baselines.real_fading.relaxation import relaxation_of, relaxed_cost
from delaypower.baselines.real_fading.samples import layout_for, lookahead_of
from delaypower.baselines.real_fading.schedulers import SLOTS, names_for, tuned_near
from delaypower.baselines.real_fading.slot_fees import Stretches
from delaypower.baselines.results import Bracket, drop_penalties
from delaypower.baselines.unseen import CONFIDENCE, margin_of, unseen_losses, widened
from delaypower.common.errors import InputError
from delaypower.envs.model.system import System

NO_GAP = "lam: at 0, with no drop_penalty, never sending costs nothing, so no gap is defined"
PRICED_SLOTS, STRETCH_IN_LOOKAHEADS, FEWEST_STRETCHES, SUBGRADIENT_STEPS = 100_000, 6, 8, 16
ENTRIES_AT_ONCE = 12_000_000  # slots * copies * states * actions


@lru_cache(maxsize=16)
def by_hindsight(system: System, lam: float, seed: int, effort: float, fitting: float) -> Bracket:
    """`fitting` is the effort behind the schedulers."""
    relaxation = relaxation_of(system, lam)
    cost, margin = relaxed_cost(system, lam, seed, effort)
    if cost <= 0:
        raise InputError(NO_GAP)
    found: list[tuple[Any, ...]] = []
    for name in names_for(system):
        policy = tuned_near(name, system, lam, fitting)(system, lam)
        played = relaxation.play(policy, *layout_for(system, SLOTS[name] * effort), [seed, 1])
        found.append((name, policy, played.states[0].size, *relaxation.regrets(*played)))
    name, policy, slots, regrets, own = min(found, key=lambda each: each[3].sum() / each[4].sum())
    gap = float(regrets.sum() / own.sum())
    unseen = np.max(unseen_losses(system, slots, len(own), CONFIDENCE) * drop_penalties(system)) / own.sum()
    most = gap + widened(margin_of(regrets - gap * own) / own.mean(), unseen)
    lift = min(lift_of(system, lam, seed, effort), max(gap, 0))
    lower, upper = max(cost - margin, 0) * (1 + lift), float((cost + margin) * (1 + most))
    ends = cost * (1 + lift), cost * (1 + gap)
    return Bracket(lower, upper, lam, policy, None, ends[1] / ends[0] - 1, scheduler=name, _ends=ends)


def lift_of(system: System, lam: float, seed: int, effort: float) -> float:
    """The share by which a fee for each slot surely raises the relaxation's bound."""
    if system.blocks == len(system.users):
        return 0.0
    relaxation, rng = relaxation_of(system, lam), np.random.default_rng([seed, 3])
    slots = round(STRETCH_IN_LOOKAHEADS * lookahead_of(system) * np.clip(effort, 0.1, 1) ** 0.5)
    copies = max(np.prod(layout_for(system, PRICED_SLOTS * effort)) // slots, FEWEST_STRETCHES)
    parts, found = min(1 + copies * slots * relaxation.choices // ENTRIES_AT_ONCE, copies), []
    for part in np.array_split(np.arange(copies), parts):
        stretches = Stretches(relaxation, len(part), slots, rng)
        found.append([stretches.bound(SUBGRADIENT_STEPS) - stretches.own, stretches.own])
        del stretches
    gains, own = np.hstack(found)
    lift = gains.sum() / own.sum()
    return max(float(lift - margin_of(gains - lift * own) / own.mean()), 0.0)
