"""Scoring, learning and loading leave the user's things as they found them."""

import csv
import random
import threading

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.logger import configure
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

import delaypower as dp
from delaypower.train import DelayPowerVecEnv, ExactScoreCallback
from helpers import SAMPLES, TINY
from wrapped import Decibels, copies

pytestmark = pytest.mark.filterwarnings("error")

ENVS = {
    "native": lambda: DelayPowerVecEnv(4, max_episode_steps=30),
    "cell": lambda: VecMonitor(DelayPowerVecEnv(4, "cell-2", max_episode_steps=30)),
    "normalised": lambda: VecNormalize(copies(Monitor, 4, max_episode_steps=30)),
    "wrapped": lambda: copies(lambda env: gym.wrappers.NormalizeObservation(Decibels(env)), 2),
}


@pytest.mark.parametrize("kind", ENVS)
def test_scoring_between_calls_of_learn_does_not_change_the_training(kind):
    def trained(scored):
        model = sb3.A2C("MlpPolicy", ENVS[kind](), seed=0)
        for _ in range(3):
            if scored:
                dp.simulate(model, env=model.get_env(), steps=64, sampled=True)
            model.learn(60, reset_num_timesteps=False)
        return model.policy.parameters_to_vector(), [episode["r"] for episode in model.ep_info_buffer]

    (weights, returns), expected = trained(True), trained(False)
    assert np.array_equal(weights, expected[0]) and returns == expected[1]


@pytest.mark.parametrize("copies", [None, 3])
def test_a_gymnasium_environment_goes_on_where_it_was(copies):
    def played(scored):
        env = gym.make("DelayPower-v0") if copies is None else gym.make_vec("DelayPower-v0", copies)
        env.reset(seed=1)
        if scored:
            dp.simulate(dp.solve().policy, env=env, steps=64)
        return [env.step(np.ones(copies or (), int))[1:4] for _ in range(1_001)]

    assert np.array_equal(played(True), played(False))


def test_nothing_is_written_to_a_monitors_file(tmp_path):
    env = Monitor(gym.make("DelayPower-v0", max_episode_steps=5), str(tmp_path / "log"))
    dp.simulate(dp.solve().policy, env=env, steps=64)
    env.close()
    assert len((tmp_path / "log.monitor.csv").read_text().splitlines()) == 2 and env.total_steps == 0


def test_what_cannot_be_put_back_is_warned_of():
    env = gym.Wrapper(gym.make("DelayPower-v0"))
    env.lock = threading.Lock()
    with pytest.warns(UserWarning, match="may leave env changed, since Wrapper.lock"):
        dp.simulate(dp.solve().policy, env=env, steps=64)


@pytest.mark.parametrize("algorithm", [sb3.PPO, sb3.DQN, sb3_contrib.MaskablePPO])
@pytest.mark.parametrize("training", [True, False])
def test_a_network_keeps_its_mode(algorithm, training):
    model = algorithm("MlpPolicy", copies(count=1), **{"buffer_size": 1} if algorithm is sb3.DQN else {})
    model.policy.set_training_mode(training)
    before = [part.training for part in model.policy.modules()]
    dp.evaluate(model, grid=8, sampled=algorithm is not sb3.DQN)
    dp.simulate(model, steps=64)
    assert [part.training for part in model.policy.modules()] == before


def seeded_zip(folder):
    sb3.A2C("MlpPolicy", copies(count=1), seed=3).save(folder / "model.zip")
    return lambda: dp.load_policy(folder / "model.zip", trust=True)


@pytest.mark.parametrize(
    "prepare",
    [
        seeded_zip,
        lambda _: lambda: dp.load_policy(SAMPLES / "run-dqn-v2" / "model.zip", trust=True),
        lambda _: lambda: dp.learn("dqn", steps=1, settings=TINY),
        lambda _: lambda: dp.learn("deep-pds", steps=1, settings={"copies": 8}),
        lambda _: lambda: dp.learn(agent=lambda *_: dp.solve().policy),
        lambda _: lambda: dp.simulate(lambda seen: np.random.randint(3, size=len(seen)), steps=64),  # noqa: NPY002
    ],
)
def test_the_global_generators_go_on_as_they_would_have(prepare, tmp_path):
    def draws(call):
        sb3.common.utils.set_random_seed(11)
        call()
        return random.random(), np.random.rand(), torch.rand(1).item()  # noqa: NPY002

    assert draws(prepare(tmp_path)) == draws(lambda: None)


def test_each_score_is_logged_at_its_own_step_and_the_last_one_too(tmp_path):
    model, scoring = sb3.A2C("MlpPolicy", DelayPowerVecEnv(2), seed=0), ExactScoreCallback(every=24)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    model.learn(60, scoring, log_interval=4).logger.close()
    rows = list(csv.DictReader((tmp_path / "progress.csv").read_text().splitlines()))
    logged = [(int(row["time/total_timesteps"]), float(row["exact/gap"])) for row in rows if row["exact/gap"]]
    assert logged == [(each.steps, each.gap) for each in scoring.curve] and logged[-1][0] == 60
    assert [row["time/total_timesteps"] for row in rows if row["train/value_loss"]] == ["40"]
