"""The bracket under bounds: the Lagrangian's lower end, and a scheduler that is tuned to keep the limits."""

from dataclasses import replace
from functools import lru_cache, partial
from operator import attrgetter
from typing import Any

import numpy as np

from delaypower.baselines.bracketing.by_foresight import by_foresight, congestion_index_near
from delaypower.baselines.bracketing.by_hindsight import by_hindsight
from delaypower.baselines.bracketing.multipliers import Found, Lagrangian, dual_ascent
from delaypower.baselines.cell_solver.joint_chain import exact_trial
from delaypower.baselines.policies.policy_files import for_bounds
from delaypower.baselines.real_fading.samples import layout_for, warm_up_of
from delaypower.baselines.real_fading.schedulers import SLOTS, names_for, tuned_near
from delaypower.baselines.results import Bracket, drop_penalties
from delaypower.baselines.trials import BROKEN, Trial, trial
from delaypower.baselines.unseen import RARE, margin_of, widened
from delaypower.common.errors import InputError
from delaypower.common.progress import solver_progress
from delaypower.envs.model.joint_states import alike_users
from delaypower.envs.model.objective import Objective, raised_bounds
from delaypower.envs.model.system import System

COPIES, CELL_SLOTS, FADING_FACTOR = 512, 600_000, 3
LEAST_EFFORT = 0.1  # with fewer slots, the margins would break limits that can be kept
RARE_MARGINS, MOST_FOR_RARE_LOSSES = 20, 8  # a limit should allow so many times the losses that go unseen
# Each fits the scheduler anew, and has a share of the slots, a tolerance and a number of steps.
STAGES = ((1 / 8, 0.02, 14), (1 / 8, 0.01, 8), (1.0, 0.003, 6))
ROOM = 1.02  # on the nearest limits, so that a search for them succeeds


class Tuning:
    """One scheduler's search for the least spend within the limits, from the relaxation's multipliers."""

    def __init__(self, name: str, system: System, objective: Objective, effort: float) -> None:
        self.name, self._effort = name, effort
        self._lagrangian, relaxed = _relaxed(system, objective)
        places = relaxed.places
        for share, tolerance, steps in STAGES:
            self.fitted_at, problem = places, self._lagrangian.problem(places)
            near: Any = partial(tuned_near, name) if system.why_bracketed else congestion_index_near
            judge = partial(self._judge, near(*problem, effort * share), share)
            places = (found := dual_ascent(judge, places, tolerance, steps)).places
        self.policy, self.played = for_bounds(found.result[0], system, objective), found.result[1]
        self.keeps, self.cost = found.cost < BROKEN, found.cost

    def play(self, policy: Any, share: float = 1.0, **seed: Any) -> Trial:
        lagrangian, system = self._lagrangian, self._lagrangian.system
        slots: float = (
            SLOTS.get(self.name, SLOTS["memoryless"]) * FADING_FACTOR if system.why_bracketed else CELL_SLOTS
        )
        slots *= max(self._effort, LEAST_EFFORT)
        if limits := lagrangian.objective.limits("max_loss"):
            unseen = RARE * np.array([user.max_arrival for user in system.users])
            needed = np.max(RARE_MARGINS * unseen / np.maximum(limits * lagrangian.loads, 1 / BROKEN))
            slots = np.clip(needed, slots, MOST_FOR_RARE_LOSSES * slots)
        if system.why_bracketed:
            copies, length = layout_for(system, slots * share)
        else:
            copies = round(COPIES * min(slots * share / CELL_SLOTS, 1) ** 0.5)
            length = round(slots * share / copies)
        return trial(policy, system, copies, length, warm_up_of(system), **seed)

    def _judge(self, make: Any, share: float, places: np.ndarray) -> Found:
        """A short trial allows for the margins of a full one, since it only aims that."""
        lagrangian, system, objective = self._lagrangian, self._lagrangian.system, self._lagrangian.objective
        solver_progress(f"Tuning {self.name} for {objective}")
        policy = make(*lagrangian.problem(places))
        played = exact_trial(policy, system, objective) or self.play(policy, share)
        cost, shares = played.judged(system, objective, share)
        return Found(cost, lagrangian.by_kind(shares), places, (policy, played))


tuning_of = lru_cache(maxsize=8)(Tuning)


@lru_cache(maxsize=8)
def _relaxed(system: System, objective: Objective) -> tuple[Lagrangian, Found]:
    solver_progress(f"Finding the multipliers of {objective}")
    return (lagrangian := Lagrangian(system, objective)), lagrangian.relaxed()


def least_spend(system: System, objective: Objective, seed: int, effort: float, fitting: float) -> Bracket:
    lagrangian, relaxed = _relaxed(system, objective)

    def at(places: np.ndarray) -> Bracket:
        priced, lam = lagrangian.problem(places)
        if not lam and not drop_penalties(priced).any():
            raise InputError(f"{objective.name}: it can be met without using any power, so no gap is defined")
        if system.why_bracketed:
            return by_hindsight(priced, lam, seed, effort, fitting)
        return by_foresight(priced, lam, seed, effort)

    names = ["congestion-index"]
    if system.why_bracketed:
        names = sorted(names_for(system), key=at(relaxed.places).scheduler.__ne__)
    tuning = _first_to_keep(names, system, objective, effort)
    # Where the scheduler is nearly optimal, its multipliers are better than the relaxation's.
    places = relaxed.places if system.why_bracketed else tuning.fitted_at
    if not system.why_bracketed and at(places).lower - lagrangian.allowance(places) < -relaxed.cost:
        places = relaxed.places
    lower = max(at(places).lower - lagrangian.allowance(places), 0.0)

    played = tuning.play(tuning.policy, 1 if system.why_bracketed else 2, seed=[seed, 4])
    spend, unseen = played.spend(lagrangian.system), np.max(played.unseen * drop_penalties(lagrangian.system))
    upper = float(spend.mean() + widened(margin_of(spend), unseen))
    waiting, queues = lagrangian.prices(places)[0], tuning.played.flows.queue.mean(axis=0)
    lam = (
        float(waiting @ queues / (queues @ system.weights)) if waiting.any() and any(system.weights) else 0.0
    )
    multipliers = tuple(lagrangian.multipliers(places).ravel().tolist())
    found = replace(at(places), lower=min(lower, upper), upper=upper, lam=lam, policy=tuning.policy, gap=None)
    name = found.scheduler if found.fallback else tuning.name
    return replace(found, multipliers=multipliers, scheduler=name, _ends=None)


def _first_to_keep(names: list[str], system: System, objective: Objective, effort: float) -> Tuning:
    tunings = []
    for name in names:
        tunings.append(tuning_of(name, system, objective, effort))
        if tunings[-1].keeps:
            return tunings[-1]
    played, kinds = min(tunings, key=attrgetter("cost")).played, alike_users(system, objective.by_user)
    kept = np.array([bound.limits for bound in objective.bounds])
    for own, bound in zip(kept, objective.bounds, strict=True):
        figures = ROOM * played.most(bound)
        for members in kinds:
            own[members] = max(own[members[0]], figures[members].max())
    raise InputError(
        f"{objective.name}: no scheduler was found that is sure to keep {objective}. The nearest limits that "
        f"one kept are {raised_bounds(dict(zip(dict(objective.bounds), kept, strict=True)))}"
    )
