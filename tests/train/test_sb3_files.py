import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.vec_env import VecNormalize

import delaypower as dp
from delaypower.train import DelayPowerVecEnv, ExactScoreCallback


@pytest.mark.parametrize("algorithm", [sb3.PPO, sb3.A2C, sb3.DQN, sb3_contrib.QRDQN, sb3_contrib.TRPO])
def test_a_zip_scores_as_its_model(algorithm, tmp_path):
    model = algorithm("MlpPolicy", gym.make("DelayPower-v0"), seed=0)
    model.save(tmp_path / "model.zip")
    assert dp.evaluate(dp.load_policy(tmp_path / "model.zip")) == dp.evaluate(model)
    with pytest.raises(dp.InputError, match="does not fit this link"):
        dp.evaluate(model, {"buffer": 12})


def test_a_masked_policy_is_scored_with_its_masks():
    model = sb3_contrib.MaskablePPO("MlpPolicy", gym.make("DelayPower-v0"), seed=0)
    model.policy.action_net.bias.data = torch.tensor([10.0, 0, 20])
    # It prefers 2, then 0. Clipping would send a lone packet, but the mask makes it wait.
    assert dp.evaluate(model) == dp.evaluate(lambda seen: np.where(seen[:, 0] >= 2, 2, 0))


def test_a_normalised_policy_is_scored_behind_its_normalisation(tmp_path):
    env = VecNormalize(DelayPowerVecEnv(4, seed=0))
    model = sb3.A2C("MlpPolicy", env, seed=0).learn(400)
    expected = dp.evaluate(lambda seen: model.predict(env.normalize_obs(seen), deterministic=True)[0])
    assert (
        dp.evaluate(model) == expected != dp.evaluate(lambda seen: model.predict(seen, deterministic=True)[0])
    )
    model.save(tmp_path / "model.zip")
    with pytest.raises(dp.InputError, match="behind VecNormalize"):
        dp.load_policy(tmp_path / "model.zip")
    env.save(tmp_path / "statistics.pkl")
    assert (
        dp.evaluate(dp.load_policy(tmp_path / "model.zip", normalization=tmp_path / "statistics.pkl"))
        == expected
    )


def test_a_cut_zip_is_refused(tmp_path):
    (tmp_path / "model.zip").write_bytes(b"PK\x03\x04 and no more")
    with pytest.raises(dp.InputError, match="truncated"):
        dp.load_policy(tmp_path / "model.zip")


def test_the_callback_scores_the_final_model_and_changes_nothing(tmp_path):
    def trained(callback):
        env = gym.make("DelayPower-v0", link="bursty", lam=0.2)
        return sb3.PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(192, callback)

    scoring = ExactScoreCallback(every=64, path=tmp_path / "curve.csv")
    trained(scoring)
    assert [checkpoint.steps for checkpoint in scoring.curve] == [64, 128, 192]
    assert scoring.curve[-1].gap == dp.evaluate(trained(None), "bursty", lam=0.2).gap
    assert len((tmp_path / "curve.csv").read_text().splitlines()) == 4
