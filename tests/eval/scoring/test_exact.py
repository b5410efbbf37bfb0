import json

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import delaypower as dp
from helpers import LINKS, discrete, links, random_policy


def stepped(edges, rates):
    return lambda observations: np.array(rates)[np.searchsorted(edges, observations[:, 1])]


@pytest.mark.parametrize(
    ("edges", "rates", "power", "delay", "gap"),
    [
        ([], [2], 0.378408287186, 1, 0.5101),
        ([], [1], 0.286366149536, 3.52153267261, 0.5865),
        ([], [0], 0.378408287186, 9.88888888889, 1.9367),
        ([3, 6], [0, 1, 2], 0.182255893313, 2.90742420453, 0.1166),
        ([2, 4], [0, 2, 1], 0.260748451369, 3.42920732522, 0.4803),
    ],
)
def test_the_reference_schedulers(edges, rates, power, delay, gap):
    for policy in (stepped(edges, rates), dp.ThresholdPolicy(None, edges, rates)):
        score = dp.evaluate(policy)
        assert (score.power, score.delay) == pytest.approx((power, delay), rel=1e-10)
        assert score.gap == pytest.approx(gap, abs=5e-5)


def test_a_finer_grid_finds_a_sliver():
    edges, rates = [3.0001, 3.0003, 5], [0, 2, 0, 1]
    exact = dp.evaluate(dp.ThresholdPolicy(None, edges, rates)).power
    assert dp.evaluate(stepped(edges, rates), grid=200_000).power == pytest.approx(exact, rel=1e-7)


def test_several_closed_classes_are_weighed_by_the_reset_distribution():
    # Two packets a slot, or none, sent in pairs above queue 4: only even queues are reached.
    link = {"arrivals": [0.5, 0, 0.5], "channel": discrete([1])}
    assert dp.evaluate(lambda seen: 2 * (seen[:, 0] >= 4), link).delay == pytest.approx(3)


@pytest.mark.parametrize("name", ["paper", "markov", "three_gains", "bursts_with_drops", "rician"])
def test_sampling_the_environment_agrees(name):
    link = dp.Link.from_dict(LINKS[name])
    policy = random_policy(link, 1)
    exact, sampled = dp.evaluate(policy, link), dp.simulate(policy, link, steps=150_000, seed=2)
    for measure in ("power", "delay", "loss", "lagrangian"):
        low, high = getattr(sampled, f"{measure}_ci")
        assert abs(getattr(sampled, measure) - getattr(exact, measure)) <= high - low + 1e-12
        assert high - low <= 0.2 * getattr(exact, measure)


def test_the_single_environment_earns_the_lagrangian():
    env, policy, rewards = gym.make("DelayPower-v0"), dp.solve().policy, []
    observation, _ = env.reset(seed=0)
    for _ in range(20_000):
        observation, reward, *_ = env.step(policy.predict(observation)[0])
        rewards.append(reward)
    assert -np.mean(rewards) == pytest.approx(0.280384688789, rel=0.03)


def test_a_recording_is_scored_on_its_own_gains():
    estimate = dp.simulate(stepped([], [2]), {"arrivals": [0, 1]}, replay=[1, 2, 4, 4])
    assert (estimate.power, estimate.delay) == (0.5, 1)


@given(links(), st.integers(0, 1_000), st.sampled_from([0.001, 0.05, 3]))
def test_no_random_policy_has_a_negative_gap(link, seed, lam):
    best = dp.solve(link, lam=lam)
    assert dp.evaluate(random_policy(link, seed), link, lam=lam).lagrangian >= best.lower_bound
    if isinstance(best.policy, dp.ThresholdPolicy):
        nudged = dp.ThresholdPolicy(link, best.policy.edges * (1 + (seed - 500) * 1e-5), best.policy.rates)
        assert dp.evaluate(nudged, link, lam=lam).lagrangian >= best.lower_bound


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda seen: np.full(len(seen), 3), "action: .*not 3"),
        (lambda seen: [1, 2], "action: expected"),
        (lambda seen, rng=np.random.default_rng(0): rng.integers(3, size=len(seen)), "different ways"),  # noqa: B008
        ("policy.json", "load_policy"),
        (dp.ThresholdPolicy({"buffer": 5}, [], [1]), "does not fit this link: its buffer is 5"),
    ],
)
def test_what_cannot_be_scored_is_refused(policy, message):
    with pytest.raises(dp.InputError, match=message):
        dp.evaluate(policy, "paper")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", ["markov", "three_gains"])
def test_a_saved_policy_scores_the_same(name, encoding, tmp_path):
    policy, path = dp.solve(LINKS[name], max_delay=2).policy, tmp_path / "policy.json"
    policy.save(path)
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert dp.evaluate(dp.load_policy(path), LINKS[name], lam=1) == dp.evaluate(policy, LINKS[name], lam=1)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:200], "truncated"),
        (lambda text: '{"weights": [1]}', "is not a delaypower policy file"),
        (lambda text: "buffer = 3", "not JSON"),
        (lambda text: json.dumps(json.loads(text) | {"version": 99}), "newer"),
        (lambda text: json.dumps(json.loads(text) | {"rates": [[0]]}), "rates:"),
        (lambda text: text.replace('"edges"', '"edge"'), "damaged"),
    ],
)
def test_a_wrong_policy_file_is_told_apart(spoil, message, tmp_path):
    dp.solve().policy.save(path := tmp_path / "policy.json")
    path.write_text(spoil(path.read_text()))
    with pytest.raises(dp.InputError, match=message):
        dp.load_policy(path)
