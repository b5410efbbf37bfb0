"""The environments and the keys of a link with power levels."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import delaypower as dp
from delaypower.train import DelayPowerVecEnv
from helpers import discrete

STEADY = dp.Link(
    arrivals=[0, 1],
    max_rate=3,
    overflow="drop",
    drop_penalty=0,
    powers=[0.5, 2],
    circuit_power=0.1,
    channel=discrete([1]),
)


def test_a_rate_is_clipped_to_the_queue_and_its_level_stays():
    env = gym.make("DelayPower-v0", link=STEADY, lam=0, render_mode="ansi")
    assert env.reset(seed=0)[1]["action_mask"].tolist() == [1, 1, 0, 0, 1, 0, 0]
    played = [env.step(action) for action in (6, 3, 5)]  # SNRs of 2, 0.5 and 2, for needs of 1, 1 and 3
    assert [(info["sent"], info["delivered"], reward) for _, reward, _, _, info in played] == [
        (1, 1, -2.1),
        (1, 0, -0.6),
        (2, 0, -2.1),
    ]
    assert "last 2 at power 2, failed" in env.render()


@pytest.mark.parametrize("name", ["outdated", "nr"])
def test_every_kind_of_environment_plays_the_same_slots(name):
    single, vector = gym.make("DelayPower-v0", link=name), gym.make_vec("DelayPower-v0", 1, link=name)
    sb3, objectives = DelayPowerVecEnv(1, name, seed=5), gym.make("MODelayPower-v0", link=name)
    single.reset(seed=5), vector.reset(seed=5), sb3.reset(), objectives.reset(seed=5)
    for action in np.random.default_rng(0).integers(single.action_space.n, size=80):
        seen, reward, _, _, info = single.step(action)
        many, rewards = vector.step([action]), objectives.step(action)[1]
        assert (seen == many[0][0]).all() and (seen == sb3.step(np.array([action]))[0][0]).all()
        assert all(np.array_equal(value, many[4][key][0]) for key, value in info.items())
        assert rewards @ [1, 0.05] == pytest.approx(reward) and rewards in objectives.unwrapped.reward_space
    check_env(single.unwrapped, skip_render_check=True)


def test_it_saves_and_pickles(tmp_path):
    link = dp.Link.load("nr")
    link.save(tmp_path / "nr.toml")
    assert dp.Link.load(tmp_path / "nr.toml") == link == pickle.loads(pickle.dumps(link))
    assert pickle.loads(pickle.dumps(dp.Link())).powers is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"powers": []}, "powers: give at least one"),
        ({"powers": [2, 1]}, "powers: .* rising"),
        ({"powers": [0, 1]}, r"powers\[0\]: "),
        ({"powers": np.arange(1, 99)}, r"powers: levels \* max_rate is 294"),
        ({"buffer": 100_000, "powers": np.arange(1, 9)}, "powers: states"),
        ({"overflow": "forbid"}, "powers: .*drop"),
        ({"peak_power": 3}, "peak_power: "),
        ({"energy": [0.1, 1, 2, 3]}, "energy: "),
        ({"energy": [0, 2, 1, 3]}, "energy: "),
        ({"powers": None, "csi": {"error_db": 1}}, "csi: it needs powers"),
        ({"powers": None, "bler_scale_db": 1}, "bler_scale_db: it needs powers"),
        ({"bler_scale_db": [1, 2]}, "bler_scale_db: .* each of the 3 rates"),
        ({"bler_scale_db": 0}, "bler_scale_db: must be from"),
        ({"csi": {}}, "csi: give exactly one"),
        ({"csi": {"error_db": 1, "correlation": 0.5}}, "csi: give exactly one"),
        ({"csi": {"correlation": 1.1}}, "csi.*correlation"),
        ({"csi": {"correlation": 0.9}}, "csi: .*Rayleigh"),
        ({"csi": {"lag": 2}}, "csi.*lag"),
    ],
)
def test_a_bad_key_is_named(changes, message):
    with pytest.raises(dp.InputError, match=message):
        STEADY.replace(**changes)
