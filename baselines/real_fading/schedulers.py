"""The schedulers that value their queues on real fading.

In a cell, each user values a block as if later ones cost a fee, and the largest claims are served. The best
fee is above the relaxation's, since a user that waits may not get a block when it wants one.
"""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from delaypower.baselines.cell_solver.whittle_relaxation import with_fee
from delaypower.baselines.policies.cell_policies import CongestionPolicy, SeparatePolicy
from delaypower.baselines.policies.piecewise import ThresholdPolicy
from delaypower.baselines.policies.predictive import PredictivePolicy
from delaypower.baselines.real_fading.memoryless import fit_bins
from delaypower.baselines.real_fading.predictor import fit_planner
from delaypower.baselines.real_fading.relaxation import kinds_of, relaxation_of
from delaypower.baselines.real_fading.samples import FITTING_SEED, layout_for
from delaypower.envs.model.link import Link
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System

# The slots of a trial at full effort. `predictive` is slower to play, and its regret is less noisy.
SLOTS = {"memoryless": 1_000_000, "predictive": 100_000}
TUNING_SHARE = 0.2
SURCHARGES = (0.0, 0.04, 0.1, 0.19, 0.33, 0.55, 0.9)  # on the relaxation's fee, in the cost of a block
SLOPES = (0.0, 0.07, 0.15, 0.3)  # of the savings, in the congestion
SHARED_FITS = 4  # up to so many kinds of user share one fit's slots

Maker = Callable[[System, float], Any]  # from a problem and its `lam` to a policy


@lru_cache(maxsize=16)
def tuned_near(name: str, system: System, lam: float, effort: float) -> Maker:
    """It makes this scheduler for the same users at other prices too, with the fee that was tuned here."""
    relaxation, make = relaxation_of(system, lam), _predictive if name == "predictive" else _memoryless
    if name == "index" or system.blocks == len(system.users):
        return partial(make, effort=effort, fee=relaxation.fee)
    layout = layout_for(system, SLOTS.get(name, SLOTS["memoryless"]) * TUNING_SHARE * effort)

    def best(makers: list[Maker], place: int) -> Maker:
        """By descent from that place."""

        @cache
        def regret(place: int) -> float:
            played = relaxation.play(makers[place](system, lam), *layout, FITTING_SEED + 3)
            return relaxation.regrets(*played)[0].sum()

        for step in (1, -1):
            while 0 <= place + step < len(makers) and regret(place + step) < regret(place):
                place += step
        return makers[place]

    if name == "congestion-index":
        plain = tuned_near("memoryless", system, lam, effort)
        return best([partial(_congested, plain, slope) for slope in SLOPES], 0)
    fees = relaxation.fee + np.multiply(SURCHARGES, relaxation.block_cost)
    return best([partial(make, effort=effort, fee=fee) for fee in fees.tolist()], 2)


def names_for(system: System) -> list[str]:
    """Those that may be the best. Where the present gains tell all, there is nothing to predict."""
    return ["memoryless"] + ["predictive"] * any(user.why_bracketed for user in system.users)


def _memoryless(system: System, lam: float, effort: float, fee: float) -> Any:
    if isinstance(system, Link):
        edges, actions, _ = fit_bins(system, lam, effort)
        return ThresholdPolicy(system, edges, actions, lam, by_state=True)
    return SeparatePolicy(system, lam, **_tables(system, lam, effort, fee))


def _predictive(system: System, lam: float, effort: float, fee: float) -> Any:
    if "predictive" not in names_for(system):
        return _memoryless(system, lam, effort, fee)
    kinds = list(kinds_of(system, lam))
    planners = [
        {"users": members} | fit_planner(link, own, fee) for members, link, own in kinds if link.why_bracketed
    ]
    others = _tables(system, lam, effort, fee) if len(planners) < len(kinds) else None
    return PredictivePolicy(system, lam, planners, others)


def _congested(plain: Maker, slope: float, cell: System, lam: float) -> CongestionPolicy:
    parts, users = plain(cell, lam).to_dict()["parts"], sharing_of(cell).users
    loads = [user.states.queue.repeat(len(own) + 1) for user, own in zip(users, parts["edges"], strict=True)]
    queues = np.array([each.queue for each in relaxation_of(cell, lam).averages])
    slopes = [np.multiply(slope, table) for table in parts["tables"]]
    return CongestionPolicy(cell, lam, **parts, slopes=slopes, loads=loads, usual=queues.sum() - queues)


def _tables(cell: System, lam: float, effort: float, fee: float) -> dict[str, Any]:
    kinds, fits = list(kinds_of(cell, lam)), dict[int, Any]()
    for members, link, own in kinds:
        share = effort / min(len(kinds), SHARED_FITS)
        fits |= dict.fromkeys(members, fit_bins(with_fee(link, fee), own, share))
    edges, _, tables = zip(*(fits[user] for user in sorted(fits)), strict=True)
    return {"tables": tables, "edges": edges}
