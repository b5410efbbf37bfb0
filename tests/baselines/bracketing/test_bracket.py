import numpy as np
import pytest

import delaypower as dp
from blocks import BLOCKS, TRIO
from delaypower.baselines.bracketing import bracket, by_foresight
from helpers import SAMPLES
from small_problems import FAMILIES, awkward_cell, small_cell

SOLVED = [name for name, entry in BLOCKS.items() if "optimum" in entry]


@pytest.fixture
def effort(monkeypatch):
    return lambda effort: monkeypatch.setattr(bracket, "EFFORT", effort)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVED)
def test_it_traps_the_reference_optima(name, effort):
    effort(0.25)
    cell, optimum = dp.Cell.from_dict(BLOCKS[name]["link"]), BLOCKS[name]["optimum"]
    found = dp.bracket(cell)
    assert dp.lower_bound(cell) < found.lower <= optimum <= found.upper < 1.01 * optimum
    assert found.width == 1 - found.lower / found.upper < 2 * BLOCKS[name]["width"] + 0.005


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # awkward cells draw many, which other tests assert
@pytest.mark.parametrize("seed", range(50))
def test_it_traps_the_optimum_of_a_random_cell(seed, effort):
    effort(0.05)
    rng = np.random.default_rng(seed)
    cell = small_cell(rng) if seed < 30 else awkward_cell(list(FAMILIES)[seed % len(FAMILIES)], rng)
    found, optimum = dp.bracket(cell), dp.solve(cell).lagrangian
    assert dp.lower_bound(cell) * (1 - 1e-9) <= found.lower <= optimum * (1 + 1e-9)
    assert optimum <= found.upper * (1 + 1e-9)


@pytest.mark.parametrize(
    "name",
    [
        "cell-2",
        pytest.param("cell-4", marks=pytest.mark.slow),
        pytest.param("crowd-16", marks=pytest.mark.slow),
    ],
)
def test_the_congestion_index_is_nearly_optimal(name):
    assert 0 <= dp.evaluate(by_foresight.fit_of(dp.Cell.load(name), 0.05, 1).policy, name).gap < 0.003


def test_the_seed_moves_the_ends_but_not_the_policy():
    one, other = (dp.bracket(TRIO, seed=seed) for seed in (0, 1))
    by_foresight.by_foresight.cache_clear()
    assert one.upper != other.upper and dp.bracket(TRIO).lower == one.lower
    assert (
        one.policy.to_dict()
        == other.policy.to_dict()
        == dp.classical_scheduler("congestion-index", TRIO).to_dict()
    )


def bracket_from(monkeypatch, regrets, savings):
    """Less Whittle's bound."""
    monkeypatch.setattr(by_foresight, "regrets_of", lambda *_: regrets)
    monkeypatch.setattr(by_foresight, "savings_of_foresight", lambda *_: savings)
    found = by_foresight.by_foresight.__wrapped__(TRIO, 0.05, 0, 0.02)
    return np.array([found.lower, found.upper]) - dp.lower_bound(TRIO)


def test_the_ends_give_up_the_saving_and_the_sampling_error(monkeypatch):
    signs = np.array([-1, 1] * 4)
    regrets = np.tile(0.5 + 0.003 * signs[:, None], 1_000_000)  # too many to hide a loss
    ends = bracket_from(monkeypatch, regrets, 0.02 + 0.003 * signs)
    # Student's t at 99.9%, with 14 and with 7 degrees of freedom.
    margins = 3.787 * 0.003 * (2 / 7) ** 0.5, 4.785 * 0.003 / 7**0.5
    assert ends == pytest.approx((0.5 - 0.02 - margins[0], 0.5 + margins[1]), abs=1e-5)


def test_the_lower_end_counts_no_cost_that_the_foreseen_runs_would_miss(monkeypatch):
    regrets = np.zeros((100, 10_000))
    regrets[:, 0] = 1e4
    lower, upper = bracket_from(monkeypatch, regrets, np.zeros(8))
    assert lower == pytest.approx(0) and 1 < upper < 1.001


def test_its_policy_saves_and_loads(tmp_path):
    policy = dp.bracket(TRIO).policy
    policy.save(tmp_path / "policy.json")
    rng = np.random.default_rng(0)
    observations = np.stack([rng.integers(4, size=(500, 3)), rng.uniform(0.5, 10, (500, 3))], -1).reshape(
        500, 6
    )
    actions = dp.load_policy(tmp_path / "policy.json").predict(observations)[0]
    assert actions.shape == (500, 2) and np.array_equal(actions, policy.predict(observations)[0])
    assert not np.array_equal(actions, dp.classical_scheduler("index", TRIO).predict(observations)[0])


def test_a_score_has_a_gap_against_each_end():
    found, score = (
        dp.bracket(TRIO),
        dp.simulate(dp.classical_scheduler("round-robin", TRIO), TRIO, steps=20_000),
    )
    for end, gap, interval in (
        (found.lower, score.gap, score.gap_ci),
        (found.upper, score.least_gap, score.least_gap_ci),
    ):
        assert (gap, *interval) == pytest.approx(np.array([score.lagrangian, *score.lagrangian_ci]) / end - 1)
    assert score.at_most and 0 < score.least_gap < score.gap and "least_gap=" in repr(score)


def test_the_two_gaps_are_one_where_the_optimum_is_known():
    policy = dp.classical_scheduler("index", "cell-2")
    for score in (dp.evaluate(policy), dp.simulate(policy, steps=20_000)):
        assert score.least_gap == score.gap > 0 and "least_gap" not in repr(score)


def test_regret_needs_no_bracket(monkeypatch):
    monkeypatch.delattr(bracket, "by_foresight")
    assert dp.regret([3, 10.0] * 3, [0, 0], TRIO, lam=0.06) > 0


def test_past_its_limit_it_falls_back_to_whittle_and_says_so(caplog):
    cell = dp.Cell(users=[TRIO.users[0].to_dict() | {"buffer": 2_000, "count": 7}], blocks=2)
    found = dp.bracket(cell)
    assert "42,021, above the limit of 40,000" in caplog.text
    assert found.fallback and found.lower == dp.lower_bound(cell) < found.upper
    index = dp.classical_scheduler("index", cell).to_dict()["parts"]["tables"]
    assert found.policy.to_dict()["parts"]["tables"] == pytest.approx(np.array(index), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"cell": "paper"}, "cell: this is a link"),
        ({"effort": 0}, "effort: must be above 0"),
        ({"effort": 1e9}, "effort: must be above 0 and at most 100"),
        ({"seed": -1}, "seed"),
        ({"lam": -1}, "lam"),
    ],
)
def test_bad_input_is_named(keywords, cause):
    with pytest.raises(dp.InputError, match=cause):
        dp.bracket(**{"cell": TRIO} | keywords)


def test_version_5_of_a_congestion_policy():
    policy = dp.load_policy(SAMPLES / "policy-congestion-v5.json")
    observations = [[3, 1, 2, 2, 1, 8], [1, 0.6, 3, 0.6, 0, 8], [1, 3, 1, 2, 1, 1]]
    assert policy.predict(observations)[0].tolist() == [[1, 5], [0, 0], [1, 0]]


def test_its_picture_is_that_of_its_policy():
    found = dp.bracket(TRIO)
    pictures = [dp.plot(each).axes[0].get_children()[0].get_array() for each in (found, found.policy)]
    assert np.ptp(pictures[0]) > 0 and np.array_equal(*pictures)
