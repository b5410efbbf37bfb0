import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import delaypower as dp
from helpers import radios, random_policy

BY_QUEUE = [0, 0.000361145, 0.00611722, 0.013207448, 0.018748731, 0.019579463, 0.018785578, 0.016673923]
OCCUPANCY = [0.159421529, 0.191952287, 0.232022695, 0.135805506, 0.098497913, 0.066224115, 0.045845413]


def two_thresholds(seen):
    return np.digitize(seen[:, 1], [3, 6], right=True)


def check_sums(found, gap):
    parts = found.too_little, found.too_much, found.wrong_power
    assert (found.gap, sum(parts), found.by_queue.sum()) == pytest.approx((gap,) * 3, rel=1e-5, abs=1e-8)
    assert min(*parts, *found.by_queue) > -1e-9 and found.occupancy.sum() == pytest.approx(1)


def test_the_reference():
    found = dp.diagnose(two_thresholds)
    assert (found.gap, found.too_little, found.too_much) == pytest.approx((0.116644364,) * 2 + (0,), abs=1e-8)
    assert found.by_queue == pytest.approx([*BY_QUEUE, 0.016360662, 0.006810194, 0], abs=1e-8)
    assert found.occupancy[:7] == pytest.approx(OCCUPANCY, abs=1e-8)
    assert found.by_queue_and_gain.sum(axis=1) == pytest.approx(found.by_queue, abs=3e-4)
    assert "100% of it comes from sending fewer" in str(found) and "with 4 to 8 packets" in str(found)


def test_the_summary_names_the_gains_that_hold_the_middle_four_fifths_of_the_gap():
    """Each packet leaves at once, but for gains from 4 to 9, where it waits for a slot that is no better."""
    link, lam = dp.Link(arrivals=[0.9, 0.1], max_rate=1, overflow="drop", drop_penalty=1e3), 1e3
    found = dp.diagnose(lambda seen: 1 - (np.abs(seen[:, 1] - 6.5) < 2.5), link, lam=lam)
    *_, low, _, high = str(found).rstrip(".").split()
    assert (float(low), float(high)) == pytest.approx((4.5, 8.5), abs=0.1)


@given(radios(), st.integers(0, 99))
def test_the_parts_sum_to_the_gap(link, seed):
    policy = random_policy(link, seed)
    check_sums(dp.diagnose(policy, link), dp.evaluate(policy, link).gap)


def test_each_kind_of_mistake_is_told_apart():
    best = dp.solve("outdated").policy
    louder = np.where(best.rates > 0, (best.rates - 1) % 3 + 7, 0)
    found = dp.diagnose(dp.ThresholdPolicy("outdated", best.edges, louder), "outdated")
    check_sums(found, found.wrong_power)
    at_once = dp.diagnose(dp.classical_scheduler("send-at-once"))
    assert at_once.too_much == pytest.approx(0.5101, abs=5e-5)
    assert str(dp.diagnose(best, "outdated")) == "The gap is 0%: the policy is optimal."


@pytest.mark.parametrize("name", ["urllc", "correlated", "outdated"])
def test_a_function_that_draws_is_split_as_its_table_is(name):
    link = dp.Link.load(name).replace(buffer=4)
    chances = np.random.default_rng(0).dirichlet(np.ones(10 if link.powers else 5))
    drawn = dp.diagnose(lambda seen: np.tile(chances, (len(seen), 1)), link, sampled=True, grid=128)
    table = dp.diagnose(dp.RandomizedPolicy(link, [], [chances]), link)
    check_sums(drawn, table.gap)
    assert (drawn.too_much, drawn.wrong_power) == pytest.approx((table.too_much, table.wrong_power), rel=1e-4)


def test_the_command_and_its_picture(cli, tmp_path):
    report = cli("diagnose", "single-threshold", "--json", "--out", "loss.png")
    assert report["too_little"] + report["too_much"] == pytest.approx(0.0603, abs=5e-5)
    assert (tmp_path / "loss.png").exists() and "The gap is 6.03%" in cli("diagnose", "single-threshold")
    assert "not a cell" in cli("diagnose", "index", "--link", "cell-2", status=2)
    found = dp.diagnose(two_thresholds)
    assert dp.plot(found).axes[0].collections[0].get_array().sum() == pytest.approx(found.gap, rel=0.01)


def test_the_summary_names_the_queues_that_lose_most_and_not_the_rare_ones():
    found = dp.diagnose(dp.classical_scheduler("drift-plus-penalty", "nr"), "nr")
    assert found.by_queue[1:4].min() > found.by_queue[4:].max()
    assert "72% of it arises with 1 to 3 packets waiting, which is in 42.8% of the slots" in str(found)


def test_a_queue_that_can_never_shrink_again_is_the_whole_gap():
    """Two packets come and at most two leave, so one wait is for good. After it, no slot has a choice."""
    link = dp.Link(arrivals=[0, 0, 1], max_rate=2, buffer=5)
    found, least = dp.diagnose(dp.ThresholdPolicy(link, [3], [0, 2]), link), 3 * np.log(20) / 9.5 + 0.05 * 2
    check_sums(found, 0.05 * 3 / least)
    assert (found.too_little, found.by_queue[5]) == pytest.approx((found.gap, found.gap))
