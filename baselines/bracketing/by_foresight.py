"""The bracket of a cell: from a scheduler that sees the future and pays for it, to the congestion index."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from delaypower.baselines.bracketing.estimates import regrets_of, savings_of_foresight
from delaypower.baselines.bracketing.fitted_values import congestion_index, lagrangian_index, penalty_values
from delaypower.baselines.bracketing.reference_runs import Scheduler
from delaypower.baselines.bracketing.user_kinds import user_kinds_of
from delaypower.baselines.cell_solver.whittle_relaxation import whittle_relaxation
from delaypower.baselines.policies.cell_policies import CellPolicy, SeparatePolicy
from delaypower.baselines.results import Bracket, drop_penalties
from delaypower.baselines.trials import TUNING_SEED
from delaypower.baselines.unseen import CONFIDENCE, RARE, margin_of, unseen_losses, widened
from delaypower.common import limits
from delaypower.common.progress import reporting
from delaypower.envs.model.cell import Cell
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System

SLOTS, FRESH_DRAWS, SUBGRADIENT_STEPS = 1_000, 64, 60
# Larger cells vary less, and get fewer runs: this work over their actions, and over their states * actions.
PLAYING_WORK, FORESEEING_WORK = 32_768, 12_000
FEWEST_RUNS, MOST_RUNS_RANKED = 8, 4_096


class Fit(NamedTuple):
    scheduler: Scheduler
    policy: SeparatePolicy
    fallback: str | None


@lru_cache(maxsize=16)
def by_foresight(cell: Cell, lam: float, seed: int, effort: float) -> Bracket:
    relaxed, (scheduler, policy, fallback) = whittle_relaxation(cell, lam), fit_of(cell, lam, effort)
    playing, fitting, foreseeing = np.random.default_rng(seed).spawn(3)
    root, actions = min(effort, 4) ** 0.5, sharing_of(cell).actions + len(cell.users) - 1
    slots = round(SLOTS * np.clip(root, 0.1, 1))
    with reporting() as report:
        runs = _runs(effort * np.clip(PLAYING_WORK / actions, 64, 1_024))
        regrets = regrets_of(
            scheduler, relaxed, runs, slots, playing, lambda share: report(share, "Simulating")
        )
        upper = relaxed.bound + _most_regret(cell, regrets)
        if fallback:
            return Bracket(relaxed.bound, upper, lam, policy, fallback, scheduler="index")
        report(None, "Fitting the penalties")
        affordable = FORESEEING_WORK / _choices(cell)
        savings = savings_of_foresight(
            scheduler,
            penalty_values(scheduler, relaxed.price, fitting, effort),
            _runs(effort * np.clip(affordable, FEWEST_RUNS, 32)),
            slots,
            round(FRESH_DRAWS * root * np.clip(affordable / FEWEST_RUNS, 0.5, 1)) + 1,
            round(SUBGRADIENT_STEPS * root) + 1,
            foreseeing,
            lambda share: report(share, "Bounding the cell by a scheduler that sees the future"),
        )
    # The few foreseen runs miss the costliest slots, in which foresight might have saved everything.
    usual = np.quantile(regrets[:MOST_RUNS_RANKED], max(1 - RARE / (len(savings) * slots), 0))
    common = regrets.clip(max=usual, out=regrets).mean(axis=1, dtype=float)
    lower = relaxed.bound + max(float(common.mean() - savings.mean()) - margin_of(common, savings), 0)
    return Bracket(min(lower, upper), upper, lam, policy)


def _most_regret(cell: Cell, regrets: np.ndarray) -> float:
    """The upper confidence limit of the mean. With a block for each user, none is ever kept waiting."""
    means = regrets.mean(axis=1, dtype=float)
    unseen = unseen_losses(cell, regrets.size, len(regrets), CONFIDENCE) * drop_penalties(cell)
    allowance = unseen.max() / regrets.size * (cell.blocks < len(cell.users))
    return max(float(means.mean() + widened(margin_of(means), allowance)), 0.0)


@lru_cache(maxsize=4)
def fit_of(cell: Cell, lam: float, effort: float) -> Fit:
    relaxed = whittle_relaxation(cell, lam)
    scheduler = lagrangian_index(user_kinds_of(cell, lam, relaxed), cell.blocks)
    if (fallback := fallback_of(cell, lam)) is None:
        with reporting() as report:
            rng = np.random.default_rng(TUNING_SEED)
            scheduler = congestion_index(scheduler, relaxed.price, rng, effort, report)
    return Fit(scheduler, scheduler.policy(cell, lam), fallback)


def congestion_index_near(cell: Cell, lam: float, effort: float) -> Callable[[Cell, float], CellPolicy]:
    """It makes the scheduler for the same users at other prices too.

    A fit is slow, so only the part that Whittle's values give follows the prices.
    """

    def index(cell: Cell, lam: float) -> list[np.ndarray]:
        tables = lagrangian_index(user_kinds_of(cell, lam, whittle_relaxation(cell, lam)), cell.blocks)
        return list(map(np.array, tables.policy(cell, lam).to_dict()["parts"]["tables"]))

    fitted = fit_of(cell, lam, effort).policy
    parts = fitted.to_dict()["parts"]
    rest = list(map(np.subtract, parts.pop("tables"), index(cell, lam)))
    return lambda cell, lam: type(fitted)(cell, lam, list(map(np.add, index(cell, lam), rest)), **parts)


def fallback_of(cell: System, lam: float) -> str | None:
    if (size := _choices(cell)) > limits.BRACKET_CHOICES:
        cause = f"their states * actions add up to {size:,}, above the limit of {limits.BRACKET_CHOICES:,}"
    elif any(each.prices.excess.any() for each in whittle_relaxation(cell, lam).users):
        cause = "one of them has queues that it can never get out of"
    else:
        return None
    return f'users: {cause}, so the bracket is only lower_bound and the scheduler "index"'


def _choices(cell: System) -> int:
    """States * actions, summed over the users, each in its phase with the most states."""
    return sum(np.bincount(user.states.phase).max() * user.actions.count for user in sharing_of(cell).users)


def _runs(wanted: float) -> int:
    return max(round(wanted), FEWEST_RUNS)
