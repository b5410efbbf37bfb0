"""Where a policy loses. Its gap is the mean regret of its slots, so it can be split exactly among them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from delaypower.baselines.chains.chain import chain_of
from delaypower.baselines.policies.mixing import common_pieces
from delaypower.baselines.policies.piecewise import Policy
from delaypower.baselines.results import lagrangian
from delaypower.baselines.solving.comparators import comparator_of
from delaypower.common.errors import InputError
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.envs.model.objective import Limit
from delaypower.envs.model.system import System, SystemLike
from delaypower.eval.formats import percent
from delaypower.eval.probing.asking import Scheduler
from delaypower.eval.probing.models import PolicyLike
from delaypower.eval.probing.quadrature import integrate
from delaypower.eval.probing.settling import settle, settle_link
from delaypower.eval.probing.switches import GRID, as_policy
from delaypower.eval.scoring.scorers import note_idle_grid, scorer_for, slice_of
from delaypower.eval.scoring.slices import middles

CAUSES = {
    "too_little": "sending fewer packets than the optimum would",
    "too_much": "sending more packets than the optimum would",
    "wrong_power": "sending as many packets at another power",
    "wrong_sleep": "sleeping or waking when the optimum would not",
}
BLAMED = 2 / 3  # the summary names the fewest queue lengths that hold this share of the gap
MAPPED_STATES = 400  # those that lose most


@dataclass(frozen=True)
class Diagnosis:
    """A policy's `gap`, split in two ways. Print it for a summary, and draw it with `plot`.

    Attributes:
        by_queue: For each queue length, its part of the gap. The parts sum to `gap`.
        occupancy: For each queue length, the share of slots spent there.
        too_little, too_much, wrong_power, wrong_sleep: The parts of the gap from four mistakes: sending fewer
            packets than the optimum, sending more, sending as many at another power level, and taking the
            sleep action where the optimum does not, or the reverse. They sum to `gap`.
        violation, bounded_gap: Under a bound, as in `Score`. What is split is still `gap`.
    """

    gap: float
    too_little: float
    too_much: float
    wrong_power: float
    wrong_sleep: float = field(default=0.0, kw_only=True)
    by_queue: np.ndarray = field(repr=False, compare=False)
    occupancy: np.ndarray = field(repr=False, compare=False)
    link: Link = field(repr=False)
    lam: float = field(repr=False)
    by_queue_and_gain: np.ndarray = field(repr=False, compare=False)  # roughly, on a picture's columns
    violation: float | None = None
    bounded_gap: float | None = None

    def __str__(self) -> str:
        if self.violation is None or self.bounded_gap is None:
            return "The gap is 0%: the policy is optimal." if self.gap < 1e-9 else self._split()
        return (
            f"Under the bound, the violation is {percent(self.violation)} and the bounded gap "
            f"{percent(self.bounded_gap)}.\nThe rest is at lam = {self.lam:.4g} and drop_penalty = "
            f"{self.link.drop_penalty:.4g}, prices that stand in for the bound.\n"
        ) + ("The gap is 0%." if self.gap < 1e-9 else self._split())

    def _split(self) -> str:
        causes = sorted(
            ((getattr(self, name) / self.gap, text) for name, text in CAUSES.items()), reverse=True
        )
        lines = [f"The gap is {percent(self.gap)}."]
        lines += [f"{share:.0%} of it comes from {text}." for share, text in causes if share >= 0.005]
        costliest = np.argsort(-self.by_queue)
        count = np.cumsum(self.by_queue[costliest]).searchsorted(BLAMED * self.gap) + 1
        queues = np.sort(costliest[:count])
        lines.append(
            f"{self.by_queue[queues].sum() / self.gap:.0%} of it arises with {_listed(queues)} packets "
            f"waiting, which is in {percent(self.occupancy[queues].sum())} of the slots."
        )
        if 0.8 * (by_gain := np.cumsum(self.by_queue_and_gain.sum(axis=0)))[-1] > self.gap / 2:
            first, last = by_gain.searchsorted(by_gain[-1] * np.array([0.1, 0.9]))
            edges = slice_of(self.link, self.lam).x
            lines.append(f"Most of it arises at gains from {edges[first]:.3g} to {edges[last + 1]:.3g}.")
        return "\n".join(lines)


def diagnose(
    policy: PolicyLike,
    link: SystemLike = None,
    *,
    lam: float | None = None,
    grid: int = GRID,
    sampled: bool = False,
    max_delay: Limit = None,
    max_loss: Limit = None,
) -> Diagnosis:
    """Say where a policy loses: split its gap, exactly, by queue length and by kind of mistake.

    The policy and the arguments are as for `evaluate`. It does not take a cell. Under a bound, the gap
    that is split is the one at the optimum's Lagrange multipliers.

    Example:
        >>> found = dp.diagnose(lambda seen: np.digitize(seen[:, 1], [3, 6]), "paper")
        >>> round(found.too_little, 4), round(found.too_much, 4)
        (0.1166, 0.0)
    """
    _one_link(settle_link(policy, link))  # before a cell is solved
    goal = settle(policy, link, lam, max_delay, max_loss)
    system, lam = _one_link(goal.system), goal.lam
    note_idle_grid(policy, grid)
    regrets, draws = _Regrets(system, lam), sampled and not isinstance(policy, Policy)
    if draws:
        asked: Any = Scheduler(policy, system)
        drawn = integrate(asked, system, grid, more=regrets.at_points)
        behaviour, parts = drawn.behaviour, drawn.more
    else:
        asked = as_policy(policy, system, grid).on(system)
        behaviour, parts = asked.behaviour(system), regrets.over_pieces(asked)
    averages, queue = chain_of(system).averages(behaviour), regrets.dynamics.states.queue
    parts[..., 0] += regrets.values.prices.excess / regrets.cost  # a queue from which there is no way back
    parts *= averages.occupancy[..., None]
    by_state = parts.sum(axis=(1, 2))
    by_queue, occupancy = (
        np.bincount(queue, each, system.buffer + 1) for each in (by_state, averages.occupancy.sum(axis=1))
    )
    mapped = regrets.mapped(asked, averages.occupancy, np.argsort(-by_state)[:MAPPED_STATES])
    gap = lagrangian(system, averages, lam) / regrets.cost - 1
    found = dict(zip(CAUSES, parts.sum(axis=(0, 1)).tolist(), strict=True))
    if goal.bound:
        score = scorer_for(goal).exact(policy if draws else asked, grid, sampled)
        found |= {"violation": score.violation, "bounded_gap": score.bounded_gap}
    return Diagnosis(
        gap, **found, by_queue=by_queue, occupancy=occupancy, link=system, lam=lam, by_queue_and_gain=mapped
    )


def _one_link(system: System) -> Link:
    if not isinstance(system, Link):
        raise InputError("link: diagnose takes one link, not a cell; on a cell, use regret")
    return system.check_solved()


class _Regrets:
    """Regrets as shares of the optimum's cost, with a last axis for the `CAUSES`."""

    def __init__(self, link: Link, lam: float) -> None:
        comparator: Any = comparator_of(link, lam)
        self._link, self._lam, self._best = link, lam, comparator.solution.policy
        self.dynamics, self.values, self.cost = dynamics_of(link), comparator.values, comparator.cost

    def over_pieces(self, policy: Policy) -> np.ndarray:
        """`[state, band, cause]`. Neither policy changes its action within one of their common pieces."""
        dynamics, actions, fading = self.dynamics, self.dynamics.actions, self.dynamics.fading
        edges, tops = common_pieces(self._link, policy.edges, self._best.edges)
        if fading.atoms is not None:
            edges = np.tile(fading.atoms[:-1], (len(edges), 1))
            tops = np.tile(fading.atoms, (len(edges), 1))
        else:  # a piece's middle, since its ends are blurred by rounding to float32
            bounds = np.pad(edges, ((0, 0), (1, 1)), constant_values=(0, np.inf)).clip(
                fading.low, fading.high
            )
            tops = np.sqrt(bounds[:, 1:] * bounds[:, :-1])
        taken, best = (
            each.sending(self._link, dynamics.states.all[:, None], tops) for each in (policy, self._best)
        )
        parts = []
        for band in range(fading.bands):
            mass, energy, failed = actions.integrals(
                band, edges, np.broadcast_to(actions.all, taken.shape), 0, np.inf
            )
            future = self.values.prices.future[:, band, None]
            costs = energy + (mass - failed) * future[..., actions.outcomes] + failed * future[..., :1]
            parts.append(self._by_cause(taken, costs, best.argmax(axis=-1)).sum(axis=1))
        return np.stack(parts, axis=1)

    def at_points(self, state: np.ndarray, gain: np.ndarray, taken: np.ndarray) -> np.ndarray:
        costs = self.values.costs(state, gain)
        return self._by_cause(taken, np.where(np.isfinite(costs), costs, 0), costs.argmin(axis=-1))

    def mapped(self, policy: Any, occupancy: np.ndarray, states: np.ndarray) -> np.ndarray:
        """`[queue, column]`: these states' parts of the gap, by the regret in the middle of each column."""
        link, fading, edges = self._link, self.dynamics.fading, slice_of(self._link, self._lam).x
        gains = (
            middles(edges) if fading.atoms is None else fading.atoms[:: 1 + len(fading.atoms) // len(edges)]
        )
        masses = fading.masses(edges[1:-1] if fading.atoms is None else gains[:-1])
        state, gain = (each.ravel() for each in np.meshgrid(states, gains, indexing="ij"))
        if isinstance(policy, Policy):
            taken = policy.sending(link, state, gain)
        else:
            taken = policy.sending(state, gain)
        slots = occupancy[state, fading.band_of(gain)] * np.tile(masses, len(states))
        table = np.zeros((link.buffer + 1, len(edges) - 1))
        places = self.dynamics.states.queue[state], edges[1:-1].searchsorted(gain)
        np.add.at(table, places, slots * self.at_points(state, gain, taken).sum(axis=1))
        return table

    def _by_cause(self, taken: np.ndarray, costs: np.ndarray, best: np.ndarray) -> np.ndarray:
        packets = self.dynamics.actions.packets
        lost = taken * (costs - np.take_along_axis(costs, best[..., None], axis=-1)) / self.cost
        more = packets - packets[best][..., None]
        sleeps = self.dynamics.actions.outcomes > self.dynamics.max_rate
        alike = sleeps == sleeps[best][..., None]
        kinds = alike & (more < 0), alike & (more > 0), alike & (more == 0), ~alike
        return np.stack([(lost * kind).sum(axis=-1) for kind in kinds], axis=-1)


def _listed(queues: np.ndarray) -> str:
    runs = np.split(queues, np.flatnonzero(np.diff(queues) > 1) + 1)
    texts = [str(run[0]) if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    return " or ".join(filter(None, [", ".join(texts[:-1]), texts[-1]]))
