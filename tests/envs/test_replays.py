"""A recording takes the place of the link's channel and of its csi, in every call that plays one."""

import gymnasium as gym
import numpy as np
import pytest

import delaypower as dp
from delaypower.train import DelayPowerVecEnv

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
    for step in range(80):
        slot = (step + np.array([0, 12, 24][: copies or 1])) % 37
        assert (observation[..., 1] == gains[slot]).all()
        if reseeds:
            env.unwrapped.np_random = np.random.default_rng(step)
        observation, *_, info = env.step([1] * copies if copies else 1)
        assert np.all(info["delivered"] == (gains[slot + 3] > 1))


@pytest.mark.parametrize("name", ["DelayPower-v0", "MODelayPower-v0", "sb3"])
def test_the_copies_are_spread_over_the_recording(name):
    where = {"replay": np.arange(1.0, 101), "max_episode_steps": 10}
    if name == "sb3":
        env = DelayPowerVecEnv(4, **where)
    else:
        env = gym.make_vec(name, 4, autoreset_mode="SameStep", **where)
    for _ in range(2):
        env.seed(0) if name == "sb3" else None
        seen = env.reset() if name == "sb3" else env.reset(seed=0)[0]
        for slot in range(35):
            assert seen[:, 1].tolist() == [(start + slot) % 100 + 1 for start in (0, 25, 50, 75)]
            seen = env.step(np.zeros(4, int))[0]


class Twice(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


STEADY = {"link": {"arrivals": [0, 1]}, "replay": dp.clarke_trace(0.02, 1, 301, 4, 0).clip(0.1)}
SHORT_EPISODES = STEADY | {"max_episode_steps": 20}
REPLAYING = {
    "none": lambda: STEADY,
    "many passes": lambda: STEADY | {"steps": 25_000},
    "few steps": lambda: STEADY | {"steps": 100},
    "single": lambda: {"env": gym.make("DelayPower-v0", **SHORT_EPISODES)},
    "native": lambda: {"env": gym.make_vec("DelayPower-v0", 5, **SHORT_EPISODES)},
    "sync": lambda: {"env": gym.make_vec("DelayPower-v0", 3, "sync", **SHORT_EPISODES)},
    "sb3": lambda: {"env": DelayPowerVecEnv(5, **SHORT_EPISODES)},
}


@pytest.mark.parametrize("kind", REPLAYING)
def test_the_gap_is_against_hindsight_however_it_is_played(kind):
    """With steady arrivals, nothing is random."""
    policy = dp.solve(STEADY["link"]).policy
    exact, played = dp.evaluate(policy, **STEADY), dp.simulate(policy, **REPLAYING[kind]())
    assert played.steps % 301 == 0 and not played.at_most
    assert (played.gap, played.least_gap, played.power) == pytest.approx((exact.gap, exact.gap, exact.power))


def test_a_pass_ends_with_the_recording_even_if_a_step_plays_two_slots():
    played = dp.simulate(always, env=Twice(gym.make("DelayPower-v0", **STEADY)))
    assert played.gap == pytest.approx(dp.evaluate(always, **STEADY).gap)


def test_scoring_leaves_the_copies_spread():
    env = gym.make_vec("DelayPower-v0", 2, replay=[1, 2, 3, 4])
    dp.simulate(always, env=env)
    assert env.reset(seed=0)[0][:, 1].tolist() == [1, 3]


def test_copies_on_different_recordings_are_refused():
    env = gym.vector.SyncVectorEnv(
        [lambda gain=gain: gym.make("DelayPower-v0", replay=[gain]) for gain in (1, 2)]
    )
    with pytest.raises(dp.InputError, match="env: its copies replay different recordings"):
        dp.simulate(always, env=env)


@pytest.mark.slow
def test_both_gaps_agree_on_a_slow_fade():
    policy, gains = dp.solve("slow").policy, dp.clarke_trace(10, 0.001, 30_000, seed=1)
    exact, played = (score(policy, "slow", replay=gains) for score in (dp.evaluate, dp.simulate))
    assert exact.gap == pytest.approx(0.21, abs=0.005)
    assert abs(played.gap - exact.gap) < np.ptp(played.gap_ci) < 0.03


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
