import os
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.vec_env import VecNormalize

import delaypower as dp
from delaypower.eval.probing.origins import origin_of
from delaypower.train import DelayPowerVecEnv, ExactScoreCallback
from helpers import ROOT
from wrapped import Reversed, Rounded, copies, opinionated


@pytest.mark.parametrize(
    "algorithm", [sb3.PPO, sb3.A2C, sb3.DQN, sb3_contrib.QRDQN, sb3_contrib.TRPO, sb3_contrib.ARS]
)
def test_a_zip_scores_as_its_model(algorithm, tmp_path):
    model = opinionated(algorithm("MlpPolicy", gym.make("DelayPower-v0"), seed=0))
    model.save(tmp_path / "model.zip")
    assert dp.evaluate(dp.load_policy(tmp_path / "model.zip", trust=True)) == dp.evaluate(model)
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
        dp.load_policy(tmp_path / "model.zip", trust=True)
    env.save(tmp_path / "statistics.pkl")
    assert (
        dp.evaluate(
            dp.load_policy(tmp_path / "model.zip", normalization=tmp_path / "statistics.pkl", trust=True)
        )
        == expected
    )


def test_a_cut_zip_is_refused(tmp_path):
    (tmp_path / "model.zip").write_bytes(b"PK\x03\x04 and no more")
    with pytest.raises(dp.InputError, match="truncated"):
        dp.load_policy(tmp_path / "model.zip", trust=True)


def test_the_callback_scores_the_final_model_and_changes_nothing(tmp_path):
    def trained(callback):
        env = gym.make("DelayPower-v0", link="bursty", lam=0.2)
        return sb3.PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(192, callback)

    scoring = ExactScoreCallback(every=64, path=tmp_path / "curve.csv")
    trained(scoring)
    assert [checkpoint.steps for checkpoint in scoring.curve] == [0, 64, 128, 192]
    assert scoring.curve[-1].gap == dp.evaluate(trained(None), "bursty", lam=0.2).gap
    assert len((tmp_path / "curve.csv").read_text().splitlines()) == 5


@pytest.mark.parametrize("algorithm", [sb3.SAC, sb3.TD3, sb3_contrib.TQC])
def test_a_continuous_zip_opens_and_is_shown_the_way(algorithm, tmp_path):
    model = algorithm("MlpPolicy", copies(Rounded, 4), buffer_size=4, policy_kwargs={"net_arch": [8]}, seed=0)
    opinionated(model).save(tmp_path / "model.zip")
    loaded = dp.load_policy(tmp_path / "model.zip", trust=True)
    with pytest.raises(dp.InputError, match=r"simulate\(model, env=env\)"):
        dp.evaluate(loaded)
    assert dp.simulate(loaded, env=model.env, steps=400) == dp.simulate(model, env=model.env, steps=400)


def test_a_plain_dqn_takes_no_statistics_that_lie_beside_it(tmp_path):
    sb3.A2C("MlpPolicy", other := VecNormalize(copies(count=2))).learn(100)
    other.save(tmp_path / "vec_normalize.pkl")
    model = opinionated(sb3.DQN("MlpPolicy", copies(count=2), buffer_size=99, seed=0).learn(20))
    model.save(path := tmp_path / "model.zip")
    assert dp.evaluate(dp.load_policy(path, trust=True)) == dp.evaluate(model)
    sb3.DQN.load(path, copies(count=2)).save(path)
    assert dp.evaluate(dp.load_policy(path, trust=True)) == dp.evaluate(model)


@pytest.mark.parametrize("algorithm", [sb3.A2C, sb3.DQN])
def test_the_statistics_are_named_and_those_of_another_moment_refused(algorithm, cli):
    env = VecNormalize(copies(count=2))
    model = algorithm("MlpPolicy", env, seed=0).learn(100, CheckpointCallback(10, "."))
    model.save("final.zip")
    env.save("vecnormalize.pkl")
    report = cli("evaluate", "final.zip", "--json", "--trust")
    assert report["normalization"] == "vecnormalize.pkl" and report["gap"] == dp.evaluate(model).gap
    with pytest.raises(dp.InputError, match=r"vecnormalize.pkl was not saved together with rl_model_20"):
        dp.load_policy("rl_model_20_steps.zip", trust=True)


def test_statistics_from_a_callback_are_its_own_and_another_runs_are_not(tmp_path):
    for seed in (0, 1):
        saving = CheckpointCallback(500, tmp_path, f"seed{seed}", save_vecnormalize=True)
        sb3.A2C("MlpPolicy", VecNormalize(DelayPowerVecEnv(4)), n_steps=100, seed=seed).learn(2_000, saving)
        (tmp_path / f"seed{seed}_vecnormalize_2000_steps.pkl").rename(tmp_path / f"{seed}.pkl")
    best = tmp_path / "seed0_2000_steps.zip"
    assert dp.evaluate(dp.load_policy(best, normalization=tmp_path / "0.pkl", trust=True), grid=16).gap > 0
    with pytest.raises(dp.InputError, match="another moment or run"):
        dp.load_policy(best, normalization=tmp_path / "1.pkl", trust=True)


ZOO_RUNS = {
    "wrapped": ("DelayPower-v0", "env_wrapper: wrapped.Reversed, normalize: true"),
    "bounded": ("DelayPower-v0", "env_kwargs: {link: bursty, max_delay: 2.3, max_loss: 0.003}"),
    "bounded-cell": ("DelayPowerCell-v0", "env_kwargs: {max_delay: [2.5, 4]}"),
    "cell-2": ("DelayPowerCell-v0", ""),
    "cell-4": ("DelayPowerCell-v0", "env_kwargs: {link: cell-4}"),
}
TRAIN_EACH = """
import sys
from rl_zoo3.train import train

for line in sys.stdin:
    sys.argv[1:] = line.split()
    train()
"""


@pytest.fixture(scope="module")
def zoo(tmp_path_factory):
    """Each run's folder. One other process trains them all, since importing RL Zoo patches Gymnasium."""
    root, commands = tmp_path_factory.mktemp("zoo"), ""
    for name, (env, keys) in ZOO_RUNS.items():
        (root / f"{name}.yml").write_text(f"{env}: {{policy: MlpPolicy, n_timesteps: 20, {keys}}}")
        commands += f"--algo a2c --env {env} --gym-packages delaypower --conf-file {name}.yml "
        commands += f"--eval-freq -1 --log-folder {name}\n"
    variables = os.environ | {"PYTHONPATH": os.pathsep.join([*sys.path, str(ROOT / "tests" / "support")])}
    subprocess.run(
        [sys.executable, "-c", TRAIN_EACH], input=commands, text=True, cwd=root, env=variables, check=True
    )
    return {name: root / name / "a2c" / f"{env}_1" for name, (env, _) in ZOO_RUNS.items()}


@pytest.mark.slow
def test_a_zoo_folder_with_a_wrapper_is_scored_only_behind_one(zoo):
    model = dp.load_policy(zoo["wrapped"], trust=True)
    with pytest.raises(dp.InputError, match=r"RL Zoo's env_wrapper.*simulate\(model, env=env\)"):
        dp.evaluate(model)
    with pytest.raises(dp.InputError, match="env: it lacks RL Zoo's env_wrapper"):
        dp.simulate(model, env=copies())
    normalised = model.get_vec_normalize_env().normalize_obs
    exact = dp.evaluate(lambda seen: 2 - model.predict(normalised(seen), deterministic=True)[0])
    played = dp.simulate(model, env=copies(Reversed), steps=20_000)
    assert abs(played.gap - exact.gap) < np.ptp(played.gap_ci)


@pytest.mark.slow
def test_a_zoo_folder_is_scored_under_its_bounds(zoo, cli):
    model = dp.load_policy(zoo["bounded"], trust=True)
    expected = dp.evaluate(
        lambda seen: model.predict(seen, deterministic=True)[0], "bursty", max_delay=2.3, max_loss=0.003
    )
    assert dp.evaluate(model) == expected
    printed = cli("evaluate", zoo["bounded"], "--trust", "--json")
    assert printed["bounded_gap"] == expected.bounded_gap and "violation" in printed
    assert origin_of(dp.load_policy(zoo["bounded-cell"], trust=True)).bounds == {"max_delay": [2.5, 4]}


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["cell-2", "cell-4"])
def test_a_zoo_folder_of_a_cell_is_a_cells(cell, zoo):
    assert origin_of(dp.load_policy(zoo[cell], trust=True)).link == dp.Cell.load(cell)


@pytest.mark.parametrize(
    "algorithm", [sb3_contrib.MaskablePPO, sb3_contrib.QRDQN, sb3_contrib.RecurrentPPO, sb3.DQN, sb3.PPO]
)
def test_a_zip_with_your_own_policy_class_opens_as_its_algorithm(algorithm, tmp_path):
    # The module's name would suggest another algorithm.
    own = type("Own", (next(iter(algorithm.policy_aliases.values())),), {"__module__": "my.sac_trials"})
    algorithm(own, copies(count=1), policy_kwargs={"net_arch": [4]}).save(tmp_path / "model.zip")
    assert type(dp.load_policy(tmp_path / "model.zip", trust=True)) is algorithm
