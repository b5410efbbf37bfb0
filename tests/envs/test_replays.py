"""A recording takes the place of the link's channel and of its csi, in every call that plays one."""

import gymnasium as gym
import numpy as np
import pytest

import delaypower as dp

CHANNELS = [
    {"kind": "discrete", "gains": [0, 10], "probs": [0.2, 0.8]},
    {"kind": "uniform", "low": 20, "high": 30},
    dp.markov_rayleigh(0.01, 1, bands=3, mean=100),
]


def always(observations):
    return np.ones(len(observations), int)


@pytest.mark.parametrize("channel", CHANNELS)
@pytest.mark.parametrize(("keys", "power"), [({"powers": [1]}, 1), ({}, 0.25), ({"peak_power": 0.3}, 0.25)])
def test_the_links_own_channel_plays_no_part(channel, keys, power):
    link = dp.Link(arrivals=[0.5, 0.5], max_rate=1, overflow="drop", drop_penalty=5, channel=channel, **keys)
    gains = np.full(200, 4.0)
    for policy in (always, dp.ThresholdPolicy(link, [], [1])):
        score = dp.evaluate(policy, link, replay=gains)
        assert score.lagrangian == pytest.approx((power + 0.05) / 2)
        assert 0 < score.gap < 0.1
    assert dp.simulate(always, link, replay=gains).delay == 1
    env, copies = (make("DelayPower-v0", link=link, replay=gains) for make in (gym.make, gym.make_vec))
    for each, action in ((env, 1), (copies, [1])):
        assert each.reset(options={"queue": 1})[1]["action_mask"].all()
        assert each.step(action)[4]["power"] == power


@pytest.mark.parametrize("reseeds", [False, True])
@pytest.mark.parametrize("copies", [None, 3])
def test_with_a_lag_the_report_is_old_and_the_true_gain_decides(copies, reseeds):
    link = dp.Link.load("outdated").replace(arrivals=[0, 1], powers=[1])
    gains = np.random.default_rng(0).choice([0.5, 2.0], 40)
    where = {"link": link, "replay": gains, "lag": 3}
    env = gym.make_vec("DelayPower-v0", copies, **where) if copies else gym.make("DelayPower-v0", **where)
    observation, _ = env.reset(seed=0)
    for slot in np.arange(80) % 37:
        assert (observation[..., 1] == gains[slot]).all()
        if reseeds:
            env.unwrapped.np_random = np.random.default_rng(slot)
        observation, *_, info = env.step([1] * copies if copies else 1)
        assert np.all(info["delivered"] == (gains[slot + 3] > 1))


def test_simulate_agrees_with_evaluate_on_late_reports():
    policy, where = dp.solve("outdated").policy, {"replay": dp.clarke_trace(0.03, 1, 1_500, 4, 0), "lag": 4}
    exact, played = (score(policy, "outdated", **where) for score in (dp.evaluate, dp.simulate))
    assert played.lagrangian == pytest.approx(exact.lagrangian, rel=0.03)
    assert played.lagrangian != pytest.approx(
        dp.evaluate(policy, "outdated", **where | {"lag": 0}).lagrangian, rel=0.1
    )


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"link": "outdated", "replay": [1, 2]}, "how many slots old"),
        ({"link": "outdated", "lag": 1}, "it needs replay"),
        ({"link": "paper", "replay": [1, 2], "lag": 1}, "link with powers"),
        ({"link": "outdated", "replay": [1, 2], "lag": 2}, "from 0 to 1"),
    ],
)
def test_a_lag_that_means_nothing_is_refused(keywords, cause):
    for make in (gym.make, gym.make_vec):
        with pytest.raises(dp.InputError, match=f"lag: .*{cause}"):
            make("DelayPower-v0", **keywords)
