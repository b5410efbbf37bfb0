"""`bracket`: an optimum, trapped between a good scheduler and one that sees the future."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from delaypower.baselines.bracketing.estimates import regrets_of, savings_of_foresight
from delaypower.baselines.bracketing.fitted_values import congestion_index, lagrangian_index, penalty_values
from delaypower.baselines.bracketing.reference_runs import Scheduler
from delaypower.baselines.bracketing.user_kinds import kinds_of
from delaypower.baselines.cell_solver.whittle_relaxation import whittle_relaxation
from delaypower.baselines.policies.cell_policies import CellPolicy
from delaypower.baselines.real_fading.memoryless import fit_memoryless
from delaypower.baselines.real_fading.predictor import fit_predictive
from delaypower.baselines.real_fading.samples import layout_for
from delaypower.baselines.real_fading.trials import play
from delaypower.baselines.real_fading.yardsticks import yardstick_of
from delaypower.baselines.results import drop_penalties
from delaypower.baselines.unseen import CONFIDENCE, margin_of, unseen_losses, widened
from delaypower.common import limits
from delaypower.common.checks import DEFAULT_LAM, number, whole
from delaypower.common.errors import InputError
from delaypower.common.notices import note
from delaypower.common.progress import reporting, showing_solvers
from delaypower.envs.model.cell import Cell
from delaypower.envs.model.link import Link
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import SystemLike, as_system

EFFORT, MOST_EFFORT = 1.0, 100.0
FITTING_SEED = 20_240_229  # not one that a score is likely to be sampled with
SLOTS, FRESH_DRAWS, SUBGRADIENT_STEPS = 1_000, 64, 60
# Larger cells vary less, and get fewer runs: this work over their actions, and over their states * actions.
PLAYING_WORK, FORESEEING_WORK = 32_768, 12_000
LINK_SLOTS = 100_000  # of predictive; memoryless is quicker and noisier, and gets ten times as many
NO_GAP = "lam: at 0, with no drop_penalty, never sending costs nothing, so no gap is defined"
FEWEST_RUNS, MOST_RUNS_RANKED = 8, 4_096
RARE = -math.log(1 - CONFIDENCE)  # so often can an event be expected, and yet be missed


@dataclass(frozen=True)
class Bracket:
    """What `bracket` returns: two mean costs with the optimum between them.

    Attributes:
        lower: No policy costs less, with 99.9% confidence. On a cell, it is never below `lower_bound`.
        upper: `policy` costs no more, with the same confidence. It allows for losses too rare to be seen.
        lam: The price of one packet waiting one slot, in those costs.
        policy: A scheduler with `predict` and `save`: on a cell "congestion-index", and on a link the better
            of "memoryless" and "predictive".
        gap: On a link, that policy's gap on the very gains that it played. Slow fading is slow to average, so
            this is far more precise than the two ends.
        fallback: Why the ends are only `lower_bound` and the scheduler "index", if they are.
    """

    lower: float
    upper: float
    lam: float
    policy: Any = field(repr=False)
    fallback: str | None = field(default=None, repr=False)
    gap: float | None = None
    _estimate: float = field(default=0.0, repr=False)

    @property
    def ends(self) -> tuple[float, float]:
        """What a score's `gap` and `least_gap` refer to. On a link, they have no margins."""
        if self.gap is None:
            return self.lower, self.upper
        return self._estimate, self._estimate * (1 + self.gap)

    @property
    def width(self) -> float:
        """`1 - lower / upper`: the optimum costs at most this share less than `policy`."""
        return 1 - self.lower / self.upper if self.upper else 0.0


class Fit(NamedTuple):
    scheduler: Scheduler
    policy: CellPolicy
    fallback: str | None


def bracket(
    cell: SystemLike, *, lam: float = DEFAULT_LAM, seed: int = 0, effort: float = 1, progress: bool = False
) -> Bracket:
    """Trap the optimum between two costs: that of any cell, or of a link that `solve` refuses.

    The upper end is the cost of a good scheduler. The lower end is that of one that sees the future: on a
    link, all the gains; on a cell, everything, with a penalty for its good luck.

    Args:
        cell: A `Cell` or `Link`, a dict, a scenario name or a TOML path.
        seed: For the simulations behind both ends. The policy does not depend on it.
        effort: Scales the sampling, up to 100. Less is quicker and wider, and as safe.
        progress: Report progress even when stderr is not a terminal.

    Example:
        >>> found = dp.bracket("cell-2", effort=0.1)
        >>> found.lower <= dp.solve("cell-2").lagrangian and found.width < 0.05
        True
    """
    system, lam, seed = as_system(cell), number("lam", lam), whole("seed", seed)
    if not isinstance(system, Cell) and not system.why_bracketed:
        raise InputError("cell: this is a link whose optimum solve gives exactly")
    if not 0 < number("effort", effort) <= MOST_EFFORT:
        raise InputError(f"effort: must be above 0 and at most {MOST_EFFORT:g}, not {effort!r}")
    with showing_solvers(progress):
        find: Any = bracket_of if isinstance(system, Cell) else _of_a_link
        found = find(system, lam, seed, EFFORT * float(effort))
    if found.fallback:
        note(found.fallback)
    return found


@lru_cache(maxsize=16)
def yardstick_cost(link: Link, lam: float, seed: int, effort: float) -> tuple[float, float]:
    return yardstick_of(link, lam).cost(np.random.default_rng([seed, 2]), effort)


@lru_cache(maxsize=16)
def _of_a_link(link: Link, lam: float, seed: int, effort: float) -> Bracket:
    yardstick, (cost, margin) = yardstick_of(link, lam), yardstick_cost(link, lam, seed, effort)
    if cost <= 0:
        raise InputError(NO_GAP)
    found: list[tuple[Any, ...]] = []
    for policy, wanted in ((fit_memoryless(link, lam, EFFORT), 10), (fit_predictive(link, lam), 1)):
        played = play(policy, link, lam, *layout_for(link, wanted * LINK_SLOTS * effort), [seed, 1])
        found.append((policy, played.states.size, *yardstick.regrets(*played)))
    policy, slots, regrets, own = min(found, key=lambda each: each[2].sum() / each[3].sum())
    gap = float(regrets.sum() / own.sum())
    unseen = unseen_losses(link, slots, len(own), CONFIDENCE)[0] * link.drop_penalty / own.sum()
    most = gap + widened(margin_of(regrets - gap * own) / own.mean(), unseen)
    return Bracket(max(cost - margin, 0), float((cost + margin) * (1 + most)), lam, policy, None, gap, cost)


@lru_cache(maxsize=16)
def bracket_of(cell: Cell, lam: float, seed: int, effort: float) -> Bracket:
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
            return Bracket(relaxed.bound, upper, lam, policy, fallback)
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
    scheduler = lagrangian_index(kinds_of(cell, lam, relaxed), cell.blocks)
    if (cause := _why_only_bounded(cell, lam)) is None:
        with reporting() as report:
            rng = np.random.default_rng(FITTING_SEED)
            scheduler = congestion_index(scheduler, relaxed.price, rng, effort, report)
    fallback = cause and f'users: {cause}, so the bracket is only lower_bound and the scheduler "index"'
    return Fit(scheduler, scheduler.policy(cell, lam), fallback)


def _why_only_bounded(cell: Cell, lam: float) -> str | None:
    if (size := _choices(cell)) > limits.BRACKET_CHOICES:
        return f"their states * actions add up to {size:,}, above the limit of {limits.BRACKET_CHOICES:,}"
    if any(each.prices.excess.any() for each in whittle_relaxation(cell, lam).users):
        return "one of them has queues that it can never get out of"
    return None


def _choices(cell: Cell) -> int:
    """States * actions, summed over the users, each in its phase with the most states."""
    return sum(np.bincount(user.states.phase).max() * user.actions.count for user in sharing_of(cell).users)


def _runs(wanted: float) -> int:
    return max(round(wanted), FEWEST_RUNS)
