"""Tuning a classical scheduler for the least spend that keeps the limits, or else for the least excess.

Most of a link's have one parameter, and search it themselves. The others are tuned by each kind of user's
prices of a waiting packet and of a lost one. Those that keep a limit are not the optimum's multipliers.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from delaypower.baselines.cell_solver.joint_chain import exact_trial
from delaypower.baselines.classical.cell_schedulers import (
    index_policy,
    trial_of,
    weighing_queues,
)
from delaypower.baselines.classical.link_schedulers import channel_blind
from delaypower.baselines.policies.policy_files import for_bounds
from delaypower.baselines.trials import BROKEN
from delaypower.envs.model.joint_states import alike_users, kind_of_each
from delaypower.envs.model.link import Link
from delaypower.envs.model.objective import Objective
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System, with_penalties

# Prices move by powers of 2.
STRIDE, MOST_STRIDES = 2.0, 10
FINEST = 1 / 256
LOSS_OVER_DELAY = range(-6, 7, 2)
TRIALS_PER_PRICE, MOST_TRIALS = 12, 120
SLOTS = 1_000


class Trials:
    """Judges tunings by their spend if they keep the limits, and otherwise by their excess.

    It remembers the `best` policy tried, and its `least_cost`.
    """

    def __init__(self, system: System, objective: Objective) -> None:
        self._system, self._objective = objective.charged(system), objective
        self.best: Any = None
        self.least_cost = np.inf

    def cost(self, policy: Any) -> float:
        return self.judge(policy)[0]

    def judge(self, policy: Any) -> tuple[float, float, np.ndarray]:
        """Its cost, its spend, and each figure over its limit, as `[bound, user]`."""
        played = exact_trial(policy, self._system, self._objective) or trial_of(policy, self._system, SLOTS)
        cost, shares = played.judged(self._system, self._objective)
        if cost < self.least_cost:
            self.best, self.least_cost = policy, cost
        return cost, float(played.spend(self._system).mean()), shares


def tuned_within(
    name: str, make: Callable[..., Any], system: System, objective: Objective
) -> tuple[Any, bool]:
    """The best policy that `make`'s scheduler has, and whether it keeps the limits."""
    trials = Trials(system, objective)
    if isinstance(system, Link):
        _tune_link(make, system, objective, trials)
    else:
        _tune_cell(name, system, objective, trials)
    weights = {"weights": trials.best.link.weights} if name == "longest-queue-first" else {}
    return for_bounds(trials.best, system, objective, **weights), trials.least_cost < BROKEN


def _tune_link(make: Callable[..., Any], link: Link, objective: Objective, trials: Trials) -> None:
    if make is not channel_blind:
        trials.cost(make(link, 0.0, cost=trials.cost))
        return
    # It has few policies, so the cost is a staircase, and shows no slope to follow.
    start = _usual_prices(link, objective, np.inf)
    for tilt in LOSS_OVER_DELAY if len(objective.bounds) > 1 else [0]:
        prices = start * np.exp2(tilt * np.arange(len(start)))[:, None]
        _scale(lambda prices: trials.cost(channel_blind(_charging(link, prices), prices[0, 0])), prices)


def _tune_cell(name: str, cell: System, objective: Objective, trials: Trials) -> None:
    """Waiting has a price even if only the loss is bounded, since short queues leave the others room."""
    kinds = alike_users(cell, objective.by_user)
    start = _usual_prices(cell, objective, [user.buffer for user in cell.users])
    if name == "index":
        _balance(partial(_priced, index_policy, cell), start, kinds, trials)
    else:
        rule = None if name == "drift-plus-penalty" else name
        make = partial(weighing_queues, rule, weight=1.0)
        _balance(partial(_priced, make, cell), start[:1], kinds, trials)


def _usual_prices(system: System, objective: Objective, longest: Any) -> np.ndarray:
    """By user, a row for a waiting packet and, under `max_loss`, one for a lost packet.

    Losing a packet costs about its energy, and so does waiting up to the limit, or else the `longest` delay.
    """
    energies = np.array([user.packet_price for user in sharing_of(system).users])
    waiting = energies / np.clip(objective.limits("max_delay") or longest, 1, None)
    return np.array([waiting, energies] if objective.frees_drops else [waiting])


def _charging(system: System, prices: np.ndarray) -> Any:
    return with_penalties(system, prices[1]) if len(prices) > 1 else system


def _priced(make: Callable[..., Any], cell: System, prices: np.ndarray) -> Any:
    return make(_charging(cell, prices).replace(weights=prices[0]), 1.0)


def _balance(
    policy: Callable[[np.ndarray], Any], start: np.ndarray, kinds: list[list[int]], trials: Trials
) -> np.ndarray:
    """The prices' common scale, then each by Powell's COBYLA, and then their scale again."""
    from scipy.optimize import minimize

    def cost(prices: np.ndarray) -> float:
        return trials.cost(policy(prices))

    start = _scale(cost, start, finest=FINEST if len(start) * len(kinds) == 1 else 0.25)
    if len(start) * len(kinds) == 1:
        return start
    kind_of = kind_of_each(kinds)

    def prices(doublings: Any) -> np.ndarray:
        reach = STRIDE * MOST_STRIDES
        return start * np.exp2(np.clip(doublings, -reach, reach)).reshape(len(start), -1)[:, kind_of]

    @cache
    def logs(doublings: tuple[float, ...]) -> np.ndarray:
        _, spend, shares = trials.judge(policy(prices(doublings)))
        return np.log(np.append(spend, shares).clip(1e-9))

    unknowns = len(start) * len(kinds)
    found = minimize(
        lambda doublings: logs(tuple(doublings))[0],
        np.zeros(unknowns),
        method="COBYLA",
        constraints={"type": "ineq", "fun": lambda doublings: -logs(tuple(doublings))[1:]},
        tol=4 * FINEST,
        options={"maxiter": max(min(TRIALS_PER_PRICE * unknowns, MOST_TRIALS), unknowns + 2)},
    )
    return _scale(cost, prices(found.x), stride=1 / 8)


def _scale(
    cost: Callable[[np.ndarray], float], prices: np.ndarray, stride: float = STRIDE, finest: float = FINEST
) -> np.ndarray:
    """Strides to where the limits begin to be kept, and closes in on the best point by halves."""
    at = cache(lambda doublings: cost(prices * 2.0**doublings))
    is_broken, walked = at(0.0) >= BROKEN, [0.0]
    while len(walked) <= MOST_STRIDES and (at(walked[-1]) >= BROKEN) == is_broken:
        walked.append(walked[-1] + (stride if is_broken else -stride))
    best = min(walked, key=at)
    while (stride := stride / 2) >= finest:
        best = next((each for each in (best - stride, best + stride) if at(each) < at(best)), best)
    return prices * 2.0**best
