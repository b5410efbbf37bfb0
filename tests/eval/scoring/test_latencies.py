import math

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import delaypower as dp
from helpers import RADIOS, radios, random_policy
from packets import follow


@pytest.mark.parametrize(
    ("name", "late"),
    [
        ("paper", [0.515556808, 0.190933611, 0.0128702987, 3.98280049e-4, 8.42809134e-8]),
        ("bursty", [0.826344826, 0.615330082, 0.227293399, 0.0557083724, 0.0160360216]),
    ],
)
def test_the_reference_tails(name, late):
    tail = dp.latency(dp.solve(name).policy, name)
    assert tail.late([1, 2, 4, 6, 10]) == pytest.approx(late, rel=1e-8, abs=0) and tail.late(0) == 1
    assert tail.quantile(1 - late[1] * 1.001) == 2 and tail.quantile(1 - late[1] * 0.999) == 3


def test_a_quantile_beyond_the_loss_is_never_reached():
    tail = dp.latency(dp.solve("urllc", max_loss=1e-5).policy, "urllc")
    assert (tail.quantile(0.99999), tail.quantile(0.999991)) == (5, math.inf)
    assert tail.late(10**9) == pytest.approx(1e-5)
    assert dp.latency(lambda seen: 0, {"deadline": 3}).quantile(1) == 3
    assert dp.latency(lambda seen: 0, "bursty").late(5) == 1
    with pytest.raises(dp.InputError, match="share: must be from 0 to 1"):
        tail.quantile(99)


@given(radios(), st.integers(0, 99))
def test_the_tail_ends_at_the_loss_and_its_mean_is_littles(link, seed):
    policy = random_policy(link, seed)
    tail, score = dp.latency(policy, link), dp.evaluate(policy, link)
    assume(score.loss < 0.9)
    assert tail.late(10**6) == pytest.approx(score.loss, rel=1e-9, abs=1e-30)
    if link.deadline is None or link.overflow == "forbid":
        assert tail.mean == pytest.approx(score.delay, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["everything", "frames"])
def test_following_single_packets_agrees(name):
    def rule(seen):
        return int(seen[1] > 1) + int(seen[1] * seen[0] > 5)

    link, env = RADIOS[name], gym.make("DelayPower-v0", link=RADIOS[name]).unwrapped
    env.reset(seed=0)
    queue, power = follow(link, rule, [float(env.step(0)[0][1]) for _ in range(100_000)])
    late = 1 - np.cumsum([queue.delays[slots] for slots in range(1, 7)]) / queue.arrived
    assert dp.latency(rule, link).late(range(1, 7)) == pytest.approx(late, abs=0.008)
    assert dp.evaluate(rule, link).power == pytest.approx(power, rel=0.02)


@pytest.mark.slow
def test_only_the_visited_part_of_a_long_buffer_counts():
    link = {"buffer": 100_000}
    assert dp.latency(lambda seen: 2 + 0 * seen[:, 0], link, grid=4).quantile(1) == 1
    with pytest.raises(dp.InputError, match=r"for latency.*above the limit"):
        dp.latency(dp.ThresholdPolicy(link, [], [0]), link)
