"""Cells with several resource blocks, and radios as users."""

import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common import env_checker

import delaypower as dp
from blocks import BLOCKS, MIXED, PLAIN, RADIO, TRIO
from delaypower.envs.model.sharing import sharing_of
from delaypower.train import DelayPowerVecEnv
from delaypower.wrappers import ContinuousActions
from helpers import SAMPLES

SHIPPED = ["blocks-8", "blocks-64", "nr-cell"]


def make(cell, **keywords):
    return gym.make("DelayPowerCell-v0", link=cell, **keywords)


@pytest.mark.parametrize("blocks", [1, 3, 5])
def test_a_slot_is_a_plain_loop_over_the_users_own_links(blocks):
    """The links draw from one generator, in the order in which the cell does."""
    cell, lam, rng = MIXED.replace(blocks=blocks), 0.1, np.random.default_rng(7)
    env = make(cell, lam=lam)
    links = [
        gym.make("DelayPower-v0", link=user, lam=lam * weight).unwrapped
        for user, weight in zip(cell.users, cell.weights, strict=True)
    ]
    for link in links:
        link.np_random = rng
    assert env.reset(seed=7)[0].tolist() == np.concatenate([link.reset()[0] for link in links]).tolist()
    meanings = [None] + [
        (user, own) for user, link in enumerate(links) for own in range(1, link.action_space.n)
    ]
    repeats = failures = 0
    for actions in np.random.default_rng(0).integers(len(meanings), size=(600, blocks)):
        requests = {}
        for user, own in filter(None, (meanings[each] for each in actions)):
            repeats += requests.setdefault(user, own) != own
        steps = [link.step(requests.get(user, 0)) for user, link in enumerate(links)]
        seen, reward, _, _, info = env.step(actions if blocks > 1 else actions[0])
        assert seen.tolist() == np.concatenate([each[0] for each in steps]).tolist()
        assert reward == pytest.approx(sum(each[1] for each in steps), rel=1e-12)
        infos = [each[4] for each in steps]
        assert info["deliveries"].tolist() == [each.get("delivered", each["sent"]) for each in infos]
        assert info["losses"].tolist() == [each["dropped"] for each in infos]
        assert info["power"] == pytest.approx(sum(each["power"] for each in infos), rel=1e-12)
        mask = [1, *np.concatenate([each["action_mask"][1:] for each in infos])] * blocks
        assert info["action_mask"].tolist() == env.unwrapped.action_masks().tolist() == mask
        failures += info["sent"] > info["delivered"]
    assert failures and bool(repeats) == (blocks > 1)


def test_a_cells_users_may_come_without_their_keyword():
    assert dp.Cell([PLAIN, RADIO], blocks=2) == dp.Cell(users=[PLAIN, RADIO], blocks=2)
    with pytest.raises(dp.InputError, match="users: must be a list"):
        dp.Cell(blocks=2)


def test_the_first_block_that_names_a_user_counts():
    env = make(TRIO)
    for action, delivered in (
        ([1, 2], [1, 0, 0]),
        ([2, 1], [2, 0, 0]),
        ([0, 4], [0, 2, 0]),
        ([6, 1], [1, 0, 2]),
    ):
        env.reset(seed=0, options={"queue": 3})
        assert env.step(action)[4]["deliveries"].tolist() == delivered


def test_the_vector_environments_play_the_same_slots():
    single, vector = make(MIXED), gym.make_vec("DelayPowerCell-v0", 1, link=MIXED)
    sb3 = DelayPowerVecEnv(1, MIXED, seed=3)
    assert single.action_space == vector.single_action_space == sb3.action_space
    assert single.reset(seed=3)[0].tolist() == vector.reset(seed=3)[0][0].tolist() == sb3.reset()[0].tolist()
    for action in np.random.default_rng(0).integers(single.action_space.nvec, size=(300, 3)):
        seen, reward, _, _, info = single.step(action)
        for batch, rewards, *_ in (stepped := vector.step([action]), sb3.step(action[None])):
            assert (batch[0].tolist(), rewards[0]) == (seen.tolist(), pytest.approx(reward))
        assert all(stepped[4][key][0] == pytest.approx(value) for key, value in info.items())
        assert sb3.action_masks()[0].tolist() == info["action_mask"].tolist()


def test_each_copy_gets_its_own_blocks():
    env = gym.make_vec("DelayPowerCell-v0", 3, link=TRIO)
    env.reset(seed=0, options={"queue": 3})
    assert env.step([[2, 1], [0, 0], [5, 4]])[4]["deliveries"].tolist() == [[2, 0, 0], [0, 0, 0], [0, 2, 1]]


def test_scorers_read_the_states_and_masks_that_the_environment_has():
    env, sharing = gym.make_vec("DelayPowerCell-v0", 16, link=MIXED), sharing_of(MIXED)
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(30):
        seen, *_, info = env.step(env.action_space.sample())
        states, gains = sharing.read(seen)
        assert (states == env._now()[0]).all() and gains == pytest.approx(env._now()[1], rel=1e-6)
        assert (sharing.masks(states, gains) == info["action_mask"]).all()


@pytest.mark.parametrize("cell", [MIXED, MIXED.replace(blocks=1), "blocks-8"])
def test_both_checkers_are_silent(cell):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(make(cell).unwrapped)
        env_checker.check_env(make(cell))


@pytest.mark.parametrize("action", [1, [1], [1, 2, 3], [[1], [2]], [0, 7], [-1, 0], [0.5, 1]], ids=str)
def test_a_bad_action_is_refused(action):
    env = make(TRIO)
    env.reset(seed=0)
    with pytest.raises(dp.InputError, match=r"^action: "):
        env.step(action)


def test_a_vector_refuses_actions_with_the_blocks_first():
    env = gym.make_vec("DelayPowerCell-v0", 3, link=TRIO)
    env.reset(seed=0)
    with pytest.raises(dp.InputError, match="2 blocks along its last axis"):
        env.step(np.zeros((2, 3), int))


@pytest.mark.parametrize("blocks", [0, -1, 4, 1.5, True, "2", None, [2], float("nan")], ids=str)
def test_a_bad_number_of_blocks_is_named(blocks):
    with pytest.raises(dp.InputError, match=r"^blocks: "):
        dp.Cell(users=[PLAIN] * 3, blocks=blocks)


def test_continuous_actions_serve_the_highest_priorities_among_those_that_send():
    env = ContinuousActions(make(dp.Cell(users=[PLAIN, RADIO, PLAIN, PLAIN], blocks=2)))
    numbers = [0.9, 1, 0.5, 0, 1, -0.5, 1, 0.2, 0]  # the radio asks for one packet at its highest level
    for queues, served in ([3, 3, 3, 3], [2, 7]), ([0, 3, 3, 3], [7, 11]), ([0, 0, 1, 0], [9, 0]):
        env.reset(seed=0, options={"queue": queues})
        assert env.action(numbers).tolist() == served


@pytest.mark.parametrize("cell", [MIXED, dp.Cell(users=[RADIO] * 2), TRIO])
def test_it_survives_a_file_a_dict_and_a_pickle(cell, tmp_path):
    cell.save(path := tmp_path / "cell.toml")
    assert path.read_text().startswith("version = 6")
    assert dp.Cell.load(path) == dp.Cell.from_dict(cell.to_dict()) == pickle.loads(pickle.dumps(cell)) == cell


def test_one_block_is_stored_as_earlier_releases_stored_it():
    cell = TRIO.replace(blocks=1)
    assert cell != TRIO and "blocks" not in cell.to_dict()


def test_a_version_5_file_opens():
    cell = dp.Cell.load(SAMPLES / "cell-v5.toml")
    assert cell == dp.Cell(users=[PLAIN, PLAIN, RADIO], weights=[1, 1, 2], blocks=2)


@pytest.mark.parametrize("name", SHIPPED)
def test_the_scenarios_are_the_reference_cells(name):
    assert dp.Cell.load(name) == dp.Cell(**BLOCKS[name]["link"])


def test_rendering_shows_every_user_that_was_served():
    cell = dp.Cell(users=[PLAIN, RADIO, PLAIN], blocks=2)
    text, image = (make(cell, render_mode=mode) for mode in ("ansi", "rgb_array"))
    for env in (text, image):
        env.reset(seed=0, options={"queue": 3})
        env.step([9, 8])
    last = [line.split("last ")[1] for line in text.render().splitlines() if "last" in line]
    assert [each.removesuffix(", failed") for each in last] == ["0", "2 at power 4", "1"]
    is_green = (image.render() == (0, 158, 115)).all(axis=2).any(axis=1)
    assert [is_green[40 + 32 * user : 72 + 32 * user].any() for user in range(3)] == [False, True, True]


def test_radios_that_differ_in_circuit_power_share_their_curves_and_nothing_else():
    """The circuit power is paid in the slots that send, so it can as well be added by hand."""
    dear = RADIO.replace(circuit_power=0.3)
    tables = [user.actions for user in sharing_of(dp.Cell(users=[RADIO, dear])).users]
    assert tables[0]._tables is tables[1]._tables
    assert tables[1].fixed == pytest.approx([0, 0.55, 0.55, 1.3, 1.3, 4.3, 4.3])
    assert tables[0].fixed == pytest.approx([0, 0.25, 0.25, 1, 1, 4, 4])

    def rule(seen):
        return np.where(seen[:, 0] > 0, 3, 0)

    cheap, paid = (dp.evaluate(rule, link) for link in (RADIO, dear))
    assert (paid.power, paid.delay) == pytest.approx((1.3 * cheap.power, cheap.delay))
    assert dp.solve(dear).bler < dp.solve(RADIO).bler  # a failed block now wastes more
