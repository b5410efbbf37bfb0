"""A network must move whole. The meta device stands in for a GPU: it refuses a tensor left on the CPU."""

import gymnasium as gym
import numpy as np
import pytest
import torch

import delaypower as dp
from delaypower.train.heads.marginal_values import MarginalValues
from delaypower.train.scripts.plain_dqn import QNetwork
from delaypower.train.scripts.plain_ppo import PlainNetwork, SharedNetwork

LINK, CELL = gym.make_vec("DelayPower-v0", 1), gym.make_vec("DelayPowerCell-v0", 1)
SEEN = np.tile(np.float32([3, 2]), (40, 1))


def marginal_values():
    return MarginalValues(dp.Link().to_dict(), 1.0, [2.0], [4])


NETWORKS = {
    "plain-ppo": (lambda: PlainNetwork(LINK, 4), lambda net: net.logits(net.standardised(SEEN))),
    "plain-dqn": (
        lambda: QNetwork(LINK, 4),
        lambda net: net(net.with_logarithms(SEEN), torch.ones(40, 3, dtype=torch.bool, device="meta")),
    ),
    "shared-ppo": (
        lambda: SharedNetwork(CELL, 4),
        lambda net: net.logits(net.standardised(CELL.reset(seed=0)[0])),
    ),
    "a head, by row": (marginal_values, lambda net: net(net.situation(torch.tensor(SEEN[:2])))),
    "a head, by state": (marginal_values, lambda net: net(net.situation(torch.tensor(SEEN)))),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_it_runs_on_another_device(name):
    build, run = NETWORKS[name]
    network = build().to("meta")
    left = [key for part in network.modules() for key, value in vars(part).items() if torch.is_tensor(value)]
    assert left == [] and run(network).is_meta


def test_a_situation_is_made_on_the_networks_device():
    assert all(each.is_meta for each in marginal_values().to("meta").situation(torch.tensor(SEEN)))
