"""Models with a `Box` of actions are scored behind `ContinuousActions`, and refused without it."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack

import delaypower as dp
from delaypower.eval.probing.origins import origin_in
from delaypower.eval.wrapped.drivers import driver_for
from delaypower.train.agents.env_factory import EnvFactory
from delaypower.wrappers import ContinuousActions

USER = dp.Link(arrivals=[0.8, 0.2], buffer=3, overflow="drop", drop_penalty=2)
CELL = dp.Cell(users=[USER] * 2)


def sac_that_plays(numbers, make_env):
    """It trains for a moment, and then has its last layer set, so that its score is known."""
    envs = make_vec_env(lambda: ContinuousActions(make_env()), 32)
    model = SAC("MlpPolicy", envs, buffer_size=512, policy_kwargs={"net_arch": [8]}, seed=0).learn(256)
    with torch.no_grad():
        model.actor.mu.weight.zero_()
        model.actor.mu.bias[:] = torch.tensor(numbers).atanh()
    return model


def one_packet(seen):
    return np.ones(len(seen), int)


def first_user_first(seen):
    return np.where(seen[:, 0] > 0, 1, 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "system", "numbers", "twin"),
    [
        ("DelayPower-v0", USER, [0.1], one_packet),
        ("DelayPowerCell-v0", CELL, [0.5, 0.1, -0.5, 0.9], first_user_first),
    ],
)
def test_sac_scores_as_the_same_rule_with_whole_actions_does(name, system, numbers, twin):
    make_env = partial(gym.make, name, link=system)
    model = sac_that_plays(numbers, make_env)
    found = dp.simulate(model, env=model.get_env(), steps=10_000)
    expected = dp.simulate(twin, env=make_vec_env(make_env, 32), steps=10_000)
    assert (found.power, found.delay, found.gap) == (expected.power, expected.delay, expected.gap)
    for score in (dp.evaluate, dp.simulate):
        with pytest.raises(dp.InputError, match="use simulate"):
            score(model, system)
    with pytest.raises(dp.InputError, match="action_space is Box"):
        dp.simulate(model, env=make_env())


@pytest.mark.slow
def test_as_an_agent_it_is_scored_under_the_bound_and_stays_a_black_box():
    def agent(make_env, steps, seed):
        return sac_that_plays([0.1], make_env)

    run = dp.learn(agent=agent, link=USER, max_delay=2, steps=256)
    assert run.track == "black-box"
    assert run.score.violation == pytest.approx(1 / 2 - 1)  # every packet leaves in its first slot
    assert run.score.power == pytest.approx(dp.evaluate(one_packet, USER).power, rel=0.15)


@pytest.mark.parametrize("kind", [DummyVecEnv, partial(SubprocVecEnv, start_method="fork"), None])
@pytest.mark.filterwarnings("ignore:.*fork")
def test_scoring_through_a_vec_env_does_not_read_the_link_in_the_agents_name(kind):
    make_env = EnvFactory(USER, 0.05, 0)
    env = kind([make_env]) if kind else VecFrameStack(make_env(2, api="sb3"), 2)
    assert origin_in(driver_for(env)).link == USER and make_env.counter.track == "black-box"
    if kind:
        env.set_attr("link", dp.Link())
        with pytest.raises(dp.InputError, match="link: it was assigned to a wrapper"):
            dp.simulate(lambda seen: 0 * seen[:, 0], env=env)
    env.close()
