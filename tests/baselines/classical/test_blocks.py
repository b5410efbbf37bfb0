"""The classical schedulers with several blocks and with radios, against plain rules and reference costs."""

import numpy as np
import pytest

import delaypower as dp
from blocks import BLOCKS, PLAIN, RADIO
from delaypower.baselines.policies.cell_policies import TurnPolicy

FIVE = dp.Cell(users=[PLAIN] * 5, weights=[1, 1, 1, 1, 2.5], blocks=2)
EAGER = [np.outer(range(4), [0, 1e6, 2e6])] * 5  # savings that outweigh any power


def observed(rows):
    rng = np.random.default_rng(0)
    queues, gains = (
        rng.integers(4, size=(rows, 5)) * (rng.random((rows, 5)) < 0.7),
        rng.uniform(0.5, 9, (rows, 5)),
    )
    return queues, gains, np.stack([queues, gains], axis=2).reshape(rows, 10)


def served(actions):
    return sorted((action - 1) // 2 for action in actions if action)


@pytest.mark.parametrize("rule", TurnPolicy.RULES)
def test_a_rule_serves_its_best_users_among_those_with_packets(rule):
    policy, memory = TurnPolicy(FIVE, 0.05, rule, EAGER), None
    last, throughput = -1, np.full(5, 0.5)
    for queues, gains, seen in zip(*observed(300), strict=True):
        rank = {
            "longest-queue-first": list(zip(-queues * FIVE.weights, -gains, strict=True)),
            "best-channel-first": -gains,
            "round-robin": (np.arange(5) - last - 1) % 5,
            "proportional-fair": -np.log2(1 + gains) / throughput,
        }[rule]
        best = sorted(np.flatnonzero(queues), key=rank.__getitem__)[:2]
        actions, memory = policy.predict(seen, memory)
        assert served(actions) == sorted(best)
        last = best[-1] if best else 0  # an idle slot counts as the first user's turn
        throughput = 0.99 * throughput + 0.01 * np.minimum(queues, 2) * np.isin(range(5), best)


@pytest.mark.slow
def test_drift_plus_penalty_serves_the_largest_claims():
    policy, (queues, gains, seen) = dp.classical_scheduler("drift-plus-penalty", FIVE), observed(200)
    tables, rates = np.array(policy.to_dict()["parts"]["tables"]), np.arange(3)
    surplus = tables[range(5), queues] - np.array(PLAIN.energy) / gains[..., None]
    surplus[rates > queues[..., None]] = -np.inf
    for own, actions in zip(surplus, policy.predict(seen)[0], strict=True):
        best = [user for user in np.argsort(-own.max(axis=1))[:2] if own[user].max() > 0]
        assert set(actions) - {0} == {2 * user + own[user].argmax() for user in best}


@pytest.mark.slow
def test_with_a_block_for_each_user_the_index_policy_is_each_links_optimum():
    cell = dp.Cell(users=[RADIO, PLAIN.replace(error_rate=0.2), "urllc"], weights=[2, 1, 1], blocks=3)
    best = [dp.solve(user, lam=0.05 * weight) for user, weight in zip(cell.users, cell.weights, strict=True)]
    score = dp.simulate(dp.classical_scheduler("index", cell), cell, steps=20_000)
    assert score.lagrangian == pytest.approx(sum(each.lagrangian for each in best), rel=1e-5)
    assert score.power == pytest.approx(sum(each.power for each in best), rel=0.05)


def test_blocks_used_counts_the_users_that_send():
    cell = dp.Cell(users=[PLAIN.replace(arrivals=[0, 1])] * 3, blocks=3)
    assert dp.simulate(lambda seen: np.tile([1, 2, 5], (len(seen), 1)), cell, steps=10_000).blocks_used == 2


@pytest.mark.parametrize("name", [name for name in BLOCKS if name != "cell-16"])
@pytest.mark.slow
def test_whittles_bound_is_the_reference(name):
    expected = BLOCKS[name]
    assert dp.lower_bound(expected["link"]) == pytest.approx(expected["lower_bound"], rel=1e-3)


@pytest.mark.parametrize("name", ["blocks-8", "blocks-64", "nr-cell"])
@pytest.mark.slow
def test_the_index_policy_costs_the_reference(name):
    score = dp.simulate(dp.classical_scheduler("index", name), name, steps=50_000)
    assert score.lagrangian == pytest.approx(BLOCKS[name]["index"], rel=0.005)
