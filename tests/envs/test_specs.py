"""What other tools need of the environments."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

import delaypower as dp
from delaypower.train import DelayPowerVecEnv
from helpers import RADIOS


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("DelayPower-v0", {"link": RADIOS["everything"], "replay": np.array([1.0, 2])}),
        ("DelayPowerCell-v0", {"link": {"users": [RADIOS["urllc"], "bursty"]}, "lam": np.float32(2)}),
    ],
)
def test_a_spec_goes_through_json_and_reset_has_the_keys_of_step(name, keywords):
    env = gym.make(name, **keywords)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.link == env.unwrapped.link and again.unwrapped.lam == env.unwrapped.lam
    assert env.reset(seed=0)[1].keys() == env.step(0)[4].keys()


@pytest.mark.slow
def test_the_checker_passes_without_pygame():
    code = """
import sys; sys.modules["pygame"] = None
import gymnasium as gym, delaypower
from gymnasium.utils.env_checker import check_env
for name in ("DelayPower-v0", "DelayPowerCell-v0"):
    check_env(gym.make(name).unwrapped)
print(gym.make(name).metadata["render_modes"])
"""
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert printed.strip() == "['rgb_array', 'ansi']"


def test_a_reward_beyond_float32_is_refused():
    with pytest.raises(dp.InputError, match=r"energy: .*float32"):
        DelayPowerVecEnv(1, {"max_rate": 256, "buffer": 256})
    env = DelayPowerVecEnv(1, {"max_rate": 256}, seed=0)
    env.reset()
    assert np.isfinite(env.step(np.array([256]))[1]).all()


@pytest.mark.parametrize("name", ["DelayPower-v0", "DelayPowerCell-v0"])
@pytest.mark.parametrize("key", [*dp.Link.model_fields, "weights", "replay"])
def test_assigning_a_key_of_the_link_is_refused(name, key):
    single = gym.make(name)
    for env in (single.unwrapped, gym.make_vec(name, 2), DelayPowerVecEnv(2, single.unwrapped.link)):
        with pytest.raises(dp.InputError, match=f"{key}: only lam can be assigned"):
            setattr(env, key, 3)
    with pytest.raises(dp.InputError, match=f"{key}: only lam can be assigned"):
        single.set_wrapper_attr(key, 3)


def test_a_subclass_cannot_seem_to_change_the_link_either():
    class Strict(type(gym.make("DelayPower-v0").unwrapped)):
        pass

    with pytest.raises(dp.InputError, match=r"deadline: only lam can be assigned.*another name"):
        Strict().deadline = 3


def test_a_key_assigned_to_a_wrapper_is_refused():
    env = gym.make("DelayPower-v0", link="bursty")
    env.drop_penalty = 1_000
    with pytest.raises(dp.InputError, match="drop_penalty was assigned to a wrapper"):
        dp.simulate(lambda seen: 3 + 0 * seen[:, 0], env=env, steps=64)


@pytest.mark.parametrize("name", ["DelayPower-v0", "DelayPowerCell-v0"])
def test_what_minari_skrl_and_stable_baselines_ask_for(name):
    single, vector = gym.make(name, lam=0.3), gym.make_vec(name, 2, lam=0.3)
    for env in (single, vector):
        env.reset(options={"minari_autoseed": False})
        assert env.reset(options={"minari_autoseed": False, "queue": 2})[0].flat[0] == 2
        # skrl tells an environment's kind by the modules of its direct bases.
        assert any(base.__module__.startswith("gymnasium.") for base in type(env.unwrapped).__bases__)
    copies = DelayPowerVecEnv(2, single.unwrapped.link, 0.3)
    assert (
        copies.env_method("get_wrapper_attr", "lam")
        == [0.3, 0.3]
        == list(vector.call("get_wrapper_attr", "lam"))
    )
    assert copies.env_method("has_wrapper_attr", "nothing", indices=0) == [False]
