import gymnasium as gym
import numpy as np
import pytest

import delaypower as dp
from delaypower.baselines.classical.link_schedulers import MOST_OFFSET_DB, settled_offset


@pytest.mark.parametrize(
    ("link", "gaps", "trusting"),
    [("outdated", (0.1855, 0.561, 0.053), 0.1975), ("nr", (0.2477, 0.2786, 0.066), 0.0546)],
)
def test_the_reference_gaps(link, gaps, trusting):
    policies = [dp.classical_scheduler(name, link) for name in ("illa", "olla", "drift-plus-penalty")]
    assert [dp.evaluate(policy, link).gap for policy in policies] == pytest.approx(gaps, abs=5e-4)
    naive = dp.solve(dp.Link.load(link).replace(csi=None)).policy
    assert dp.evaluate(naive, link).gap == pytest.approx(trusting, abs=5e-5)


@pytest.mark.parametrize(("name", "level", "offset"), [("outdated", 1, 2.69), ("nr", 2, 0.68)])
def test_an_outer_loop_settles_at_ollas_offset(name, level, offset):
    link, olla = dp.Link.load(name), dp.classical_scheduler("olla", name)
    needs = np.array(link.energy[1:]) / link.powers[level]
    assert 10 * np.log10(olla.edges[1] / needs) == pytest.approx(offset, abs=0.005)
    env, offsets = gym.make("DelayPower-v0", link=link, max_episode_steps=-1), [0.0]
    seen = env.reset(seed=0)[0]
    for _ in range(40_000):
        rate = needs.searchsorted(seen[1] / 10 ** (offsets[-1] / 10), side="right")
        seen, _, _, _, info = env.step(rate and level * link.max_rate + rate)
        offsets.append(offsets[-1] + 0.02 * bool(info["sent"]) * (-0.1 if info["delivered"] else 0.9))
    assert np.mean(offsets[8_000:]) == pytest.approx(offset, abs=0.1)


def test_a_loop_that_cannot_reach_its_target_runs_to_the_end_that_it_pushes_against():
    link = dp.Link.load("outdated")
    always_failing = link.replace(error_rate=0.5, powers=[1e6])
    assert settled_offset(always_failing, 0) == MOST_OFFSET_DB
    assert settled_offset(link.replace(powers=[1e6]), 0) == -MOST_OFFSET_DB
