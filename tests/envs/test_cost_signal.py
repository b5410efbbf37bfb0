"""Users that differ in load, deadline and limits, so that no user's figure can stand in for another's."""

import gymnasium as gym
import numpy as np
import pytest

import delaypower as dp

HEAVY = dp.Link(arrivals=[0.2, 0.3, 0.5], buffer=2, deadline=3, overflow="drop", drop_penalty=1)
LIGHT = HEAVY.replace(arrivals=[0.6, 0.4], buffer=1, deadline=2)
CELL, LOADS = dp.Cell([HEAVY, LIGHT], weights=[1, 3]), np.array([1.3, 0.4])
BOUNDS = {"max_delay": [2.0, 5.0], "max_loss": [0.3, 0.1]}


@pytest.mark.parametrize("names", [["max_delay"], ["max_loss"], ["max_delay", "max_loss"]])
def test_each_users_cost_in_each_slot(names):
    env = gym.make("DelayPowerCell-v0", link=CELL, **{name: BOUNDS[name] for name in names})
    env.reset(seed=0)
    infos = [env.step(0)[4] for _ in range(200)]
    queues, refused, lost, costs, cost = (
        np.array([info[key] for info in infos]) for key in ("queues", "refusals", "losses", "costs", "cost")
    )
    assert refused.any(axis=0).all() and (lost > refused).any(axis=0).all()
    packets = {"max_delay": queues + refused * BOUNDS["max_delay"], "max_loss": lost}
    assert costs == pytest.approx(np.hstack([packets[name] / LOADS for name in names]))
    assert cost == pytest.approx(packets[names[0]].sum(axis=1) / LOADS.sum())
    assert list(env.unwrapped.cost_limits) == [limit for name in names for limit in BOUNDS[name]]


def test_the_mean_costs_follow_from_the_exact_delays_and_losses():
    best = dp.solve(CELL.with_users([user.replace(drop_penalty=0.6) for user in CELL.users]), lam=0.01)
    envs = gym.make_vec("DelayPowerCell-v0", 10_000, link=CELL, **BOUNDS)
    seen, rows = envs.reset(seed=0)[0], []
    for _ in range(300):
        seen, *_, info = envs.step(best.policy.predict(seen)[0])
        rows.append(np.hstack([info["costs"], info["refusals"] / LOADS]))
    costs, refused = np.split(np.mean(rows[20:], axis=(0, 1)), [4])
    delays = (1 - refused) * best.delays + refused * BOUNDS["max_delay"]
    assert costs == pytest.approx([*delays, *best.losses], abs=0.015)
