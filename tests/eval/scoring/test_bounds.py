"""`violation` and `bounded_gap`."""

import gymnasium as gym
import numpy as np
import pytest

import delaypower as dp
from brute_force import BruteForce
from small_problems import small_link

RULE = dp.ThresholdPolicy(None, [3, 6], [0, 1, 2])


@pytest.mark.parametrize(
    ("policy", "violation", "bounded_gap"),
    [
        (lambda: RULE, 0.453712102, 0.234530096),
        (lambda: dp.ThresholdPolicy(None, [], [2]), -0.5, 0.969047572),
        (lambda: dp.solve().policy, -0.111361664, 0.0428190919),
    ],
)
def test_the_references(policy, violation, bounded_gap):
    score = dp.evaluate(policy(), max_delay=2)
    assert (score.violation, score.bounded_gap, score.lam) == pytest.approx(
        (violation, bounded_gap, 0.0336692015)
    )
    for where in ({}, {"env": gym.make_vec("DelayPower-v0", 32, lam=0)}):
        played = dp.simulate(policy(), max_delay=2, steps=100_000, **where)
        low, high = played.bounded_gap_ci
        assert low - 1e-3 < bounded_gap < high + 1e-3 < low + 0.04 and played.violation == pytest.approx(
            violation, abs=0.03
        )


def test_without_a_bound_nothing_is_added_and_lam_sets_only_the_gap():
    plain, both = dp.evaluate(RULE), dp.evaluate(RULE, lam=0.05, max_delay=2)
    assert plain.violation is plain.bounded_gap is None and "violation" not in repr(plain)
    assert both.gap == plain.gap and both.bounded_gap == pytest.approx(0.234530096)


@pytest.mark.parametrize("seed", range(12))
def test_breaking_a_bound_never_pays(seed):
    rng = np.random.default_rng(seed)
    link = small_link(rng) | {"overflow": "drop", "drop_penalty": 20, "peak_power": 9}
    usual, brute = dp.solve(link, lam=0.2), BruteForce(link)
    rival = dp.solve(link | {"drop_penalty": 2}, lam=0.01).policy
    spends = {"max_delay": brute.spend_within, "max_loss": brute.power_within}
    for name, bound in (("max_delay", 1.01 * usual.delay), ("max_loss", usual.loss + 0.01)):
        best = dp.solve(link, **{name: bound})
        assert dp.evaluate(best.policy, link, **{name: bound}).bounded_gap == pytest.approx(0, abs=1e-7)
        score, load = dp.evaluate(rival, link, **{name: bound}), brute.users[0].load
        assert score.bounded_gap > -1e-9
        if name == "max_loss":
            penalty = 2 * best.drop_penalty * load * max(score.loss - bound, 0)
            assert score.bounded_gap == pytest.approx(
                (score.power + penalty) / spends[name](bound) - 1, abs=1e-6
            )


@pytest.mark.slow
def test_a_cells_violation_is_its_worst_users():
    bounds, policy = [2.5, 4], dp.solve("cell-2").policy
    score, best = dp.evaluate(policy, max_delay=bounds), dp.solve("cell-2", max_delay=bounds)
    assert score.violation == pytest.approx(3.620784926 / 2.5 - 1)
    entered = 0.6 * (1 - np.array(score.losses))
    spend, least = (each.power + 5 * 0.6 * sum(each.losses) for each in (score, best))
    excess = (np.array(score.delays) - bounds) * entered
    assert score.bounded_gap == pytest.approx((spend + 2 * excess @ best.multipliers) / least - 1)
    low, high = dp.simulate(policy, max_delay=bounds).bounded_gap_ci
    assert low < score.bounded_gap < high


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"max_delay": 2, "max_loss": 0.1}, "max_loss: this link never loses"),
        ({"max_delay": 0.5}, "cannot be met"),
        ({"max_delay": 2, "replay": [1, 2]}, "replay: a bound"),
    ],
)
def test_bad_bounds(given, message):
    for score in (dp.evaluate, dp.simulate):
        with pytest.raises(dp.InputError, match=message):
            score(RULE, **given)
