"""Losses that a run is unlikely to see, and that cost as much as all else."""

import numpy as np
import pytest

import delaypower as dp
from helpers import discrete

DEAR = {"arrivals": [0.5, 0.5], "max_rate": 1, "buffer": 3, "overflow": "drop", "drop_penalty": 1e5}
HURRIED = DEAR | {"buffer": 1, "deadline": 1}
SELDOM = HURRIED | {"arrivals": [0.99, 0.01], "channel": discrete([1])}
FADES = discrete([0.01, 1], [1e-6, 1 - 1e-6])
LONG_FADES = {
    "kind": "markov",
    "base": discrete([0.01, 1]),
    "edges": [0.1],
    "transitions": [[0.9999, 1e-4], [1e-7, 1 - 1e-7]],
}
# A link, and the gain above which the policy sends.
CASES = {
    "overflow": (DEAR | {"arrivals": [0.99, 0.01], "channel": discrete([1, 4])}, 2),
    "failed blocks": (DEAR | {"deadline": 3, "error_rate": 0.005, "channel": discrete([1])}, 0),
    "peak power": (HURRIED | {"peak_power": 2, "channel": FADES}, 0),
    "a rare gain": (HURRIED | {"channel": FADES}, 0.1),
    "a rare band": (HURRIED | {"channel": LONG_FADES}, 0.1),
}


def reaches(interval, exact):
    """The lower end is rightly missed now and then, but the upper has room to spare."""
    return exact <= interval[1] + 1e-7


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("case", CASES)
def test_a_links_intervals_reach_the_exact_figures(case, seed):
    link, edge = CASES[case]
    table = dp.ThresholdPolicy(link, [edge], [0, 1])
    exact = dp.evaluate(table, link, lam=0.05)
    assert 0 < exact.loss < 2e-3
    for policy in (table, lambda seen: 1 * (seen[:, 1] > edge)):
        played = dp.simulate(policy, link, lam=0.05, steps=10_000, seed=seed)
        for name in ("gap", "least_gap", "lagrangian", "loss"):
            assert reaches(getattr(played, f"{name}_ci"), getattr(exact, name)), name


@pytest.mark.parametrize("bound", [{"max_loss": 1e-7}, {"max_delay": 1}], ids=str)
def test_a_limit_is_not_kept_by_missing_the_losses(bound):
    link = HURRIED | {"channel": FADES}

    def policy(seen):
        return 1 * (seen[:, 1] > 0.1)

    exact, played = dp.evaluate(policy, link, **bound), dp.simulate(policy, link, steps=10_000, **bound)
    assert exact.violation == pytest.approx(9 if "max_loss" in bound else 0) and exact.bounded_gap > 1e-5
    assert played.violation >= exact.violation - 1e-9 and reaches(played.bounded_gap_ci, exact.bounded_gap)


def test_a_limit_that_a_run_can_confirm_is_kept():
    link = HURRIED | {"channel": FADES}
    played = dp.simulate(lambda seen: 1 + 0 * seen[:, 0], link, max_loss=0.01, steps=10_000)
    assert played.violation == pytest.approx(3 / 5_000 / 0.01 - 1, abs=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_the_bracket_traps_an_optimum_that_is_mostly_rare_losses(seed):
    """One slot in a million brings three packets for the two blocks."""
    cell = dp.Cell(users=[SELDOM] * 3, blocks=2)
    optimum = 0.03 * (1 + 0.05) + 0.01**3 * (1e5 - 1)
    found = dp.bracket(cell, seed=seed)
    played = dp.simulate(found.policy, cell, lam=0.05, steps=10_000, seed=seed)
    assert found.lower <= optimum <= found.upper
    assert reaches(played.lagrangian_ci, optimum) and reaches(played.loss_ci, 0.01**3 / 0.03)
    assert played.gap_ci[1] >= optimum / found.lower - 1


def test_a_solved_cell_allows_for_a_rare_mistake_but_not_in_its_optimum():
    cell = dp.Cell(users=[SELDOM | {"channel": FADES}] * 2)
    best = dp.solve(cell)

    def silent_in_a_fade(seen):
        return best.policy.predict(seen)[0] * (seen[:, [1, 3]].min(axis=1) > 0.1)

    least_excess = 2 * 0.01 * 0.99 * 1e-6 * (1e5 - 100)
    assert dp.simulate(silent_in_a_fade, cell, steps=10_000).gap_ci[1] > least_excess / best.lagrangian
    assert dp.simulate(best.policy, cell, steps=10_000).gap_ci == pytest.approx((0, 0), abs=1e-9)


def test_a_table_that_errs_little_keeps_its_narrow_interval():
    best = dp.solve("bursty").policy
    nearly = dp.ThresholdPolicy("bursty", best.edges * 1.02, best.rates)
    assert np.ptp(dp.simulate(nearly, "bursty", lam=0.05).gap_ci) < dp.evaluate(nearly, "bursty").gap / 5
