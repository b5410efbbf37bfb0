"""The safety test that ends training under a bound: choosing a policy's dials so that it keeps its limits.

The frozen policy is played with its dials spread about a centre. The spend and the costs are regressed on the
dials, and the centre moves to the least spend whose costs, plus a margin for sampling error, are within the
limits. This is a response surface method, with the high-confidence test of Thomas et al.'s Seldonian
algorithms (Science 366, 2019). It reads only the rewards, `info["costs"]` and `cost_limits`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from delaypower.baselines.unseen import widened
from delaypower.common.notices import note, notes_muted
from delaypower.eval.goals import FAILED, PASSED
from delaypower.eval.wrapped.drivers import driver_for

TEST_SHARE = 0.3  # of a budget
DIAL_RANGE = 0.6  # a dial of u scales its multiplier by exp(0.6 u)
ROUNDS = ((1.0, 0.15), (0.5, 0.15), (0.25, 0.7))  # each one's radius, and its share of the slots
LEVELS = np.linspace(-1, 1, 5)
HIGHEST_DIAL = 2.0  # beyond those of training, for a user whose delay hardly answers to its dial
STANDARD_ERRORS = 2.5  # for one limit; several share its chance of passing wrongly, as in Bonferroni's test
AIMING_ROOM = 0.15  # more of a round's own margin for each doubling of the limits, which must all hold
WARM_UP = 0.05  # of all the slots, shared among the rounds, in which the queues settle to new dials
CURVED = 3.0  # standard errors of a squared term, beyond which a line will not do
LEAST_SPARE_COPIES = 2  # beyond the regression's unknowns, to tell the noise

Act = Callable[[np.ndarray, np.ndarray, Any], Any]  # from observations, dials and masks to actions


class Verdict(NamedTuple):
    """`text` is `PASSED`, or `FAILED` and why. The `dials` are then the nearest to passing."""

    dials: np.ndarray
    text: str


def played_costs(info: dict[str, Any], copies: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each copy's costs in a vector environment's step, and whether it played a slot. A reset plays none."""
    costs, played = np.zeros((copies, count)), np.zeros(copies, bool)
    for each in (info, info.get("final_info", {})):
        if "costs" in each:
            costs = np.where(each["_costs"][:, None], each["costs"], costs)
            played |= each["_costs"]
    return costs, played


def least_events(least: Any, costs: np.ndarray) -> np.ndarray:
    """The smallest cost above 0 that has been seen, which is what one rare event costs."""
    return np.minimum(least, np.where(costs > 0, costs, np.inf).min(axis=0))


def safety_test(envs: Any, act: Act, limits: np.ndarray, slots: int, events: Any = np.inf) -> Verdict:
    """Plays about `slots` slots of a Gymnasium vector environment under bounds, and leaves it as it was.

    Args:
        events: What `least_events` has found in training.
    """
    rng, centre, driver = np.random.default_rng(0), np.zeros(len(limits)), driver_for(envs)
    lengths = [round(share * slots / envs.num_envs) for _, share in ROUNDS[:-1]]
    lengths.append(math.ceil(slots / envs.num_envs) - sum(lengths))
    pooled = np.empty((0, len(limits))), np.empty((0, 1 + len(limits)))
    with driver.borrowed(), notes_muted():
        driver.take_slots()  # from now on the queues outlast a reset, or episodes would flatter the delay
        observations, info = envs.reset()
        for (radius, share), length in zip(ROUNDS, lengths, strict=True):
            box = np.clip([centre - radius, centre + radius], -1, HIGHEST_DIAL)
            levels = rng.permuted(np.resize(LEVELS, (len(limits), envs.num_envs)), axis=1).T
            dials = box.mean(axis=0) + levels * np.ptp(box, axis=0) / 2
            sums, counts = np.zeros((len(dials), 1 + len(limits))), np.zeros(len(dials))
            for step in range(max(length, 1)):
                observations, rewards, *_, info = envs.step(act(observations, dials, info.get("action_mask")))
                costs, played = played_costs(info, *dials.shape)
                events = least_events(events, costs)
                if step >= int(WARM_UP * slots / len(dials) / len(ROUNDS)):
                    sums += played[:, None] * np.column_stack([-rewards, costs])
                    counts += played
                if not step % 64:
                    driver.take_slots()
            # A count of rare events has a variance equal to its mean, even where none was seen.
            unseen = STANDARD_ERRORS**2 * np.where(np.isfinite(events), events, 1) / max(counts.sum(), 1)
            # The earlier rounds only aim the last, so they allow for its margins and not their own.
            means, shrink = sums / counts.clip(1)[:, None], share / ROUNDS[-1][1]
            weight = math.sqrt(shrink) + AIMING_ROOM * math.log2(len(limits)) * (shrink < 1)
            if shrink < 1 and len(limits) > 1:  # they are equally long, and several dials need them both
                dials, means = pooled = np.vstack([pooled[0], dials]), np.vstack([pooled[1], means])
            centre, excess = _least_spend(dials, means, unseen * shrink, weight, limits, box)
    if excess.max() <= 0:
        return Verdict(centre, PASSED)
    note(text := f"{FAILED}: {_cause(excess > 0, unseen, limits, slots)}")
    return Verdict(centre, text)


def _cause(broken: np.ndarray, unseen: np.ndarray, limits: np.ndarray, slots: int) -> str:
    with np.errstate(divide="ignore"):  # with so many slots, a rare cost's margin is half its limit
        needed = slots * np.max(4 * unseen / limits, where=broken, initial=0)
    if needed == np.inf:
        return "no test can show that a cost is 0"
    if needed > slots:
        cure = f"about {needed:,.0f}, which takes {math.ceil(needed / slots):,} times the budget"
        return f"its safety test had {slots:,} slots, and so rare a cost needs {cure}"
    return "no setting of its dials passed the safety test"


class _Surface:
    """The least-squares fit of each copy's means by a polynomial in each dial."""

    def __init__(self, dials: np.ndarray, means: np.ndarray, degree: int) -> None:
        self._degree, count = degree, dials.shape[1]
        design = self._terms(dials)
        self._inverse, self.spare = np.linalg.pinv(design.T @ design), len(design) - design.shape[1]
        self._slopes = self._inverse @ design.T @ means
        self._deviations = np.sqrt(np.square(means - design @ self._slopes).sum(axis=0) / self.spare)
        errors = np.outer(np.sqrt(self._inverse.diagonal()), self._deviations)
        self.least_errors = self._deviations / math.sqrt(len(design))
        self.is_curved = (np.abs(self._slopes) > CURVED * errors)[1 + count :, 1:].any()

    def _terms(self, dials: np.ndarray) -> np.ndarray:
        return np.hstack([np.ones((len(dials), 1)), *(dials ** (1 + k) for k in range(self._degree))])

    def at(self, dials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The spend and the costs, and their standard errors."""
        (point,) = self._terms(dials[None])
        return point @ self._slopes, self._deviations * math.sqrt(point @ self._inverse @ point)


def _least_spend(
    dials: np.ndarray,
    means: np.ndarray,
    unseen: np.ndarray,
    weight: float,
    limits: np.ndarray,
    box: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The best dials within the box, and by how much each cost's upper bound exceeds its limit there.

    `weight` scales the standard errors.
    """
    from scipy.optimize import minimize
    from scipy.special import ndtr, stdtrit

    if len(dials) < 1 + 2 * dials.shape[1] + LEAST_SPARE_COPIES:
        return box[1], np.full(len(limits), np.inf)
    surface = _Surface(dials, means, degree=2)
    surface = surface if surface.is_curved else _Surface(dials, means, degree=1)
    # Student's t, since few copies tell the noise only roughly.
    quantile = -weight * stdtrit(surface.spare, ndtr(-STANDARD_ERRORS) / len(limits))

    def excess(centre: np.ndarray) -> np.ndarray:
        mean, error = surface.at(centre)
        # Among several dials, the search would find those whose slopes were measured too kindly.
        of_slopes = np.sqrt((error**2 - surface.least_errors**2).clip(min=0) * (len(centre) - 1))
        margins = np.array(list(map(widened, (quantile * error + of_slopes)[1:], unseen)))
        return (np.maximum(mean[1:], 0) + margins - limits) / np.maximum(limits, unseen)

    def shortfall(centre: np.ndarray) -> float:
        return 1e4 * np.square(np.maximum(excess(centre) + 1e-3, 0)).sum()

    safest = minimize(shortfall, box[1], bounds=box.T, method="L-BFGS-B").x
    if excess(safest).max() > 0:
        return safest, excess(safest)
    within = {"type": "ineq", "fun": lambda centre: -excess(centre) - 1e-5}
    scale = np.ptp(means[:, 0]) or 1
    best = minimize(
        lambda centre: surface.at(centre)[0][0] / scale, safest, bounds=box.T, constraints=within
    ).x
    best = best if excess(best).max() <= 0 else safest
    return best, excess(best)
