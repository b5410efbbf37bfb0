"""A model's score is the one that it earns behind its own wrappers, or it is refused."""

import os

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import stable_baselines3 as sb3
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize

import delaypower as dp
from delaypower.train import DelayPowerVecEnv, ExactScoreCallback
from delaypower.wrappers import ContinuousActions
from wrapped import Decibels, Reversed, Rounded, copies, mean_cost, opinionated

pytestmark = pytest.mark.filterwarnings("error")


def never_one(env):
    return ActionMasker(env, lambda _: np.array([True, False, True]))


def settled_normaliser(env):
    env = gym.wrappers.NormalizeObservation(env)
    env.obs_rms.update(np.array([[0, 1], [6, 9]] * 500))
    env.update_running_mean = False
    return env


def normalised(count=16):
    env = VecNormalize(copies(count=count), norm_reward=False)
    return opinionated(sb3.A2C("MlpPolicy", env, seed=0).learn(400)), env


CASES = {
    "decibels": (sb3.PPO, lambda: copies(Decibels), "behind Decibels"),
    "remapped": (sb3.DQN, lambda: copies(Reversed), "behind Reversed"),
    "masker": (sb3_contrib.MaskablePPO, lambda: copies(never_one), "behind ActionMasker"),
    "normalised": (sb3.PPO, lambda: copies(settled_normaliser), "does not fit"),
    "stacked": (
        sb3.PPO,
        lambda: copies(lambda env: gym.wrappers.FrameStackObservation(env, 3)),
        "not .queue",
    ),
    "vec-stacked": (sb3.PPO, lambda: VecFrameStack(copies(), 3), "not .queue"),
    "recurrent": (sb3_contrib.RecurrentPPO, copies, "hidden state"),
    "sac": (sb3.SAC, lambda: copies(Rounded), "acts in Box"),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_wrapped_model_is_refused_and_then_simulated(case):
    algorithm, make, cause = CASES[case]
    small = {"net_arch": [8]} | ({"lstm_hidden_size": 8} if case == "recurrent" else {})
    kind = "MlpLstmPolicy" if case == "recurrent" else "MlpPolicy"
    model = opinionated(algorithm(kind, make(), policy_kwargs=small, seed=0), seed=3)
    for call in (dp.evaluate, dp.structure, lambda model: model.learn(1, ExactScoreCallback())):
        with pytest.raises(dp.InputError, match=rf"{cause}.*simulate\(model, env=model.get_env\(\)\)"):
            call(model)
    cost, margin = mean_cost(model, make(), masked=case == "masker")
    estimate = dp.simulate(model, env=model.get_env(), steps=12_000)
    assert abs(estimate.lagrangian - cost) < margin + np.ptp(estimate.lagrangian_ci) < 0.15 * cost


def test_a_recurrent_model_keeps_its_state_and_loses_it_with_the_episode():
    class Counting:
        def predict(self, seen, state=None, episode_start=None, deterministic=True):
            state = np.where(episode_start, 0, 0 if state is None else state + 1)
            return np.where(state % 2, 2, 0), state

    link = {"arrivals": [0, 1], "channel": {"kind": "discrete", "gains": [1], "probs": [1]}}
    estimate = dp.simulate(Counting(), env=gym.make("DelayPower-v0", link=link), steps=6_400)
    assert (estimate.power, estimate.delay) == pytest.approx((1.5, 1.5))


@pytest.mark.slow
def test_a_wrapper_that_changes_nothing_is_let_through():
    model = opinionated(sb3.PPO("MlpPolicy", copies(lambda env: gym.wrappers.TransformReward(env, abs), 2)))
    cost, margin = mean_cost(model, copies())
    assert dp.evaluate(model).lagrangian == pytest.approx(cost, abs=margin)


@pytest.mark.slow
def test_a_live_normaliser_is_applied_and_left_as_it_was():
    model, env = normalised()
    count, exact = env.obs_rms.count, dp.evaluate(model)
    for estimate in (dp.simulate(model, steps=20_000), dp.simulate(model, env=env, steps=20_000)):
        assert abs(estimate.gap - exact.gap) < np.ptp(estimate.gap_ci)
    assert env.training and env.obs_rms.count == count and dp.evaluate(model.predict) == exact
    env.training = False
    cost, margin = mean_cost(model, env)
    assert exact.lagrangian == pytest.approx(cost, abs=margin)


@pytest.mark.parametrize("score", [dp.evaluate, lambda model: dp.simulate(model, steps=200)])
def test_a_model_without_its_statistics_is_refused(score, tmp_path):
    model, _ = normalised(2)
    model.save(tmp_path / "model.zip")
    with pytest.raises(dp.InputError, match=r"behind VecNormalize.*load_policy\(path, normalization="):
        score(sb3.A2C.load(tmp_path / "model.zip"))
    with pytest.raises(dp.InputError, match="pass the model itself"):
        score(model.policy)


def test_a_loaded_model_shows_that_it_saw_decibels(tmp_path):
    sb3.A2C("MlpPolicy", copies(Decibels), seed=0).learn(80).save(tmp_path / "model.zip")
    model = sb3.A2C.load(tmp_path / "model.zip")
    model._last_obs[0, 1] = -1.5
    with pytest.raises(dp.InputError, match="a wrapper changed its observations"):
        dp.evaluate(model)


def test_a_loaded_model_whose_wrappers_cannot_be_known_gets_a_note(tmp_path, caplog):
    sb3.A2C("MlpPolicy", copies(Reversed, 1)).save(tmp_path / "model.zip")
    dp.evaluate(sb3.A2C.load(tmp_path / "model.zip"))
    assert "given raw observations" in caplog.text and "simulate(model, env=env)" in caplog.text


@pytest.mark.filterwarnings("ignore:.*fork")
def test_wrappers_in_other_processes_are_refused_and_then_played():
    env = SubprocVecEnv(
        [lambda: Reversed(gym.make("delaypower:DelayPower-v0"))], "fork" if os.name == "posix" else None
    )
    model = sb3.PPO("MlpPolicy", env)
    model.policy.action_net.bias.data[0] = 10
    with pytest.raises(dp.InputError, match="behind Reversed"):
        dp.evaluate(model)
    env.seed(0)
    expected = [env.reset(), env.step([0])[0]]
    env.seed(0)
    env.reset()
    with pytest.warns(UserWarning, match="may leave env changed, since the wrappers in its worker"):
        assert dp.simulate(model, env=env, steps=500).delay == 1
    assert np.array_equal(env.step([0])[0], expected[1])
    env.close()


def test_the_callback_follows_the_multiplier_that_is_paid():
    scoring, env = ExactScoreCallback(), DelayPowerVecEnv(2)
    env.set_attr("lam", 9)
    sb3.A2C("MlpPolicy", env).learn(10, scoring)
    assert scoring.lam == scoring.curve[-1].multiplier == 9

    wrapped = copies(count=1)
    wrapped.set_attr("lam", 9)  # lands on the outermost wrapper
    model = sb3.A2C("MlpPolicy", wrapped)
    for score in (
        lambda: model.learn(5, ExactScoreCallback()),
        lambda: dp.evaluate(model),
        lambda: dp.simulate(model, env=wrapped),
    ):
        with pytest.raises(dp.InputError, match=r"lam: it was assigned to a wrapper.*Give lam=0.05"):
            score()
    assert dp.evaluate(model, lam=0.05, grid=16).lam == 0.05


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [sb3.PPO, sb3_contrib.MaskablePPO])
def test_a_network_that_draws_earns_its_sampled_score(algorithm):
    model = opinionated(algorithm("MlpPolicy", copies(), policy_kwargs={"net_arch": [8]}, seed=0), seed=1)
    exact = dp.evaluate(model, sampled=True)
    cost, margin = mean_cost(model, copies(), masked=algorithm is not sb3.PPO, deterministic=False)
    assert exact.lagrangian == pytest.approx(cost, abs=margin)
    estimate = dp.simulate(model, sampled=True, steps=50_000)
    assert abs(estimate.gap - exact.gap) < np.ptp(estimate.gap_ci) < abs(exact.gap - dp.evaluate(model).gap)


def test_a_model_without_probabilities_cannot_draw():
    with pytest.raises(dp.InputError, match="sampled: this model has no probabilities"):
        dp.evaluate(sb3.DQN("MlpPolicy", copies(count=1), buffer_size=1), sampled=True)


@pytest.mark.parametrize("algorithm", [sb3.A2C, sb3.DQN])
def test_a_new_normaliser_is_not_taken_for_the_models_own(algorithm, tmp_path):
    env = VecNormalize(copies(count=2))
    trained = algorithm("MlpPolicy", env, seed=0).learn(100)
    trained.save(tmp_path / "model.zip")
    env.save(tmp_path / "statistics.pkl")
    model = algorithm.load(tmp_path / "model.zip", env=VecNormalize(copies(count=2)))
    for score in (dp.evaluate, dp.simulate):
        with pytest.raises(dp.InputError, match=r"has seen nothing.*VecNormalize.load\(statistics"):
            score(model)
    for each in (model, trained):
        with pytest.raises(dp.InputError, match="env: its normaliser is new"):
            dp.simulate(each, env=model.get_env())
    model.get_env().reset()
    with pytest.raises(dp.InputError, match="steps, but its VecNormalize has seen 2;"):
        dp.evaluate(model, grid=16)
    model.set_env(VecNormalize.load(tmp_path / "statistics.pkl", copies(count=2)))
    assert dp.evaluate(model, grid=16) == dp.evaluate(trained, grid=16)


def test_older_statistics_are_refused_even_if_frozen(tmp_path):
    env = VecNormalize(copies(count=2))
    trained = sb3.A2C("MlpPolicy", env, seed=0).learn(300)
    env.save(tmp_path / "older.pkl")
    trained.learn(100, reset_num_timesteps=False).save(tmp_path / "model.zip")
    older = VecNormalize.load(tmp_path / "older.pkl", copies(count=2))
    older.training = False
    with pytest.raises(dp.InputError, match="400 steps, but its VecNormalize has seen 302;"):
        dp.evaluate(sb3.A2C.load(tmp_path / "model.zip", older))
    with pytest.raises(dp.InputError, match="400 steps, but its VecNormalize has seen 302;"):
        dp.simulate(sb3.A2C.load(tmp_path / "model.zip"), env=older)
    with pytest.raises(dp.InputError, match="other statistics than the model's"):
        dp.simulate(trained, env=older)


def test_statistics_that_were_frozen_in_training_are_its_own():
    env = VecNormalize(copies(count=2))
    model = sb3.A2C("MlpPolicy", env, seed=0).learn(20)
    env.training = False
    opinionated(model.learn(100, ExactScoreCallback(every=50), reset_num_timesteps=False))
    by_hand = dp.evaluate(lambda seen: model.predict(env.normalize_obs(seen), deterministic=True)[0])
    assert dp.evaluate(model) == by_hand


@pytest.mark.parametrize(
    ("algorithm", "keywords"), [(sb3.PPO, {"use_sde": True}), (sb3.SAC, {"use_sde": True}), (sb3.TD3, {})]
)
def test_noise_that_only_training_draws_is_not_scored(algorithm, keywords):
    env = copies(ContinuousActions, 2)
    model = algorithm("MlpPolicy", env, policy_kwargs={"net_arch": [8]}, seed=0, **keywords)
    with pytest.raises(dp.InputError, match=r"sampled: .*use_sde or action_noise"):
        dp.simulate(model, env=env, sampled=True)
