from itertools import product

import numpy as np
import pytest

import delaypower as dp
from helpers import discrete


def by_matrix_powers(link, rates):
    """Power, delay and loss of `rates[queue, atom]` on a link that drops, from a dense matrix."""
    size, atoms = link.buffer + 1, list(zip(link.channel.gains, link.channel.probs, strict=True))
    moves, per_slot = np.zeros((size, size)), np.zeros((size, 4))
    for queue, (atom, (gain, prob)), (count, chance) in product(
        range(size), enumerate(atoms), enumerate(link.arrivals)
    ):
        sent = min(rates[queue, atom], queue)
        offered = queue - sent + count
        moves[queue, min(offered, link.buffer)] += prob * chance
        lost = max(offered - link.buffer, 0)
        per_slot[queue] += prob * chance * np.array([link.energy[sent] / gain, queue, sent, lost])
    start = np.bincount(range(len(link.arrivals)), link.arrivals, size)
    power, queue, sent, lost = start @ np.linalg.matrix_power((moves + np.eye(size)) / 2, 2**16) @ per_slot
    return power, queue / sent if sent > 1e-12 else np.inf, lost / (sent + lost)


@pytest.mark.parametrize("weak", [0.1, 0.75])
def test_closed_classes_weigh_as_much_as_the_chance_of_ending_in_them(weak):
    # Two packets a slot. The first gain moves the queue from 2 to 4 or to 3, where it stays for good.
    link = {"arrivals": [0, 0, 1], "buffer": 5, "channel": discrete([1, 4], [weak, 1 - weak])}
    rates = [[2, 2], [2, 2], [0, 1], [2, 2], [2, 2], [2, 2]]
    score = dp.evaluate(dp.ThresholdPolicy(link, [2], rates), link)
    assert score.delay == pytest.approx((4 * weak + 3 * (1 - weak)) / 2)
    assert score.power == pytest.approx(3 * (weak + (1 - weak) / 4))


@pytest.mark.parametrize("arrivals", [[0, 0, 1], [0, 0, 0, 1], [0, 0.3, 0, 0.7], [0.2, 0, 0.8]], ids=str)
def test_policies_that_split_the_chain_score_as_by_matrix_powers(arrivals):
    channel = discrete([1, 2, 4], [0.2, 0.3, 0.5])
    link = dp.Link(arrivals=arrivals, buffer=9, max_rate=4, channel=channel, overflow="drop", drop_penalty=9)
    rng = np.random.default_rng(0)
    for _ in range(40):
        rates = rng.integers(5, size=(10, 3))
        rates[rng.random(10) < 0.3] = len(arrivals) - 1  # these queues never grow
        score = dp.evaluate(dp.ThresholdPolicy(link, [1.5, 3], rates), link)
        expected = by_matrix_powers(link, rates)
        assert (score.power, score.delay, score.loss) == pytest.approx(expected, rel=1e-8, abs=1e-10)


def test_the_band_at_the_first_burst_decides_the_closed_class():
    # Bursts of 3. The first one leaves 1 packet behind for good at gain 1, and 2 at gain 4.
    # The bands are met a stationary 3 : 1, however long the queue stays empty before it.
    transitions = [[0.9, 0.1], [0.3, 0.7]]
    channel = {"kind": "markov", "base": discrete([1, 4]), "edges": [2], "transitions": transitions}
    link = {"arrivals": [0.5, 0, 0, 0.5], "buffer": 5, "max_rate": 3, "channel": channel}
    policy = dp.ThresholdPolicy(link, [2], [[0, 0], [0, 0], [0, 0], [2, 1], [3, 3], [3, 3]])
    assert dp.evaluate(policy, link).delay == pytest.approx((0.75 * 1 + 0.25 * 2 + 1.5) / 1.5)
