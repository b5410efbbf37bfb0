"""A stack of past observations, and learners with memory on real fading."""

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import RecurrentPPO
from stable_baselines3 import A2C

import delaypower as dp
from delaypower.train.agents.env_factory import EnvFactory
from delaypower.wrappers import Frames
from helpers import SAMPLES

SMALL = dp.Link.load("vehicle").replace(buffer=5, max_rate=2, drop_penalty=10)
LATE = SMALL.replace(peak_power=None, powers=[1, 6], csi={"lag": 3})
pytestmark = pytest.mark.usefixtures("few_checkpoints", "no_pictures")


def played(envs, steps):
    rng = np.random.default_rng(0)
    return [envs.step(rng.integers(3, size=envs.num_envs))[0] for _ in range(steps)]


def test_the_older_frames_are_white_and_hold_all_that_predicts_the_gain():
    """Resets every 50 slots must not spoil it."""
    envs = Frames(gym.make_vec("DelayPower-v0", 1_000, link=SMALL, max_episode_steps=50), 6)
    envs.reset(seed=0)
    now, then = played(envs, 180)[-2:]
    gains = now[:, 1::2]
    assert now in envs.observation_space and np.cov(gains.T) == pytest.approx(np.eye(6), abs=0.3)
    design = np.column_stack([np.ones(1_000), gains])
    assert np.median(np.abs(design @ np.linalg.lstsq(design, then[:, 1])[0] - then[:, 1])) < 2e-3


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_its_policy_sees_what_it_saw_in_training_and_no_frame_of_another_episode(mode):
    where = {"link": SMALL, "max_episode_steps": 7, "autoreset_mode": mode}
    envs, shown = Frames(gym.make_vec("DelayPower-v0", 50, **where), 3), []
    envs.reset(seed=0)
    played(envs, 30)
    envs.whitening.fit = lambda stack: None
    policy = envs.with_memory(lambda seen: shown.append(seen) or np.zeros(len(seen), int))
    wide, memory, starts, ended = envs.reset()[0], None, np.ones(50, bool), np.zeros(50, bool)
    for _ in range(20):
        _, memory = policy.predict(wide[:, :2], memory, starts)
        assert np.array_equal(shown[-1], wide) and wide[:, 2:].any() != starts.all()
        wide, _, _, cut, info = envs.step(np.zeros(50, int))
        starts, ended = cut if mode == "SameStep" else ended, cut
        assert "final_obs" not in info or info["final_obs"][0][2:].any()


def test_each_user_is_told_its_own_frames():
    parts = Frames(gym.make_vec("DelayPowerCell-v0", 2), 2).get_attr("observation_parts")[0]
    assert parts == ((0, 1, 4, 5), (2, 3, 6, 7))


@pytest.mark.slow
def test_with_frames_ppo_beats_the_best_policy_without_memory():
    run = dp.learn("plain-ppo", LATE, steps=600_000, settings={"frames": 6})
    without = dp.simulate(dp.classical_scheduler("memoryless", LATE), steps=50_000)
    assert run.track == "black-box" and run.score.gap < without.gap / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "link", "aim"),
    [
        ("plain-dqn", LATE, {}),
        ("plain-ppo", "paper", {"max_delay": 2}),
        ("shared-ppo", dp.Cell(users=[SMALL.replace(channel=dp.Link().channel)] * 2), {}),
    ],
)
def test_a_network_with_frames_is_stored_as_data_and_has_no_exact_score(algo, link, aim, tmp_path):
    run = dp.learn(algo, link, steps=1_000, settings={"frames": 3}, out=tmp_path, **aim)
    stored = dp.load_policy(tmp_path)
    assert dp.simulate(stored, steps=20_000).gap == run.score.gap and bool(run.score.safety_test) == bool(aim)
    with pytest.raises(dp.InputError, match="simulate"):
        dp.evaluate(stored)


def test_version_5_of_settings():
    assert dp.learn("plain-ppo", steps=64, settings=SAMPLES / "settings-v5.toml").settings["frames"] == 3


@pytest.mark.slow
def test_stock_models_train_and_are_scored_unchanged():
    def recurrent(make_env, steps, seed):
        small = {"lstm_hidden_size": 4, "net_arch": []}
        return RecurrentPPO("MlpLstmPolicy", make_env(64, api="sb3"), n_steps=4, policy_kwargs=small).learn(
            steps
        )

    def stacked(make_env, steps, seed):
        envs = Frames(make_env(64, autoreset_mode="SameStep"), 4)
        return envs.with_memory(A2C("MlpPolicy", envs.as_vec_env(), n_steps=4).learn(steps))

    for agent in (recurrent, stacked):
        run = dp.learn(agent=agent, link=SMALL, steps=256)
        assert (
            run.track == "black-box"
            and run.curve[-1].steps == 256
            and 0.05 < run.score.least_gap < run.score.gap
        )


@pytest.mark.parametrize("algo", ["pds", "deep-pds", "ppo", "maskable-ppo", "dqn"])
def test_the_learners_that_know_the_rules_refuse(algo):
    with pytest.raises(dp.InputError, match=f"channel: {algo} needs a channel of bands, not clarke"):
        dp.learn(algo, SMALL)


def test_the_rules_show_the_lag_and_not_the_fading():
    rules = EnvFactory(LATE, 0.05, 0).rules
    assert rules.csi.lag == 3 and "doppler" not in repr(rules)
