"""Deadlines, phases, errors and power limits, in the environments."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from stable_baselines3.common import env_checker

import delaypower as dp
from delaypower.train import DelayPowerVecEnv
from helpers import RADIOS, discrete, radios
from packets import Queue


@given(radios())
def test_every_slot_is_that_of_a_queue_of_packets(link):
    env, queue, rng = gym.make("DelayPower-v0", link=link), Queue(link), np.random.default_rng(0)
    one = gym.make_vec("DelayPower-v0", 1, link=link)
    seen, info = env.reset(seed=1)
    one.reset(seed=1)
    queue.admit(int(seen[0]))
    for request in rng.integers(link.max_rate + 1, size=60) * (rng.random(60) < 0.6):
        assert seen.tolist() == queue.observation(seen[1], seen[-1]) and seen in env.observation_space
        before, lost, mask = seen, queue.lost, info["action_mask"]
        seen, reward, _, _, info = env.step(request)
        fails = info.get("delivered", info["sent"]) < info["sent"]
        sent, power = queue.play(request, float(before[1]), fails)
        assert (info["sent"], info["power"]) == pytest.approx((sent, power), rel=1e-6)
        assert mask[request] == (sent == request)
        refused = info["dropped"] - (queue.lost - lost)
        assert refused == 0 or (refused > 0 and seen[0] == link.buffer and link.overflow == "drop")
        assert -reward == pytest.approx(
            power + 0.05 * before[0] + link.drop_penalty * info["dropped"], rel=1e-6
        )
        queue.admit(int(seen[0]) - len(queue.ages))

        batched, rewards, _, _, infos = one.step([request])
        assert (batched[0].tolist(), rewards[0]) == (seen.tolist(), pytest.approx(reward))
        assert all(np.array_equal(infos[key][0], value) for key, value in info.items())


@pytest.mark.parametrize("name", ["urllc", "everything"])
def test_the_checkers_pass_and_the_picture_names_the_state(name):
    env = gym.make("DelayPower-v0", link=RADIOS[name], render_mode="ansi")
    check_env(env.unwrapped, skip_render_check=True)
    env_checker.check_env(env)
    env.reset(seed=0, options={"queue": 3})
    assert "1 waited 1" in env.render()
    vector = DelayPowerVecEnv(5, RADIOS[name], seed=0)
    assert vector.reset().shape == (5, *env.observation_space.shape)


def test_the_reward_vector_stays_in_its_space():
    env = gym.make("MODelayPower-v0", link=RADIOS["everything"])
    env.reset(seed=0)
    assert all(env.step(slot % 9 // 8 * 3)[1] in env.unwrapped.reward_space for slot in range(900))


def test_a_power_equal_to_the_peak_is_allowed():
    link = {"channel": discrete([0.1, 0.3]), "peak_power": 10, "arrivals": [0, 0, 1]}
    link |= {"overflow": "drop", "drop_penalty": 0}
    score = dp.evaluate(lambda seen: 2, link)
    assert (score.power, score.loss) == pytest.approx((10, 0.25))
    assert dp.simulate(lambda seen: 0 * seen[:, 0] + 2, link, steps=3_200).power == pytest.approx(10)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"error_rate": 0.1}, 'error_rate: .*overflow = "drop"'),
        ({"peak_power": 3}, 'peak_power: .*overflow = "drop"'),
        ({"error_rate": 1, "overflow": "drop"}, "error_rate: must be less than 1"),
        ({"deadline": 0}, "deadline: must be greater"),
        ({"deadline": 13, "buffer": 26}, "deadline: .*limit of 600,000"),
        ({"deadline": 1_000, "buffer": 100_000}, "deadline: .*limit of 600,000"),
        ({"circuit_power": -1}, "circuit_power:"),
        (
            {"arrivals": {"phases": [[0.5, 0.6], [1]], "transitions": [[0, 1], [1, 0]]}},
            r"arrivals: phases.0.: .*sum",
        ),
        (
            {"arrivals": {"phases": [[0, 1], [1]], "transitions": [[1, 0], [0, 1]]}},
            "phase must lead to every",
        ),
        ({"arrivals": {"phases": [[0, 1], [1]], "transitions": [[1]]}}, "2 phases need 2 rows"),
        ({"arrivals": {"phases": [[0, 1], [1]]}}, "arrivals: transitions: is required"),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(dp.InputError, match=message):
        dp.Link(**keys)


def test_energy_carries_its_bits_by_the_normal_approximation():
    ratio = np.array(dp.blocklength_energy(3, bits=256, uses=200, error_rate=1e-3))[1:]
    penalty = np.sqrt(200 * (1 - (1 + ratio) ** -2)) * 3.090232306 * np.log2(np.e)
    assert 200 * np.log2(1 + ratio) - penalty + np.log2(200) / 2 == pytest.approx([256, 512, 768])
    shannon = dp.blocklength_energy(2, bits=1e12, uses=1e12, error_rate=0.01)
    assert shannon == pytest.approx([0, 1, 3], rel=1e-4)
    with pytest.raises(dp.InputError, match="uses: 1 cannot carry"):
        dp.blocklength_energy(4, bits=256, uses=1, error_rate=0.1)
