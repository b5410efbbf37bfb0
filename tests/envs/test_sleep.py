"""Every environment of a link that sleeps, in step with the plain rules."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import delaypower as dp
from delaypower.envs.model.sharing import sharing_of
from delaypower.wrappers import ContinuousActions
from helpers import SAMPLES
from sleepers import SLEEP, SMALL, VARIANTS, act, advance, observation, sleep_action


def check_in_step(link, seen, mask, step):
    """Under a bound, `info` tells the arrivals, and the reward is minus the spend."""
    rng, actions = np.random.default_rng(0), range(sleep_action(link) + 1)
    ages, mode, modes = (0,) * int(seen[0]), 0, set()
    for action in rng.choice([*actions, actions[-1]], 600).tolist():
        gain = float(seen[1])
        assert seen.tolist() == observation(link, ages, gain, seen[-2], mode)
        assert mask.tolist() == [act(link, len(ages), mode, each, gain)[0] == each for each in actions]
        _, rate, power, failure, mode = act(link, len(ages), mode, action, gain)
        seen, reward, info = step(action)
        delivered, mask = info["deliveries"][0], info["action_mask"]
        assert delivered in [rate] * (failure < 1) + [0] * (failure > 0)
        assert info.get("delivered", delivered) == delivered
        ages, dropped = advance(link, ages, delivered, info["arrivals"][0])
        assert (info["sent"], info["power"], info["dropped"]) == pytest.approx((rate, power, dropped))
        assert reward == pytest.approx(-power - 4 * dropped)
        modes.add(mode)
    assert len(modes) == link.sleep.wake_slots + 1


@pytest.mark.parametrize("name", VARIANTS)
def test_the_single_environment(name):
    env = gym.make("DelayPower-v0", link=VARIANTS[name], max_delay=4)

    def step(action):
        seen, reward, *_, info = env.step(action)
        assert seen in env.observation_space
        return seen, reward, info

    seen, info = env.reset(seed=0)
    check_in_step(VARIANTS[name], seen, info["action_mask"], step)
    check_env(env.unwrapped, skip_render_check=True)


@pytest.mark.parametrize("name", VARIANTS)
def test_the_vector_environment(name):
    env = gym.make_vec("DelayPower-v0", 3, link=VARIANTS[name], max_delay=4)

    def step(action):
        seen, reward, *_, info = env.step(np.array([0, action, 1]))
        return seen[1], reward[1], {key: own[1] for key, own in info.items()}

    seen, info = env.reset(seed=0)
    check_in_step(VARIANTS[name], seen[1], info["action_mask"][1], step)


def test_a_reset_wakes_it():
    env = gym.make("DelayPower-v0", link=SMALL)
    env.reset(seed=0)
    assert env.step(3)[0][-1] == 2
    assert env.reset(options={"queue": 3})[0][[0, 2]].tolist() == [3, 0]


def test_the_reward_vector_has_room_for_waking():
    env = gym.make("MODelayPower-v0", link=SMALL.replace(sleep=SLEEP | {"wake_energy": 90})).unwrapped
    env.reset(seed=0)
    env.step(3)
    reward = env.step(0)[1]
    assert reward[0] <= -90
    assert reward in env.reward_space


def test_rendering_names_the_mode():
    env = gym.make("DelayPower-v0", link=VARIANTS["radio"], render_mode="ansi")
    env.reset(seed=0)
    for action, word in ((5, "asleep"), (0, "awake in 2"), (5, "awake in 1"), (0, "awake")):
        env.step(action)
        assert f"({word})" in env.render()


@pytest.mark.parametrize(
    ("name", "numbers", "action"),
    [
        ("plain", [0.9, -0.1], 2),
        ("plain", [0.9, 0.1], 3),
        ("radio", [0, 1, -1], 3),
        ("radio", [-1, -1, 1], 5),
    ],
)
def test_continuous_actions_have_a_last_number_for_sleep(name, numbers, action):
    assert ContinuousActions(gym.make("DelayPower-v0", link=VARIANTS[name])).action(numbers) == action


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sleep": {"awake_power": 1}}, "sleep: wake_energy: is required"),
        ({"sleep": SLEEP | {"awake_power": -1}}, "sleep: awake_power: must be greater"),
        ({"sleep": SLEEP | {"wake_energy": float("nan")}}, "sleep: wake_energy"),
        ({"sleep": SLEEP | {"wake_slots": 0}}, "sleep: wake_slots"),
        ({"sleep": SLEEP | {"wake_slots": 1.5}}, "sleep: wake_slots"),
        ({"sleep": SLEEP | {"wake_slots": 10**9}}, "sleep: wake_slots: .* 100"),
        ({"sleep": SLEEP | {"wake": 1}}, "sleep: wake: unknown key"),
        ({"sleep": True}, "sleep: must be a table"),
        ({"overflow": "forbid"}, 'sleep: .* overflow = "drop"'),
        ({"energy": [0.1, 1, 3]}, "energy: with sleep"),
        ({"sleep": SLEEP | {"wake_slots": 100}, "buffer": 1000}, "sleep: .*wake_slots"),
        ({"sleep": SLEEP | {"wake_slots": 100}, "buffer": 20, "deadline": 10}, "wake_slots"),
    ],
)
def test_a_bad_value_names_its_key(changes, message):
    with pytest.raises(dp.InputError, match=message):
        SMALL.replace(**changes)


def test_a_policy_refuses_a_mode_that_the_link_lacks():
    with pytest.raises(dp.InputError, match="mode"):
        dp.solve(SMALL).policy.predict([1, 1.5, 3])


def test_links_and_policies_are_stored_whole(tmp_path):
    assert dp.Link.load(SAMPLES / "link-v5.toml") == SMALL == pickle.loads(pickle.dumps(SMALL))
    dp.solve(SMALL).policy.save(tmp_path / "policy.json")
    for path in (tmp_path / "policy.json", SAMPLES / "policy-sleep-v5.json"):
        assert dp.evaluate(dp.load_policy(path), SMALL).gap == pytest.approx(0, abs=1e-9)
    assert SMALL.to_file()["version"] == 6


@pytest.mark.parametrize("name", ["errors and a peak", "radio"])
def test_learners_are_told_that_sleep_cannot_fail(name):
    failures = sharing_of(VARIANTS[name]).failures(np.array([0.25]), np.array([[50.0]])).ravel()
    assert failures[1:].tolist() == [0.25] * (len(failures) - 2) + [0]
