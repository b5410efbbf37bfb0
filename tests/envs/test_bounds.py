"""Environments under bounds, and their continuous actions."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import PPO

import delaypower as dp
from delaypower.train import DelayPowerVecEnv
from delaypower.wrappers import ContinuousActions

TIGHT = dp.Link.load("bursty").replace(buffer=5)  # a tenth of its packets are refused


def id_of(link):
    return "DelayPowerCell-v0" if "cell" in str(link).lower() else "DelayPower-v0"


@pytest.mark.parametrize(
    ("link", "bounds", "limits"),
    [
        (TIGHT, {"max_delay": 1.5}, [1.5]),
        ("urllc", {"max_loss": 0.05}, [0.05]),
        (TIGHT, {"max_delay": 1.8, "max_loss": 0.18}, [1.8, 0.18]),
        ("cell-2", {"max_delay": [2.5, 4]}, [2.5, 4]),
        ("cell-2", {"max_loss": [0.05, 0.1]}, [0.05, 0.1]),
    ],
)
def test_the_optimums_mean_costs_are_the_limits(link, bounds, limits):
    best, env = dp.solve(link, **bounds), gym.make_vec(id_of(link), 2_000, link=link, **bounds)
    assert list(env.unwrapped.cost_limits) == limits and min(best.multipliers) > 0
    observations, played = env.reset(seed=0)[0], []
    for _ in range(500):
        observations, rewards, _, _, info = env.step(best.policy.predict(observations)[0])
        played.append([-rewards.mean(), info["cost"].mean(), *info["costs"].mean(axis=0)])
    spend, cost, *costs = np.mean(played[150:], axis=0)
    assert costs == pytest.approx(limits, rel=0.02)
    users = best.policy.link.users
    loads = np.array([np.arange(len(user.arrivals)) @ user.arrivals for user in users])
    assert cost == pytest.approx(loads @ costs[: len(users)] / loads.sum())
    fines = [user.drop_penalty * ("max_loss" not in bounds) for user in users] * loads @ best.losses
    assert spend == pytest.approx(best.power + fines, rel=0.02)


@pytest.mark.parametrize("link", [TIGHT, "cell-2"])
def test_every_kind_of_environment_gives_the_same_costs(link):
    where = {"link": link, "max_delay": 3, "max_loss": 0.1}
    single, vector, sb3 = (
        gym.make(id_of(link), **where),
        gym.make_vec(id_of(link), 1, **where),
        DelayPowerVecEnv(seed=4, **where),
    )
    first = single.reset(seed=4)[1], vector.reset(seed=4)[1], sb3.reset()
    assert first[0]["costs"].shape == first[1]["costs"][0].shape == sb3.cost_limits.shape
    assert gym.make(sb3.spec).unwrapped.cost_limits.tolist() == vector.get_attr("cost_limits")[0].tolist()
    for action in np.random.default_rng(0).integers(2, size=100):
        one, many, (own,) = single.step(action)[4], vector.step([action])[4], sb3.step([action])[3]
        for key in ("cost", "costs"):
            assert np.allclose(one[key], many[key][0]) and np.allclose(one[key], own[key])


@pytest.mark.slow
def test_scoring_through_it_uses_its_bounds():
    where, policy = {"link": "bursty", "max_loss": 0.003}, dp.solve("bursty", max_loss=0.03).policy
    exact = dp.evaluate(policy, **where)
    played = dp.simulate(policy, "bursty", env=gym.make_vec("DelayPower-v0", 64, **where), steps=100_000)
    assert (played.violation, played.lam) == (pytest.approx(exact.violation, rel=0.15), exact.lam)
    model = PPO("MlpPolicy", gym.make("DelayPower-v0", **where), seed=0, device="cpu")
    assert dp.evaluate(model) == dp.evaluate(model, **where)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"lam": 0.1, "max_delay": 2}, "one objective"),
        ({"max_loss": 0.1}, "never loses"),
        ({"max_delay": [1, 2]}, "one number"),
    ],
)
def test_bad_bounds_are_refused(keywords, message):
    for make in (gym.make, gym.make_vec):
        with pytest.raises(dp.InputError, match=message):
            make("DelayPower-v0", **keywords)


def test_continuous_numbers_are_cut_into_equal_parts():
    env = ContinuousActions(gym.make("DelayPower-v0", link="outdated"))
    for numbers, sent, power in (
        ([-0.51, 1], 0, 0),
        ([-0.49, -0.34], 1, 0.25),
        ([0.01, -0.32], 2, 1),
        ([7, 0.34], 3, 4),
    ):
        env.reset(seed=0, options={"queue": 5})
        info = env.step(numbers)[4]
        assert (info["sent"], info["power"]) == (sent, power)
    for bad in ([0], [np.nan, 0], ["a", "b"]):
        with pytest.raises(dp.InputError, match="action: must be numbers"):
            env.step(bad)
    with pytest.raises(dp.InputError, match="single environments"):
        ContinuousActions(gym.make_vec("DelayPower-v0"))


@pytest.mark.parametrize(
    ("queues", "numbers", "delivered"),
    [
        ([3, 3], [0.2, 1, 0.3, 0], [0, 2]),
        ([3, 0], [0.2, 1, 0.3, 0], [3, 0]),
        ([3, 3], [-1, -0.2, 1, -1], [1, 0]),
    ],
)
def test_a_cell_serves_the_highest_priority_that_would_send(queues, numbers, delivered):
    env = ContinuousActions(gym.make("DelayPowerCell-v0"))
    env.reset(seed=0, options={"queue": queues})
    assert env.step(numbers)[4]["deliveries"].tolist() == delivered


@pytest.mark.parametrize("link", ["bursty", "cell-2"])
def test_gymnasiums_checker_accepts_both(link):
    env = gym.make(id_of(link), link=link, max_delay=3)
    with warnings.catch_warnings(action="error"):
        check_env(env.unwrapped, skip_render_check=True)
    with pytest.warns(UserWarning, match="different from the unwrapped"):
        check_env(ContinuousActions(env), skip_render_check=True)
