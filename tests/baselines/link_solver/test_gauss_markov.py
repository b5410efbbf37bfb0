"""Gauss-Markov fading is solved on a fine grid."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import delaypower as dp
from helpers import ROOT

REFERENCES = json.loads(Path(ROOT, "tests/support/fading.json").read_text())[:3]
LINK = dp.Link.load("gauss-markov")
SMALL = LINK.replace(buffer=5, max_rate=2, channel={"kind": "gauss-markov", "correlation": 0.8})


def rule(seen):
    return np.digitize(seen[:, 1], [0.3, 1.5])


@pytest.mark.parametrize("case", REFERENCES, ids=lambda case: case["name"])
def test_the_references(case):
    for each in case["cases"]:
        best, wanted = dp.solve(case["link"], **each["given"]), each["expect"]
        assert best.lagrangian == pytest.approx(wanted["lagrangian"], rel=1.5e-4)
        assert abs(best.lagrangian / wanted["lagrangian"] - 1) < best.error + 2e-5 < 5e-4
        assert best.lower_bound < wanted["lagrangian"] * (1 + 2e-5)
        assert (best.power, best.loss) == (
            pytest.approx(wanted["power"], rel=3e-3),
            pytest.approx(wanted["loss"], rel=0.1),
        )
    score = dp.evaluate(rule, case["link"], grid=64)
    assert [getattr(score, name) for name in case["rule"]] == pytest.approx(
        list(case["rule"].values()), rel=1.5e-3
    )
    assert score.lagrangian == pytest.approx(case["rule"]["lagrangian"], rel=5e-4)


def test_the_scenario_is_the_first_reference():
    assert dp.Link.from_dict(REFERENCES[0]["link"]) == LINK


def test_without_correlation_it_is_rayleigh_fading():
    best = dp.solve(LINK.replace(channel={"kind": "gauss-markov", "correlation": 0, "mean": 2}))
    plain = dp.solve(LINK.replace(channel={"kind": "rayleigh", "mean": 2}))
    assert (
        best.lagrangian == pytest.approx(plain.lagrangian, rel=1e-8) and best.error < 1e-8 and not plain.error
    )
    assert best.policy.thresholds()[1:, 0] == pytest.approx(plain.policy.thresholds()[1:, 0], rel=1e-6)


def test_the_optimum_has_one_threshold_for_each_rate():
    best = dp.solve(LINK).policy
    shape = dp.structure(best)
    assert (
        best.edges.shape == (17, 3) and shape.monotone_in_gain and shape.threshold_errors.shape == (17, 1, 3)
    )
    later = dp.ThresholdPolicy(LINK, 1.1 * best.edges, best.rates)
    assert dp.structure(later).threshold_errors[3, 0, :2] == pytest.approx([0.1, 0.1])


@pytest.mark.parametrize("bounds", [{"max_delay": 2}, {"max_loss": 0.01}, {"max_delay": 2, "max_loss": 0.01}])
def test_bounds_are_met_exactly(bounds):
    best = dp.solve(SMALL, **bounds)
    score = dp.evaluate(best.policy)
    assert (score.violation, score.bounded_gap) == pytest.approx((0, 0), abs=2e-6)


def test_diagnosis_and_latency_add_up():
    found, score = dp.diagnose(rule, SMALL, grid=64), dp.evaluate(rule, SMALL, grid=64)
    assert found.too_little + found.too_much == pytest.approx(score.gap, rel=1e-3) == found.by_queue.sum()
    delays = dp.latency(rule, SMALL, grid=64)
    assert (delays.mean, delays.loss) == pytest.approx((score.delay, score.loss))


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"deadline": 3, "error_rate": 0.1},
        {"arrivals": dp.periodic_arrivals(4, [0, 0.5, 0.5])},
        {"sleep": {"awake_power": 0.3, "wake_energy": 0.5}, "arrivals": [0.85, 0.15]},
        {"powers": [1, 6], "bler_scale_db": 0.5, "peak_power": None, "drop_penalty": 10},
    ],
    ids=lambda keys: next(iter(keys), "plain"),
)
def test_the_environment_pays_what_the_grid_says(keys):
    """Plain rewards, which owe nothing to the grid."""
    link, copies = SMALL.replace(**keys), 2_000
    best, envs = dp.solve(link), gym.make_vec("DelayPower-v0", copies, link=link, max_episode_steps=-1)
    seen, paid = envs.reset(seed=0)[0], np.zeros(copies)
    for slot in range(2_100):
        seen, rewards, *_ = envs.step(best.policy.predict(seen)[0])
        paid -= rewards * (slot >= 100) / 2_000
    assert paid.mean() == pytest.approx(best.lagrangian, abs=4.5 * paid.std() / copies**0.5)
    assert paid.std() / copies**0.5 < 0.004 * best.lagrangian


@pytest.mark.parametrize(
    "call",
    [dp.solve_lp, dp.to_mdp, lambda link: dp.frontier(link, bins=4), lambda link: dp.learn("pds", link)],
)
def test_what_needs_a_few_bands_refuses(call):
    with pytest.raises(dp.InputError, match=r"channel: .*gauss-markov"):
        call(SMALL)


def test_past_the_limit_it_is_bracketed():
    with pytest.raises(dp.InputError, match=r"cells of its grid .* above the limit of 200,000.*use bracket"):
        dp.solve(LINK.replace(buffer=2_000))
