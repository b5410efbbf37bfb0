"""The two figures behind a bracket: what the congestion index costs, and what foresight saves on it.

Both are taken over runs of the same length and warm-up. With Whittle's values at a run's ends, the played
cost has the same mean in both. So the cost less the saving has exactly the mean of the inner problem's bound,
which is below the optimum, even where the queues have not settled.
"""

from collections.abc import Callable

import numpy as np

from delaypower.baselines.bracketing.fitted_values import Backup
from delaypower.baselines.bracketing.inner_problem import InnerProblem, moves_of
from delaypower.baselines.bracketing.penalties import penalties_of
from delaypower.baselines.bracketing.reference_runs import Scheduler, left_by, part_of
from delaypower.baselines.cell_solver.whittle_relaxation import WhittleRelaxation

WARM_UP = 300
DRAWS_AT_ONCE = 12_000  # of one kind's members, which stay in a processor's cache
MOVES_AT_ONCE = 16_000_000
Report = Callable[[float], None]


def regrets_of(
    scheduler: Scheduler,
    relaxed: WhittleRelaxation,
    runs: int,
    slots: int,
    rng: np.random.Generator,
    report: Report,
) -> np.ndarray:
    """`[run, slot]`: the regret under Whittle's values, whose mean is the cost above Whittle's bound."""
    regrets = np.empty((runs, slots), np.float32)
    for number, (played, auction) in enumerate(scheduler.play(rng, runs, WARM_UP, slots)):
        report(number / slots)
        regret = np.full(runs, relaxed.price * scheduler.blocks)
        for kind, slot, (state, _, action, _) in zip(scheduler.kinds, played, auction.choices, strict=True):
            state = kind.at(kind.states, state, slot.draw.context)
            own = kind.relaxed.regret(state.ravel(), slot.draw.gain.ravel(), action.ravel()).reshape(
                state.shape
            )
            regret += (own - relaxed.price * (action > 0)).sum(axis=0)
        regrets[:, number] = regret
    return regrets


def savings_of_foresight(
    scheduler: Scheduler,
    values: list[np.ndarray],
    runs: int,
    slots: int,
    fresh: int,
    steps: int,
    rng: np.random.Generator,
    report: Report,
) -> np.ndarray:
    """For each run, the most that is saved in a slot by seeing the whole run, after the penalties."""
    nodes = sum(kind.size * len(kind.members) for kind in scheduler.kinds)
    parts = np.array_split(
        np.arange(runs), min(1 + runs * slots * nodes * moves_of(scheduler.kinds) // MOVES_AT_ONCE, runs)
    )
    savings = []
    for done, part in enumerate(parts):

        def advance(share: float, done: int = done) -> None:
            report((done + share) / len(parts))

        problem, played = inner_problem(
            scheduler, values, len(part), slots, fresh, rng, lambda share: advance(share / 2)
        )
        savings.append(
            (played - problem.bound(played, steps, lambda share: advance((1 + share) / 2))) / slots
        )
        del problem
    return np.concatenate(savings)


def inner_problem(
    scheduler: Scheduler,
    values: list[np.ndarray],
    runs: int,
    slots: int,
    fresh: int,
    rng: np.random.Generator,
    report: Report,
) -> tuple[InnerProblem, np.ndarray]:
    """Simulates new runs. Returns their inner problem, and the penalised cost of each as it was played."""
    kinds, record = scheduler.kinds, scheduler.record(rng, runs, WARM_UP, slots)
    problem, played = InnerProblem(kinds, scheduler.blocks, slots, runs), np.zeros(runs)
    backups = list(map(Backup, kinds, values))
    at_once = max(
        DRAWS_AT_ONCE // (fresh * runs * max(len(kind.members) * max(kind.size // 16, 1) for kind in kinds)),
        1,
    )
    for first in range(0, slots, at_once):
        report(first / slots)
        when = slice(first, first + at_once)
        part = part_of(record, slice(first * runs, (first + at_once) * runs))
        penalties, auction = penalties_of(scheduler, backups, part, fresh, rng)
        problem.fees[when] = auction.fee.reshape(-1, runs)
        for place, own in enumerate(zip(part, auction.choices, penalties, strict=True)):
            played += problem.add(place, when, *own)
    for place, (kind, whole, slot, choice) in enumerate(
        zip(kinds, record, part, auction.choices, strict=True)
    ):
        start, end = whole.context[:, :runs], whole.draw.context[:, -runs:]
        problem.set_ends(place, scheduler.values[place][0], start, end)
        ends = kind.load_ahead - kind.load_ahead[0]
        played += (
            ends[left_by(kind, slot, choice)[:, -runs:], end] - ends[whole.before[:, :runs], start]
        ).sum(axis=0)
    return problem, played
