"""shared-ppo is told only whose each number and action is, and one network serves all users."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import delaypower as dp
from delaypower.train import DelayPowerVecEnv
from delaypower.train.agents.env_factory import EnvFactory
from delaypower.train.scripts import shared_ppo

USER = dp.Link(arrivals=[0.8, 0.2], buffer=3, overflow="drop", drop_penalty=2)
UNLIKE = dp.Cell(users=[USER.replace(max_rate=1), USER.replace(deadline=3), USER])


pytestmark = pytest.mark.usefixtures("few_checkpoints")


def test_every_environment_says_which_part_is_whose():
    lengths = [gym.make("DelayPower-v0", link=user).observation_space.shape[0] for user in UNLIKE.users]
    ends = np.cumsum([0, *lengths])
    expected = {
        "observation_parts": tuple(map(range, ends, ends[1:])),
        "action_parts": (range(1, 2), range(2, 4), range(4, 6)),
    }
    assert lengths[1] > lengths[0]
    for name, parts in expected.items():
        assert getattr(gym.make("DelayPowerCell-v0", link=UNLIKE).unwrapped, name) == parts
        assert DelayPowerVecEnv(2, link=UNLIKE).get_attr(name)[1] == parts
        for mode in ("sync", "vector_entry_point"):
            assert gym.make_vec("DelayPowerCell-v0", 2, mode, link=UNLIKE).get_attr(name)[1] == parts


def test_untrained_it_treats_users_alike_and_each_ones_logits_follow_it():
    network = next(shared_ppo.train(EnvFactory(dp.Cell(users=[USER] * 3), 0.05, 0), 10**6, 0))
    seen = np.float32([[1, 2.0, 3, 7.0, 0, 4.0], [3, 7.0, 1, 2.0, 0, 4.0]])
    first, swapped = network.log_chances(network.standardised(network.expand(seen)), torch.tensor(True))
    assert torch.allclose(first[[0, 3, 4, 1, 2, 5, 6]], swapped, atol=1e-6)
    assert not torch.allclose(first, swapped, atol=1e-4)


def test_it_learns_for_users_with_unlike_observations_and_rates():
    run = dp.learn("shared-ppo", UNLIKE, steps=150_000)
    assert run.track == "black-box" and run.curve[-1].gap_high < 0.05 < run.curve[0].gap


def test_it_keeps_a_bound_for_each_user():
    # Both bounds must be dear, or a run this short ends before its multipliers settle.
    cell = dp.Cell(users=[USER.replace(arrivals=[0.65, 0.35])] * 2)
    run = dp.learn("shared-ppo", cell, max_delay=[1.3, 2], steps=200_000)
    assert np.allclose(run.score.delays, [1.3, 2], rtol=0.15)
