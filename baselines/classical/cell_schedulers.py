"""The classical ways to share a channel. All but the two index policies have one weight to tune.

The user that is served sends the rate that minimises weight * power - its own weight * queue * packets
delivered. Every trial of a weight plays the same arrivals and gains, so their costs compare closely.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from delaypower.baselines.bracketing import bracket
from delaypower.baselines.bracketing.by_foresight import fit_of
from delaypower.baselines.cell_solver.whittle_relaxation import whittle_relaxation
from delaypower.baselines.policies.cell_policies import CellPolicy, SeparatePolicy, TurnPolicy
from delaypower.baselines.real_fading.samples import warm_up_of
from delaypower.baselines.trials import Trial, trial
from delaypower.envs.actions.failures import mean_over_failures
from delaypower.envs.model.cell import Cell
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import System

COPIES, SLOTS = 256, 300
STEP = 3.0
MOST_STEPS = 12
REFINEMENTS = 3


def index_policy(cell: Cell, lam: float) -> CellPolicy:
    """The Lagrangian index: each user's saving by its own values in Whittle's relaxation.

    It takes those at the one best price, where the Whittle index would find a price for each state.
    Charging the price of a slot again would idle far too often.
    """
    tables = []
    for link, optimum in zip(cell.users, whittle_relaxation(cell, lam).users, strict=True):
        future = optimum.prices.future.reshape(-1, link.max_rate + 1)[:, dynamics_of(link).actions.packets]
        tables.append(mean_over_failures(future[:, :1] - future, link.error_rate))
    return SeparatePolicy(cell, lam, tables)


def congestion_index_policy(cell: Cell, lam: float) -> CellPolicy:
    """The upper end of the bracket: the index, with values that rise when the other queues are long."""
    return fit_of(cell, lam, bracket.EFFORT).policy


def weighing_queues(rule: str | None, cell: Cell, lam: float, weight: float) -> CellPolicy:
    """Without a `rule` for whose turn it is, drift-plus-penalty."""
    tables = [
        own
        * np.outer(user.states.queue, mean_over_failures(user.actions.packets, user.error_rate)).repeat(
            user.fading.bands, axis=0
        )
        / weight
        for user, own in zip(sharing_of(cell).users, cell.weights, strict=True)
    ]
    return SeparatePolicy(cell, lam, tables) if rule is None else TurnPolicy(cell, lam, rule, tables)


def _tuned(rule: str | None, cell: Cell, lam: float) -> CellPolicy:
    users, policy = sharing_of(cell).users, partial(weighing_queues, rule, cell, lam)
    first = float(np.mean(cell.weights) or 1) / float(np.median([user.packet_price for user in users]))
    costs = {weight: _cost(policy(weight), lam) for weight in (first * STEP**k for k in range(-1, 3))}
    step, refined = STEP, 0
    for _ in range(MOST_STEPS):
        best = min(costs, key=costs.__getitem__)
        if min(costs) < best < max(costs):
            step, refined = step**0.5, refined + 1
        if refined > REFINEMENTS:
            break
        untried = [
            each for each in (best / step, best * step) if not np.isclose(each, list(costs), atol=0).any()
        ]
        costs |= {weight: _cost(policy(weight), lam) for weight in untried}
    return policy(min(costs, key=costs.__getitem__))


def _cost(policy: CellPolicy, lam: float) -> float:
    played = trial_of(policy, policy.link, SLOTS)
    return float(np.mean(played.spend(policy.link) + lam * played.flows.queue @ policy.link.weights))


def trial_of(policy: CellPolicy, cell: System, slots: int) -> Trial:
    return trial(policy, cell, COPIES, slots, warm_up_of(cell) if cell.why_bracketed else -(-slots // 3))


FOR_CELLS: dict[str, Callable[[Cell, float], CellPolicy]] = {
    "index": index_policy,
    "drift-plus-penalty": partial(_tuned, None),
    **{rule: partial(_tuned, rule) for rule in TurnPolicy.RULES},
    "congestion-index": congestion_index_policy,
}
