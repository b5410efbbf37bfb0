import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import delaypower as dp
from helpers import LINKS, discrete, links

LEAST_POWER = {
    2: (0.264750903, 0.234870243, 0.208311104),
    4: (0.234267621, 0.197787629, 0.178742155),
    8: (0.219516793, 0.193479946, 0.176833437),
    16: (0.217915041, 0.192587165, 0.176251882),
}


@pytest.mark.parametrize("bins", LEAST_POWER)
def test_the_reference_table(bins):
    for bound, power in zip((1.5, 2, 3), LEAST_POWER[bins], strict=True):
        best = dp.solve_lp(bins=bins, max_delay=bound)
        score = dp.evaluate(best.policy)
        assert (best.power, score.power, score.delay) == pytest.approx((power, power, bound), rel=1e-7)
        assert dp.solve_lp(bins=bins, max_power=power).delay == pytest.approx(bound, rel=1e-6)


def test_given_edges_act_as_equal_bins():
    for edges in ([5.25], [0.5, 5.25, 10]):
        assert dp.solve_lp(bins=edges, max_delay=2).power == pytest.approx(LEAST_POWER[2][1], rel=1e-7)


@pytest.mark.parametrize("scale", [1e-16, 1e10])
def test_costs_that_highs_would_lose_are_scaled(scale):
    link = {"channel": {"kind": "uniform", "low": 0.5 * scale, "high": 10 * scale}}
    assert dp.solve_lp(link, bins=8, max_delay=2).power * scale == pytest.approx(LEAST_POWER[8][1], rel=1e-7)


def test_unvisited_queues_get_a_sound_action():
    policy = dp.solve_lp(bins=4, max_delay=1).policy
    assert policy.predict(np.array([[queue, 1.0] for queue in range(3, 11)]))[0].tolist() == [2] * 8


@pytest.mark.parametrize("name", ["markov", "bursts_with_drops", "nonconvex_energy", "nakagami"])
def test_fine_bins_approach_the_exact_optimum(name):
    edges = np.geomspace(0.3, 10, 64)
    assert 0 < dp.solve_lp(LINKS[name], bins=edges).lagrangian / dp.solve(LINKS[name]).lagrangian - 1 < 3e-4


@pytest.mark.parametrize("arrivals", [[0, 1], [0.5, 0, 0.5], [0.4, 0.3, 0.3]])
@pytest.mark.parametrize("lam", [0, 0.05])
def test_ties_and_periodic_chains(arrivals, lam):
    link = {"arrivals": arrivals, "channel": discrete([2])}
    assert dp.solve_lp(link, bins=1, lam=lam).lagrangian == pytest.approx(
        dp.solve(link, lam=lam).lagrangian, rel=1e-8
    )


def test_a_bin_too_rare_for_highs_does_not_trap_the_queue():
    channel = {"kind": "rayleigh", "mean": 0.15, "low": 0.05, "high": 15}
    assert (
        dp.solve_lp({"arrivals": [0, 1], "buffer": 2, "max_rate": 1, "channel": channel}, bins=16).delay == 1
    )


@pytest.mark.parametrize("objective", [{"lam": 0.05}, {"max_delay": 2}], ids=str)
def test_probabilities_that_highs_discards_leave_it_feasible(objective):
    link = {"channel": {"kind": "rayleigh", "mean": 1, "low": 0.01, "high": 40}}
    curve, best = dp.frontier(link, bins=33), dp.solve_lp(link, bins=33, **objective)
    assert best.power == pytest.approx(np.interp(best.delay, curve.delay, curve.power), rel=1e-7)


def test_a_slack_budget_on_an_overloaded_link_gives_the_least_delay():
    stays = [[0.999, 0.001], [0.001, 0.999]]
    channel = {"kind": "markov", "base": discrete([0.2, 0.5]), "edges": [0.2], "transitions": stays}
    link = {"arrivals": [0.02, 0.003, 0.67, 0, 0.307], "buffer": 5, "channel": channel}
    link |= {"overflow": "drop", "drop_penalty": 0}
    at_once = dp.evaluate(dp.classical_scheduler("send-at-once", link), link)
    assert dp.solve_lp(link, bins=1, max_power=300).delay == pytest.approx(at_once.delay, rel=1e-8)


def test_a_budget_of_nothing_drops_everything():
    for solver in (dp.solve, dp.solve_lp):
        best = solver({"overflow": "drop", "drop_penalty": 0}, max_power=0)
        assert (best.power, best.loss) == (0, 1)


@given(links(), st.sampled_from([0.01, 0.3]))
def test_splitting_bins_closes_in_on_solve_from_above(link, lam):
    floor = dp.solve(link, lam=lam).lower_bound
    costs = [dp.solve_lp(link, bins=bins, lam=lam).lagrangian for bins in (1, 4, 16)]
    assert min(costs) >= floor and (np.diff(costs) <= 1e-7 * floor).all()


@pytest.mark.parametrize("bins", [0, 2.5, 10**6, [3, 2], "many"])
def test_bad_bins(bins):
    with pytest.raises(dp.InputError, match="bins:"):
        dp.solve_lp(bins=bins)
