import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common import env_checker

import delaypower as dp
from delaypower.envs.model.sharing import sharing_of
from delaypower.train import DelayPowerVecEnv
from helpers import CELLS, RADIOS

MIXED = dp.Cell(users=[RADIOS["everything"], "bursty"], weights=[2, 0.5])


def test_one_slot_by_hand():
    env = gym.make("DelayPowerCell-v0", link=dp.Cell(users=["bursty", "bursty"], weights=[1, 3]), lam=0.1)
    seen, info = env.reset(seed=0, options={"queue": [1, 2]})
    assert info["action_mask"].tolist() == [1, 1, 0, 0, 1, 1, 0] and seen[::2].tolist() == [1, 2]
    _, reward, _, _, info = env.step(6)
    assert info["sent"] == 2 and -reward == pytest.approx(3 / seen[3] + 0.1 * (1 + 3 * 2))


@pytest.mark.parametrize("cell", [None, MIXED, "cell-16"])
def test_both_checkers_pass(cell):
    check_env(gym.make("DelayPowerCell-v0", link=cell).unwrapped)
    env_checker.check_env(gym.make("DelayPowerCell-v0", link=cell))


def test_the_vector_environments_play_the_same_slots():
    single = gym.make("DelayPowerCell-v0", link=MIXED)
    vector, sb3 = gym.make_vec("DelayPowerCell-v0", 1, link=MIXED), DelayPowerVecEnv(1, MIXED, seed=3)
    assert single.reset(seed=3)[0].tolist() == vector.reset(seed=3)[0][0].tolist() == sb3.reset()[0].tolist()
    for action in np.random.default_rng(0).integers(7, size=300):
        seen, reward, _, _, info = single.step(action)
        for batch, rewards, *_ in (stepped := vector.step([action]), sb3.step(np.array([action]))):
            assert (batch[0].tolist(), rewards[0]) == (seen.tolist(), pytest.approx(reward))
        assert all(stepped[4][key][0] == pytest.approx(value) for key, value in info.items())


def test_chances_move_to_the_actions_that_the_environment_plays():
    sharing, env = sharing_of(MIXED), gym.make_vec("DelayPowerCell-v0", 64, link=MIXED)
    rng, seen = np.random.default_rng(0), env.reset(seed=0)[0]
    for _ in range(20):
        actions = rng.integers(sharing.actions, size=64)
        chances = sharing.sending(*sharing.read(seen), np.eye(sharing.actions)[actions])
        seen, *_, info = env.step(actions)
        before = np.where(actions > MIXED.users[0].max_rate, MIXED.users[0].max_rate, 0)
        played = np.where(info["sent"] > 0, before + info["sent"], 0)
        assert np.array_equal(chances, np.eye(sharing.actions)[played])


def test_the_optimum_earns_the_reference_cost():
    cell, expected = CELLS["mixed"]["link"], CELLS["mixed"]["cases"][0]["expect"]["lagrangian"]
    env, policy = gym.make_vec("DelayPowerCell-v0", 512, link=cell), dp.solve(cell).policy
    seen, costs = env.reset(seed=0)[0], []
    for _ in range(500):
        seen, rewards, *_ = env.step(policy.predict(seen)[0])
        costs.append(-rewards.mean())
    assert np.mean(costs[50:]) == pytest.approx(expected, rel=0.015)


@pytest.mark.slow
def test_a_users_model_and_function_are_sampled():
    model = sb3_contrib.MaskablePPO("MlpPolicy", gym.make("DelayPowerCell-v0"), seed=0)
    own, plain = (
        dp.simulate(model, env=model.get_env(), steps=3_000),
        dp.simulate(model, "cell-2", steps=20_000),
    )
    assert abs(own.gap - plain.gap) < np.ptp(own.gap_ci) + np.ptp(plain.gap_ci) < plain.gap
    best = dp.solve("cell-2").policy
    seen = [[3, 2.0, 1, 0.4], [0, 1.0, 5, 1.0]]
    assert dp.regret(seen, best.predict(seen)[0], "cell-2").tolist() == [0, 0]
    assert dp.regret(seen, [0, 1], "cell-2").min() > 0


def test_each_id_points_to_the_other():
    with pytest.raises(dp.InputError, match="DelayPowerCell-v0"):
        gym.make("DelayPower-v0", link="cell-2")
    with pytest.raises(dp.InputError, match="needs a cell"):
        gym.make_vec("DelayPowerCell-v0", 2, link="paper")


@pytest.mark.parametrize("kind", ["single", "vector", "sb3"])
def test_info_accounts_for_each_users_packets(kind):
    cell = dp.Cell(users=[dp.Link.load("urllc").replace(error_rate=0.3), dp.Link.load("bursty")])
    if kind == "single":
        env = gym.make("DelayPowerCell-v0", link=cell)
    else:
        env = (
            gym.make_vec("DelayPowerCell-v0", 1, link=cell)
            if kind == "vector"
            else DelayPowerVecEnv(1, cell, seed=0)
        )
    seen, lost = env.reset() if kind == "sb3" else env.reset(seed=0)[0], 0
    for action in np.random.default_rng(0).integers(8, size=300):
        before = np.ravel(seen)[[0, 6]]
        seen, *_, info = env.step(action if kind == "single" else [action])
        info = {key: np.ravel(value) for key, value in (info[0] if kind == "sb3" else info).items()}
        assert info["queues"].tolist() == before.tolist()
        assert (
            np.ravel(seen)[[0, 6]] == before + info["arrivals"] - info["deliveries"] - info["losses"]
        ).all()
        assert (info["losses"].sum(), info["deliveries"].sum()) == (info["dropped"], info["delivered"])
        lost += info["losses"]
    assert lost.all()
