import copy
import json
import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st

import delaypower as dp
from helpers import discrete, links

SCENARIOS = ["paper", "rayleigh", "correlated", "bursty", "wide"]


def started(queue=None, **keywords):
    env = gym.make("DelayPower-v0", **keywords)
    observation, _ = env.reset(seed=3, options=None if queue is None else {"queue": queue})
    return env, observation


def play(env, actions):
    return [(step[0].tolist(), step[1]) for step in map(env.step, actions)]


@pytest.mark.parametrize("link", [*SCENARIOS, {"channel": discrete([2.0])}], ids=str)
def test_both_checkers_pass_without_a_warning(link):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make("DelayPower-v0", link=link).unwrapped, skip_render_check=link != "paper")
        check_for_sb3(gym.make("DelayPower-v0", link=link))


@pytest.mark.parametrize(("queue", "asked", "sent"), [(0, 2, 0), (1, 2, 1), (5, 0, 0), (9, 0, 1), (10, 0, 2)])
def test_a_request_is_clipped_and_energy_is_charged_on_what_was_sent(queue, asked, sent):
    env, observation = started(queue)
    assert env.unwrapped.action_masks()[asked] == (asked == sent)
    _, reward, _, _, info = env.step(asked)
    assert (info["sent"], info["cost"]) == (sent, pytest.approx(queue / 0.9))
    assert reward == pytest.approx(-((2**sent - 1) / observation[1] + 0.05 * queue), rel=1e-6)


def test_dropped_packets_are_counted_and_charged():
    env, _ = started(4, link={"arrivals": [0, 0, 0, 1], "buffer": 4, "overflow": "drop", "drop_penalty": 7})
    observation, reward, _, _, info = env.step(0)
    assert (observation[0], info["dropped"], reward) == (4, 3, pytest.approx(-(0.2 + 21)))


def test_it_truncates_after_1000_slots_and_never_terminates():
    env, _ = started()
    assert [env.step(1)[2:4] for _ in range(1_000)] == [(False, False)] * 999 + [(False, True)]


@pytest.mark.parametrize("action", [np.array(1), np.array([1]), np.uint8(1), 1.0])
def test_array_actions_act_as_integers(action):
    assert play(started(5)[0], [action]) == play(started(5)[0], [1])


@pytest.mark.parametrize("action", [-1, 3, 0.5, float("nan")])
def test_a_bad_action_is_named_and_changes_nothing(action):
    env, _ = started(5)
    with pytest.raises(ValueError, match=f"not {action}"):
        env.step(action)
    assert play(env, [1, 2]) == play(started(5)[0], [1, 2])


def test_what_the_caller_keeps_is_its_own():
    env, _ = started()
    observation, *_, info = env.step(0)
    kept = observation.copy(), info["action_mask"].copy()
    play(env, [0] * 30)
    assert (observation == kept[0]).all() and (info["action_mask"] == kept[1]).all()
    env.reset(options={"queue": 0})[1]["action_mask"][:] = 9
    assert env.reset(options={"queue": 0})[1]["action_mask"].tolist() == [1, 0, 0]


@given(st.sampled_from([1e-12, 1.0, 1e9]).flatmap(lambda scale: links(scale=scale)))
def test_observations_stay_in_the_space_and_info_keeps_its_types(link):
    env, observation = started(link=link)
    for slot in range(40):
        assert observation in env.observation_space
        observation, reward, _, _, info = env.step(slot % (link.max_rate + 1))
        assert [type(info[key]) for key in ("sent", "power", "dropped", "cost")] == [int, float, int, float]
        assert type(reward) is float and info["action_mask"].dtype == np.int8


def test_a_seed_fixes_arrivals_and_gains_whatever_the_actions():
    def draws(action):
        env, seen = gym.make("DelayPower-v0", link="correlated"), []
        queue = env.reset(seed=np.int64(1))[0][0]
        for _ in range(1_500):
            observation, *_, info = env.step(action)
            seen.append((observation[0] - queue + info["sent"], observation[1]))
            queue = observation[0]
        return seen

    assert draws(0) == draws(4)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_as_the_original(duplicate):
    env, _ = started(link="correlated")
    play(env, [1] * 7)
    twin = duplicate(env)
    assert play(twin, [1] * 1_100) == play(env, [1] * 1_100)


def test_the_id_works_with_no_import_and_loads_no_renderer():
    code = (
        "import gymnasium, sys; env = gymnasium.make('delaypower:DelayPower-v0', render_mode='rgb_array');"
        "env.reset(); env.step(1); print({'PIL', 'pygame', 'matplotlib', 'torch'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_the_spec_is_plain_json():
    spec = gym.make("DelayPower-v0", link="rayleigh", lam=0.1).spec
    assert json.loads(spec.to_json())["kwargs"] == {"link": "rayleigh", "lam": 0.1}


def test_a_recording_plays_in_order_across_episodes():
    env, first = started(replay=[1, 2, 3, 40])
    assert [first[1]] + [step[0][1] for step in play(env, [0] * 5)] == [1, 2, 3, 40, 1, 2]
    assert env.reset()[0][1] == 2 and env.reset(seed=0)[0][1] == 1
    assert env.observation_space.high[1] == 40


@pytest.mark.parametrize("options", [{"queue": 11}, {"queue": 1.5}, {"length": 1}])
def test_bad_reset_options_are_refused(options):
    with pytest.raises(dp.InputError, match="queue"):
        gym.make("DelayPower-v0").reset(options=options)


@pytest.mark.parametrize("link", ["paper", "bursty"])
def test_linear_reward_turns_the_vector_back_into_the_scalar(link):
    from mo_gymnasium.wrappers import LinearReward

    vector = gym.make("MODelayPower-v0", link=link)
    assert vector.unwrapped.reward_dim == 2
    scalar = LinearReward(vector, weight=np.array([1, 0.05]))
    scalar.reset(seed=3)
    for _, expected in play(started(link=link)[0], [1] * 300):
        _, reward, _, _, info = scalar.step(1)
        assert reward == pytest.approx(expected) and info["vector_reward"] in vector.unwrapped.reward_space


def test_common_wrappers_work():
    wrappers = gym.wrappers
    env = wrappers.RecordEpisodeStatistics(gym.make("DelayPower-v0", max_episode_steps=5))
    env = wrappers.TimeAwareObservation(wrappers.NormalizeObservation(wrappers.NormalizeReward(env)))
    env = wrappers.FrameStackObservation(env, 3)
    env.reset(seed=3)
    observation, *_, info = [env.step(1) for _ in range(5)][-1]
    assert observation.shape == (3, 3)
    assert info["episode"]["r"] == pytest.approx(sum(reward for _, reward in play(started()[0], [1] * 5)))
