import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from hypothesis import given

import delaypower as dp
from helpers import links


@given(links())
def test_one_copy_matches_the_single_environment(link):
    single, vector = gym.make("DelayPower-v0", link=link), gym.make_vec("DelayPower-v0", 1, link=link)
    assert (single.reset(seed=5)[0] == vector.reset(seed=5)[0][0]).all()
    for action in np.random.default_rng(0).integers(link.max_rate + 1, size=60):
        one, many = single.step(action), vector.step([action])
        assert (one[0] == many[0][0]).all() and one[1] == many[1][0]
        assert all(np.array_equal(value, many[4][key][0]) for key, value in one[4].items())


def test_every_episode_has_the_stated_length_and_the_reset_step_plays_no_slot():
    env = gym.make_vec("DelayPower-v0", 4, max_episode_steps=3)
    assert env.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP
    env.reset(seed=0)
    env.step([1] * 4)
    env.reset()
    steps = [env.step([1] * 4) for _ in range(8)]
    assert [step[3].all() for step in steps] == [False, False, True, False] * 2
    assert not steps[3][1].any() and not steps[3][4]["_power"].any()


@pytest.mark.parametrize(
    ("keywords", "ends"), [({}, 1), ({"max_episode_steps": -1}, 0), ({"max_episode_steps": None}, 0)]
)
def test_the_time_limit(keywords, ends):
    env = gym.make_vec("DelayPower-v0", 2, **keywords)
    env.reset(seed=0)
    assert sum(env.step([1, 1])[3][0] for _ in range(1_001)) == ends


def test_a_bad_action_is_refused():
    env = gym.make_vec("DelayPower-v0", 2)
    env.reset()
    with pytest.raises(dp.InputError, match="not -1"):
        env.step([1, -1])


@pytest.mark.parametrize(("mode", "keywords"), [("sync", {}), ("async", {"context": "spawn"})])
def test_gymnasiums_own_vector_envs_keep_fractional_power(mode, keywords):
    env = gym.make_vec("delaypower:DelayPower-v0", 2, mode, vector_kwargs=keywords)
    observations, _ = env.reset(seed=0, options={"queue": 5})
    power = env.step([0, 1])[4]["power"]
    env.close()
    assert power == pytest.approx([0, 1 / observations[1, 1]], rel=1e-6)


def test_same_step_resets_as_gymnasiums_own_copies_do():
    keys = {
        "link": {"arrivals": [0, 1], "channel": {"kind": "discrete", "gains": [2], "probs": [1]}},
        "max_episode_steps": 3,
    }
    native = gym.make_vec("DelayPower-v0", 2, autoreset_mode="SameStep", **keys)
    separate = gym.make_vec("DelayPower-v0", 2, "sync", vector_kwargs={"autoreset_mode": "SameStep"}, **keys)
    for env in (native, separate):
        env.reset(seed=np.array([4, 5]))
    for _ in range(6):
        (*ours, info), (*theirs, expected) = (env.step(np.array([0, 1])) for env in (native, separate))
        assert all(map(np.array_equal, ours, theirs)) and info.keys() == expected.keys()
        assert all(np.array_equal(info[key], expected[key]) for key in info if "final" not in key)
    assert np.array_equal(np.stack(info["final_obs"]), np.stack(expected["final_obs"]))
    assert info["final_info"]["power"].tolist() == expected["final_info"]["power"].tolist() == [0, 0.5]
    assert gym.make_vec("DelayPower-v0", 2).metadata["autoreset_mode"].value == "NextStep"


def test_with_autoreset_disabled_the_caller_resets():
    env = gym.make_vec("DelayPower-v0", 2, autoreset_mode="Disabled", max_episode_steps=1)
    env.reset(seed=0)
    truncated = env.step([1, 1])[3]
    with pytest.raises(gym.error.ResetNeeded):
        env.step([1, 1])
    env.reset(options={"reset_mask": truncated})
    assert env.step([1, 1])[4]["_power"].all()


def test_attributes_are_read_and_set_for_all_copies():
    env = gym.make_vec("DelayPower-v0", 2)
    env.reset(seed=0, options={"reset_mask": np.ones(2, bool), "queue": [0, 9]})
    env.set_attr("lam", [0.3, 0.3])
    assert env.get_attr("lam") == (0.3, 0.3) and env.call("action_masks")[1].tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda env: env.reset(seed=[1, 2, 3]), "seed: give one, or one for each of the 2"),
        (lambda env: env.reset(options={"reset_mask": np.array([True, False])}), '"sync"'),
        (lambda env: env.call("render"), '"sync"'),
        (lambda env: env.set_attr("lam", [1, 2]), '"sync"'),
    ],
)
def test_what_the_native_copies_cannot_do_points_to_the_way(call, message):
    with pytest.raises((dp.InputError, AttributeError), match=message):
        call(gym.make_vec("DelayPower-v0", 2))


def test_the_reward_vectors_of_many_copies_weigh_up_to_the_reward():
    plain, vectors = (
        gym.make_vec(name, 3, link="bursty", max_episode_steps=20)
        for name in ("DelayPower-v0", "MODelayPower-v0")
    )
    plain.reset(seed=[1, None, 2]), vectors.reset(seed=[1, None, 2])
    for actions in np.random.default_rng(0).integers(2, size=(60, 3)):
        rewards = vectors.step(actions)[1]
        assert rewards @ [1, 0.05] == pytest.approx(plain.step(actions)[1])
        assert all(map(vectors.reward_space.contains, rewards))
    best = dp.solve("bursty").policy
    assert (
        dp.simulate(best, env=gym.make_vec("MODelayPower-v0", 32, link="bursty"), lam=0.05, steps=10_000).gap
        < 1e-6
    )
