"""PPO's replay of a slot with other actions is the slot that those actions would have played."""

import copy

import numpy as np
import pytest

import delaypower as dp
from delaypower.envs.families import batch_for
from delaypower.train.learners.knowledge import Knowledge, Scales, blanked
from delaypower.train.learners.reward_shaping import ShapedEnv
from delaypower.train.settings import settings_for
from helpers import RADIOS

COPIES = 4_000


def played_twice(system):
    """Rewards and observations of the highest action: replayed after another, and really played."""
    known = Knowledge(blanked(system), Scales(1, (), 1), lambda n: batch_for(n, system, 0.1), 0.1, 0.0, 0)
    env, rng = (
        ShapedEnv(known, settings_for("ppo", {"copies": COPIES, "restart_share": 1})),
        np.random.default_rng(0),
    )
    env.begin(rng, 0.1)
    env.credit += 0.3
    env.reset()
    other = np.full(COPIES, env.action_space.n - 1)
    twin = copy.deepcopy(env)
    env.step(rng.integers(env.action_space.n, size=COPIES))
    seen, rewards, *_ = twin.step(other)
    return env.replay(np.arange(COPIES), other), (rewards, seen)


@pytest.mark.parametrize("in_a_cell", [False, True])
def test_without_failures_it_is_the_very_same_slot(in_a_cell):
    link = RADIOS["everything"].replace(error_rate=0, buffer=3)
    replayed, real = played_twice(dp.Cell(users=["bursty", link], weights=[1, 2]) if in_a_cell else link)
    assert replayed[0] == pytest.approx(real[0], abs=1e-5) and np.array_equal(replayed[1], real[1])


@pytest.mark.parametrize("in_a_cell", [False, True])
def test_blocks_fail_as_often_as_they_really_do(in_a_cell):
    link = dp.Link(overflow="drop", drop_penalty=2, error_rate=0.5)
    replayed, real = played_twice(dp.Cell(users=[link.replace(error_rate=0), link]) if in_a_cell else link)
    # Sending 2 without failures would leave almost a whole packet fewer.
    assert replayed[1][:, -2].mean() == pytest.approx(real[1][:, -2].mean(), abs=0.15)
    assert replayed[0].mean() == pytest.approx(real[0].mean(), abs=0.05)
