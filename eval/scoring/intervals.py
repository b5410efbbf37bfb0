"""From played slots to a score's figures and their 95% intervals.

Sums are `[figure, group]`, over nearly independent groups of slots. The figures are those of `Totals`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from delaypower.baselines.averages import Flows
from delaypower.baselines.real_fading.relaxation import Relaxation
from delaypower.baselines.results import drop_penalties
from delaypower.baselines.solving.comparators import Bracketed, Comparator, RecordingComparator
from delaypower.baselines.unseen import unseen_losses, widened
from delaypower.envs.model.dynamics import Dynamics, Slots
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System
from delaypower.eval.goals import Goal

CONFIDENCE = 0.95
DRIFT = 3.0  # standard errors between the halves of a run

Interval = tuple[float, float]


class Totals(NamedTuple):
    """By group. `flows` are `[group, user]`."""

    slots: np.ndarray
    power: np.ndarray
    excess: np.ndarray  # the cost above the comparator's
    yardstick: np.ndarray  # on real fading, the comparator's cost on the gains that were played
    blocks: np.ndarray
    failed: np.ndarray
    asleep: np.ndarray
    flows: Flows

    @classmethod
    def of(cls, sums: np.ndarray) -> "Totals":
        plain = len(cls._fields) - 1
        by_user = sums[plain:].reshape(len(Flows._fields), -1, sums.shape[1]).swapaxes(1, 2)
        return cls._make([*sums[:plain], Flows(*by_user)])


def sums_of(slots: Slots, system: System, comparator: Comparator) -> np.ndarray:
    """With a group for each copy."""
    users, dropped = sharing_of(system).users, slots.expired + slots.refused
    queues = np.array([user.states.queue[state] for user, state in zip(users, slots.state, strict=True)])
    power = np.sum(list(map(Dynamics.power, users, slots.state, slots.action, slots.gain)), axis=0)
    if isinstance(comparator, RecordingComparator):
        excess = users[0].cost(power, queues[0], dropped[0], comparator.lam) - comparator.cost
    elif comparator.relaxation:  # it needs later slots, so `Regrets` fills it in
        excess = np.zeros(power.shape)
    else:
        rows = (each.reshape(len(users), -1) for each in (slots.state, slots.gain, slots.action))
        excess = comparator.regret(*rows).reshape(power.shape)
    blocks = np.count_nonzero(
        [user.actions.sent(own) for user, own in zip(users, slots.action, strict=True)], 0
    )
    failed = blocks - np.count_nonzero(slots.delivered, axis=0)
    asleep = users[0].states.mode.take(slots.state[0]) > 0  # only a lone link can sleep
    entered = slots.delivered + slots.expired
    by_user = *queues, *entered, *dropped, *entered + slots.refused
    return np.sum([np.ones(power.shape), power, excess, 0 * power, blocks, failed, asleep, *by_user], axis=1)


class Regrets:
    """Holds slots back until the gains after them have been played, and then scores them."""

    def __init__(self, relaxation: Relaxation) -> None:
        self._relaxation, self._held = relaxation, dict[int, list[np.ndarray]]()

    def fill_in(self, sums: np.ndarray, taken: list[Slots]) -> None:
        found = []
        for part, slots in enumerate(taken):
            new = [slots.state, slots.gain, slots.action]
            states, gains, actions = map(
                np.hstack, zip(*filter(None, [self._held.get(part), new]), strict=True)
            )
            due = max(states.shape[1] - self._relaxation.lookahead, 0)
            found.append(self._relaxation.regrets(states[:, :due], gains, actions[:, :due]))
            self._held[part] = [each[:, due:] for each in (states, gains, actions)]
        totals = Totals.of(sums)
        totals.excess[:], totals.yardstick[:] = np.hstack(found)


def has_settled(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether the same groups' queues are as long in the two halves of a run."""
    halves = map(Totals.of, (first, second))
    queues = np.array([each.flows.queue.sum(axis=1) / np.maximum(each.slots, 1) for each in halves])
    rise = np.diff(queues, axis=0)
    return bool(abs(rise.mean()) <= DRIFT * rise.std(ddof=1) / math.sqrt(rise.size) + 1e-3 * queues.mean())


def figures_of(
    sums: np.ndarray, runs: int, policy: Any, goal: Goal, comparator: Comparator
) -> dict[str, Any]:
    """The fields of an `Estimate`, from so many independent `runs`."""
    slots, power, excess, yardstick, blocks, failed, asleep, flows = totals = Totals.of(sums)
    queued, entered, dropped, arrived = np.sum(flows, axis=2)
    unseen = unseen_losses(goal.system, slots.sum(), runs, CONFIDENCE)
    stakes = drop_penalties(goal.system)
    if stakes.any():  # a policy that is known never to err by as much as such a loss has less at stake
        packets = np.array([user.max_arrival for user in goal.system.users])
        stakes = np.minimum(stakes, comparator.worst_regret(policy) / packets)
    unseen_cost, cost = float(np.max(unseen * stakes)), comparator.cost
    # Slots with dear gains count for more, so that the gap is against the yardstick on those very gains.
    weights = yardstick / cost if comparator.relaxation else slots
    ratios = {
        "power": ratio(power, slots),
        "delay": ratio(queued, entered),
        "loss": ratio(dropped, arrived, unseen.max()),
        "lagrangian": ratio(excess + cost * weights, weights, unseen_cost),
    }
    for name, end in zip(("gap", "least_gap"), comparator.ends, strict=True):
        (gap, (low, high)), shift = ratio(excess / end, weights, unseen_cost / end), cost / end - 1
        ratios[name] = gap + shift, (low + shift, high + shift)
    mean, (low, high) = ratios["lagrangian"]
    ratios["lagrangian"] = mean, (low * (1 - comparator.noise), high * (1 + comparator.noise))
    found: dict[str, Any] = {
        "lam": comparator.lam,
        "steps": int(slots.sum()),
        "at_most": isinstance(comparator, Bracketed),
        "delays": tuple(mean for mean, _ in map(ratio, flows.queue.T, flows.entered.T)),
        "losses": tuple(mean for mean, _ in map(ratio, flows.dropped.T, flows.arrived.T)),
        "bler": float(failed.sum() / max(blocks.sum(), 1)),
        "blocks_used": float(blocks.sum() / slots.sum()),
        "asleep": float(asleep.sum() / slots.sum()),
    }
    if goal.bound is not None:
        feared = flows._replace(dropped=flows.dropped + unseen / len(slots))
        found["violation"] = goal.bound.violation(feared)
        ratios["bounded_gap"] = _bounded_gap(totals, goal, cost, unseen, unseen_cost)
    for name, (mean, interval) in ratios.items():
        found |= {name: mean, f"{name}_ci": interval}
    return found


def _bounded_gap(
    totals: Totals, goal: Goal, cost: float, unseen: np.ndarray, unseen_cost: float
) -> tuple[float, Interval]:
    """The upper end is fined for the most that each user may lose, even if what was seen keeps the limit."""
    bound, slots, flows = goal.bound, totals.slots, totals.flows
    assert bound is not None
    if goal.objective.frees_drops:
        spend, unseen_cost = totals.power, 0.0
    else:  # the regret gives the Lagrangian with far less noise than the power has
        spend = totals.excess + cost * slots - goal.lam * flows.queue @ goal.system.weights
    most_lost = [high for _, (_, high) in map(ratio, flows.dropped.T, flows.arrived.T, unseen)]
    (gap, (low, high)), (_, (_, feared)) = (
        ratio(bound.gaps(spend, each) + 1 - slots, slots, unseen_cost / bound.least_spend)
        for each in (flows, flows._replace(dropped=flows.arrived * most_lost))
    )
    return gap, (low, max(high, feared))


def ratio(above: np.ndarray, below: np.ndarray, unseen: float = 0.0) -> tuple[float, Interval]:
    """A ratio of means over the groups, with its interval by the delta method.

    Rare, costly slots skew the groups, so the interval reaches further on that side, by Johnson's
    correction. It also leaves room for rare events that were never seen, and add `unseen` to all of `above`.
    """
    if not below.any():
        mean = math.inf if above.any() else 0.0
        return mean, (mean, 1.0 if unseen else mean)  # of no packets seen, any share may be lost
    mean, groups = float(above.mean() / below.mean()), len(above)
    errors, quantile = above - mean * below, stdtrit(groups - 1, (1 + CONFIDENCE) / 2)
    margin = quantile * errors.std(ddof=1) * math.sqrt(groups)
    skew = (2 * quantile**2 + 1) / 6 * (errors**3).sum() / ((errors**2).sum() or 1)
    reach = np.array([min(skew, 0) - margin, max(skew + margin, widened(margin, unseen))]) / below.sum()
    low, high = (mean + reach).tolist()
    return mean, (max(low, 0.0) if above.min() >= 0 else low, high)
