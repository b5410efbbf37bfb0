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
