"""Assigning `np_random` decides all that is still to come, as on Gymnasium's own environments."""

from copy import deepcopy

import gymnasium as gym
import numpy as np
import pytest

import delaypower as dp

MAKERS = {
    "link": lambda: gym.make("DelayPower-v0", link="urllc"),
    "phases": lambda: gym.make("DelayPower-v0", link="frames"),
    "bands": lambda: gym.make("DelayPower-v0", link="correlated"),
    "cell": lambda: gym.make("DelayPowerCell-v0"),
    "copies": lambda: gym.make_vec("DelayPower-v0", 3, link="urllc"),
    "cells": lambda: gym.make_vec("DelayPowerCell-v0", 3),
}


def future(env, seed=None, slots=20):
    twin = deepcopy(env)
    if seed is not None:
        twin.np_random = np.random.default_rng(seed)
    return np.array([twin.step(np.ones(env.action_space.shape, int))[0] for _ in range(slots)])


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_a_new_generator_changes_the_very_next_gain(make):
    env = make()
    env.reset(seed=0)
    true, one, again, other = future(env), future(env, 1), future(env, 1), future(env, 2)
    assert (one == again).all() and (future(env) == true).all()
    assert (one[..., 1] != true[..., 1]).all() and (one[..., 1] != other[..., 1]).all()


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_whether_this_slots_block_fails_is_drawn_anew(make):
    env = make(
        "DelayPower-v0", link={"arrivals": [0, 1], "overflow": "drop", "drop_penalty": 0, "error_rate": 0.5}
    )
    env.reset(seed=0)
    delivered = set()
    for seed in range(12):
        twin = deepcopy(env)
        twin.np_random = np.random.default_rng(seed)
        delivered.add(np.sum(twin.step(np.ones(env.action_space.shape, int))[4]["delivered"]))
    assert delivered == {0, 1}


def test_what_is_not_random_carries_on():
    link = dp.Link(arrivals=dp.periodic_arrivals(7.5, 2, offset=7))
    env = gym.make("DelayPower-v0", link=link, replay=np.arange(1, 9))
    env.reset(seed=0)
    env.step(0)
    assert all((future(env, seed, 7) == future(env, None, 7)).all() for seed in range(8))
