"""A wrapper whose `step` does not return Gymnasium's five values."""

import gymnasium as gym
import pytest

import delaypower as dp


def reshaped(vector, change):
    class Reshaped(gym.vector.VectorWrapper if vector else gym.Wrapper):
        def step(self, action):
            return change(*self.env.step(action))

    name, short = "DelayPower-v0", {"max_episode_steps": 50}
    return Reshaped(gym.make_vec(name, 2, "sync", **short) if vector else gym.make(name, **short))


def score(env):
    return dp.simulate(lambda seen: 2 * (seen[:, 1] > 3), env=env, steps=400)


@pytest.mark.parametrize("vector", [False, True])
def test_a_cost_after_the_reward_changes_nothing(vector):
    with_cost = reshaped(vector, lambda seen, reward, *rest: (seen, reward, -reward, *rest))
    assert score(with_cost) == score(reshaped(vector, lambda *values: values))


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize("change", [lambda *values: (*values, 1.0), lambda *values: values[:4]])
def test_any_other_form_is_told_what_to_return(vector, change):
    with pytest.raises(dp.InputError, match=r"step returns [46] values.*terminated, truncated, info"):
        score(reshaped(vector, change))
