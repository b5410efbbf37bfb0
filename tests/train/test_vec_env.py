import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib.common.maskable.utils import get_action_masks, is_masking_supported
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv

from delaypower.train import DelayPowerVecEnv


def test_it_resets_in_the_step_that_truncates():
    env = DelayPowerVecEnv(3, {"arrivals": [0, 1]}, max_episode_steps=3, seed=0)
    env.reset()
    steps = [env.step(np.zeros(3, int)) for _ in range(6)]
    assert [step[2].all() for step in steps] == [False, False, True] * 2
    observations, _, _, infos = steps[2]
    assert observations[:, 0].tolist() == [1] * 3
    assert all(info["terminal_observation"][0] == 4 and info["TimeLimit.truncated"] for info in infos)
    assert not np.shares_memory(steps[0][1], steps[1][1]) and not np.shares_memory(steps[0][0], steps[1][0])


def test_masks_reach_maskable_ppo():
    env = DelayPowerVecEnv(2)
    env.set_options([{"queue": 0}, {"queue": 9}])
    env.reset()
    assert is_masking_supported(env) and not env.has_attr("nothing")
    assert get_action_masks(env).tolist() == [[True, False, False], [False, True, True]]


def test_neighbouring_seeds_share_no_stream():
    def gains(seed):
        env = DelayPowerVecEnv(64)
        env.seed(seed)
        return set(env.reset()[:, 1])

    assert gains(0) == gains(0) and not gains(0) & gains(1)


def test_make_vec_env_works():
    env = make_vec_env("DelayPower-v0", 2, seed=0, env_kwargs={"link": {"arrivals": [0, 1]}})
    gains = env.reset()[:, 1]
    assert env.step(np.ones(2, int))[1] == pytest.approx(-(1 / gains + 0.05))


def both(**keywords):
    keywords = {"link": {"arrivals": [0, 1]}, "max_episode_steps": 2} | keywords
    return DelayPowerVecEnv(2, **keywords), DummyVecEnv([lambda: gym.make("DelayPower-v0", **keywords)] * 2)


@pytest.mark.parametrize("env", both(), ids=type)
def test_an_automatic_reset_leaves_a_seed_and_options_for_the_next_call(env):
    env.seed(3)
    first = env.reset()
    env.seed(3)
    env.set_options({"queue": 7})
    observations = [env.step(np.zeros(2, int))[0] for _ in range(2)][-1]
    assert observations[:, 0].tolist() == [1, 1] and (observations[:, 1] != first[:, 1]).all()
    assert env.reset().tolist() == [[7, gain] for gain in first[:, 1]]


@pytest.mark.parametrize("env", both(lam=0.2), ids=type)
def test_attributes_are_those_of_each_copy(env):
    env.set_options([{"queue": 0}, {"queue": 9}])
    env.reset()
    assert env.reset_infos[1].keys() == {"sent", "power", "dropped", "cost", "action_mask"}
    assert [mask().tolist() for mask in env.get_attr("action_masks")] == [[1, 0, 0], [1, 1, 1]]
    spec = env.get_attr("spec")[1]
    assert (spec.id, spec.max_episode_steps, gym.make(spec).unwrapped.lam) == ("DelayPower-v0", 2, 0.2)
    env.env_method("set_wrapper_attr", name="lam", value=0.3)
    assert env.env_method("get_wrapper_attr", name="lam") == [0.3, 0.3]
