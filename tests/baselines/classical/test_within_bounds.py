"""Classical schedulers, tuned for the least spend that keeps the limits."""

import numpy as np
import pytest
from scipy.optimize import brentq

import delaypower as dp
from delaypower.baselines.classical.by_name import classical_kinds
from delaypower.baselines.classical.cell_schedulers import weighing_queues
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.model.system import as_system

BOTH = {"max_delay": 2.3, "max_loss": 0.003}
PER_USER = {"max_delay": [2.5, 4]}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("link", "bounds"),
    [
        ("paper", {"max_delay": 2}),
        ("bursty", {"max_loss": 0.002}),
        ("bursty", BOTH),
        ("nr", {"max_delay": 2}),
        slow("urllc", {"max_loss": 0.001}),
        slow("sensor", {"max_delay": 10}),
    ],
    ids=str,
)
def test_each_keeps_a_links_limits(link, bounds, caplog):
    for name in classical_kinds(as_system(link)):
        violation = dp.evaluate(dp.classical_scheduler(name, link, **bounds), link, **bounds).violation
        assert violation <= 1e-9 and (name != "drift-plus-penalty" or violation > -0.01), name
    assert not caplog.messages


def test_a_single_threshold_is_the_highest_that_keeps_the_limit():
    def score(gain):
        return dp.evaluate(dp.ThresholdPolicy("paper", [gain], [0, 2]))

    highest = brentq(lambda gain: score(gain).delay - 2, 1, 8)
    tuned = dp.classical_scheduler("single-threshold", "paper", max_delay=2)
    assert dp.evaluate(tuned, "paper", lam=0.05).power == pytest.approx(score(highest).power, rel=1e-6)


@pytest.mark.parametrize("name", ["channel-blind", "drift-plus-penalty"])
def test_no_price_gives_one_that_keeps_the_limit_for_less(name):
    def score(**aim):
        return dp.evaluate(dp.classical_scheduler(name, "rayleigh", **aim), "rayleigh", max_delay=3)

    rivals = [score(lam=lam) for lam in np.geomspace(0.01, 10, 12)]
    assert score(max_delay=3).power <= min(each.power for each in rivals if each.violation <= 0) + 1e-9


@pytest.mark.parametrize(
    "bounds", [PER_USER, slow({"max_loss": 1e-4}), slow({"max_delay": 3, "max_loss": 0.01})], ids=str
)
@pytest.mark.parametrize("name", ["index", "drift-plus-penalty", "congestion-index"])
def test_each_keeps_a_cells_limits(name, bounds):
    policy = dp.classical_scheduler(name, "cell-2", **bounds)
    score = dp.evaluate(policy, "cell-2", **bounds)
    assert score.violation <= 1e-9
    # The indices are nearly optimal. Drift-plus-penalty spends the less, the nearer it comes to a limit.
    assert score.bounded_gap < 0.05 if "index" in name else score.violation > -0.02


@pytest.mark.slow
def test_no_weights_on_a_grid_keep_a_cells_limits_for_less():
    def score(policy):
        return dp.evaluate(policy, "cell-2", **PER_USER)

    cell, weights = dp.Cell.load("cell-2"), np.geomspace(0.1, 3, 14)
    rivals = [
        score(weighing_queues(None, cell.replace(weights=[a, b]), 1, 1)) for a in weights for b in weights
    ]
    tuned = score(dp.classical_scheduler("drift-plus-penalty", cell, **PER_USER))
    assert tuned.bounded_gap <= min(each.bounded_gap for each in rivals if each.violation <= 0)


@pytest.mark.slow
def test_a_simulated_tuning_leaves_room_for_its_noise():
    policy = dp.classical_scheduler("round-robin", "cell-2", **PER_USER)
    assert -0.05 < dp.simulate(policy, "cell-2", steps=1_000_000, **PER_USER).violation < -0.005


@pytest.mark.slow
def test_one_that_cannot_keep_a_limit_says_so(caplog, no_workers, tmp_path):
    """Link adaptation stays silent at a poor report, however long the queue."""
    result = dp.bench(["nr"], [], max_delay=1.25, out=tmp_path / "out")
    rows = {row.algo: row for row in result.ranking}
    assert (rows["illa"].kept, rows["drift-plus-penalty"].kept) == (0, 1)
    assert "illa cannot keep max_delay=1.25" in caplog.text and "penalty cannot" not in caplog.text
    report = (result.folder / "report.html").read_text()
    assert "illa (cannot keep the bound" in report and "penalty (cannot" not in report


@pytest.mark.parametrize("bounds", [PER_USER, slow({"max_loss": 1e-4})], ids=str)
def test_a_cells_tuning_is_scored_on_that_cell_and_not_at_its_prices(bounds):
    policy = dp.classical_scheduler("index", "cell-2", **bounds)
    assert (policy.link, policy.lam) == (dp.Cell.load("cell-2"), None)
    assert dp.evaluate(policy) == dp.evaluate(policy, "cell-2", **bounds)
    assert dp.evaluate(policy, lam=0.05) == dp.evaluate(policy, "cell-2", lam=0.05)


@pytest.mark.slow
def test_longest_queue_first_keeps_its_tuned_weights(tmp_path):
    """The second user's limit is the tighter, so its queue counts for more, even at the worse gain."""
    bounds = {"max_delay": [6, 2]}
    dp.classical_scheduler("longest-queue-first", "cell-2", **bounds).save(tmp_path / "policy.json")
    policy = dp.load_policy(tmp_path / "policy.json")
    assert policy.link == dp.Cell.load("cell-2")
    states, gains = np.array([[4], [3]]), np.array([[8.0], [4.0]])
    assert sharing_of(policy.link).user_of[policy.act(states, gains)[0]] == [1]
    assert dp.simulate(policy).violation < 0


def test_a_price_and_a_limit_do_not_go_together():
    with pytest.raises(dp.InputError, match="lam and max_delay: give one"):
        dp.classical_scheduler("single-threshold", lam=0.1, max_delay=2)
