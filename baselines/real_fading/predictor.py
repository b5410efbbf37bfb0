"""A user's part of `predictive`: linear predictors by least squares, and hindsight's mean values."""

from functools import lru_cache
from typing import Any

import numpy as np

from delaypower.baselines.cell_solver.whittle_relaxation import with_fee
from delaypower.baselines.chains.backward_induction import induction_for
from delaypower.baselines.real_fading.samples import (
    FITTING_SEED,
    choices_of,
    coherence_of,
    lookahead_of,
    sample,
)
from delaypower.common.progress import solver_progress
from delaypower.envs.channels.kinds import Recorded
from delaypower.envs.model.link import Link

ORDERS = (1, 4, 16, 64, 256)  # reports; the shorter predictors serve the start of an episode
HORIZON_IN_COHERENCE_TIMES = 8.4  # 1.5 Doppler periods
SHORTEST_HORIZON, LONGEST_HORIZON = 8, 200
PLANNING_WORK = 200_000  # the most for the horizon * states * actions
COPIES, WINDOWS, LONGEST_SAMPLE = 64, 320, 100_000  # the last two are of each copy
GAINS_A_WEIGHT = 20  # of a recording, which a longer predictor would learn by heart
RIDGE = 1e-12
VALUED_ENDS = 512


def fit_planner(link: Link, lam: float, fee: float) -> dict[str, Any]:
    """The arguments of a `Planner`, all but its users."""
    induction = induction_for(with_fee(link, fee), lam)
    copies = int(np.clip(PLANNING_WORK // induction.choices, COPIES, VALUED_ENDS))
    gains = sample(link, copies, lookahead_of(link), np.random.default_rng(FITTING_SEED + 2))[1]
    values = induction.least_costs(gains, np.zeros((induction.dynamics.states.count, copies))).mean(axis=1)
    prices = {"lam": lam, "drop_penalty": link.drop_penalty, "fee": fee}
    return prices | _predictors(link.replace(drop_penalty=0)) | {"values": values - values[0]}


@lru_cache(maxsize=256)
def _predictors(link: Link) -> dict[str, Any]:
    solver_progress("Fitting predictive")
    coherence, period = coherence_of(link), link.report_period
    longest = min(LONGEST_HORIZON, PLANNING_WORK // choices_of(link))
    reach = max(min(round(HORIZON_IN_COHERENCE_TIMES * coherence), longest), SHORTEST_HORIZON) + period - 1
    most = len(link.channel.gains) / GAINS_A_WEIGHT if isinstance(link.channel, Recorded) else np.inf
    orders = [each for each in ORDERS if each == 1 or each <= min(most, LONGEST_SAMPLE / 4 / period)]

    stride = period * max(min(round(coherence / 2), LONGEST_SAMPLE // WINDOWS) // period, 1)
    newest = (orders[-1] - 1) * period + stride * np.arange(max(min(WINDOWS, LONGEST_SAMPLE // stride), 1))
    reports, gains = sample(link, COPIES, newest[-1] + reach, np.random.default_rng(FITTING_SEED + 1))
    past = reports.T[:, newest[:, None] - period * np.arange(orders[-1])].reshape(-1, orders[-1])
    coming = gains.T[:, newest[:, None] + np.arange(reach)].reshape(-1, reach)
    means, usual = past.mean(axis=0), coming.mean(axis=0)
    past -= means
    gram, products = past.T @ past, past.T @ coming
    gram += RIDGE * len(past) * means[0] ** 2 * np.eye(len(gram))
    weights, errors = [], []
    for order in orders:
        slopes = np.linalg.solve(gram[:order, :order], products[:order])
        fitted = past[:, :order] @ slopes + usual
        errors.append(np.sqrt(np.square(np.sqrt(fitted.clip(min=0)) - np.sqrt(coming)).mean(axis=0)))
        weights.append(np.column_stack([usual - means[:order] @ slopes, slopes.T]))
    return {"weights": weights, "errors": errors}
