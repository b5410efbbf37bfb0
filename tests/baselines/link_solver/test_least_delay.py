"""The least delay: among policies of equal power, and within a budget when packets drop."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

import delaypower as dp
from helpers import discrete

LOSSY = dp.Link(
    arrivals=[0.3, 0.3, 0.4],
    buffer=4,
    channel=discrete([0.25, 1, 4]),
    overflow="drop",
    drop_penalty=0.5,
)


def least_delay(link, budget):
    """A linear program in the visits to (queue, atom, rate) for each packet sent (Charnes and Cooper)."""
    atoms, size = list(zip(link.channel.gains, link.channel.probs, strict=True)), link.buffer + 1
    choices = [
        (queue, atom, rate)
        for queue, atom in product(range(size), range(len(atoms)))
        for rate in range(min(queue, link.max_rate) + 1)
    ]
    balance, spent = np.zeros((size, len(atoms), len(choices))), np.zeros(len(choices))
    for column, (queue, atom, rate) in enumerate(choices):
        balance[queue, atom, column] += 1
        spent[column] = link.energy[rate] / atoms[atom][0]
        for count, chance in enumerate(link.arrivals):
            offered = queue - rate + count
            balance[min(offered, link.buffer), :, column] -= chance * np.array(link.channel.probs)
            spent[column] += chance * link.drop_penalty * max(offered - link.buffer, 0)
    queues, _, rates = np.transpose(choices)
    equalities = np.vstack([balance.reshape(-1, len(choices)), rates])
    return linprog(queues, [spent - budget], [0], equalities, np.eye(len(equalities))[-1]).fun


@pytest.mark.parametrize("gain", [0.5, 1, 3])
@pytest.mark.parametrize("objective", [{"lam": 0}, {"max_delay": 50}], ids=str)
def test_when_waiting_saves_no_power_nothing_waits(objective, gain):
    best = dp.solve({"energy": [0, 1, 2], "channel": discrete([gain])}, **objective)
    assert (best.power, best.delay) == pytest.approx((0.9 / gain, 1))


@pytest.mark.parametrize("budget", [0.5, 0.6, 0.7, 0.8, 1.0, 1.2, 1.5, 2.0])
def test_a_budget_with_drops_buys_the_least_ratio_of_queue_to_packets_sent(budget):
    best = dp.solve(LOSSY, max_power=budget)
    assert best.delay == pytest.approx(least_delay(LOSSY, budget), rel=1e-7)
    assert best.power + 0.5 * 1.1 * best.loss == pytest.approx(budget, rel=1e-8)


@pytest.mark.parametrize("bound", [1.3, 1.8, 2.5, 3.5, 6])
def test_what_a_delay_bound_with_drops_spends_could_buy_no_less_delay(bound):
    best = dp.solve(LOSSY, max_delay=bound)
    assert best.delay == pytest.approx(bound, rel=1e-8)
    assert least_delay(LOSSY, best.power + 0.5 * 1.1 * best.loss) == pytest.approx(bound, rel=1e-7)


@pytest.mark.parametrize("budget", [0.379, 0.9])
def test_a_budget_above_the_power_of_sending_at_once_is_not_used_up(budget):
    best = dp.solve(max_power=budget)
    assert (best.power, best.delay) == pytest.approx((0.378408287186, 1))
