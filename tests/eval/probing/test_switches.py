import numpy as np
import pytest

import delaypower as dp
from delaypower.common import limits
from helpers import discrete


def test_each_atom_gets_the_rate_that_the_function_gives_it():
    # One packet a slot, sent at once at gain 4. At gain 1 it waits until the buffer of 2 is full, and
    # gain 4 then sends both. So queues 1 and 2 are equally likely.
    link = {"arrivals": [0, 1], "buffer": 2, "channel": discrete([1, 4])}
    score = dp.evaluate(lambda seen: 2 * (seen[:, 1] > 2), link)
    assert (score.power, score.delay) == pytest.approx(((0 + 1 / 4 + 1 + 3 / 4) / 4, 1.5))


@pytest.mark.parametrize("seed", range(3))
def test_a_function_on_atoms_scores_as_its_table_does(seed):
    gains, edges = [0.1, 0.7, 2, 9], [0.4, 1, 5]
    link = {"channel": discrete(gains, [0.1, 0.2, 0.3, 0.4])}
    rates = np.random.default_rng(seed).integers(3, size=(11, 4))
    asked = dp.evaluate(lambda seen: rates[seen[:, 0].astype(int), np.searchsorted(edges, seen[:, 1])], link)
    table = dp.evaluate(dp.ThresholdPolicy(link, edges, rates), link)
    assert (asked.power, asked.delay) == pytest.approx((table.power, table.delay), rel=1e-12)


def test_the_size_limit_counts_the_padding_that_one_ragged_row_brings(monkeypatch):
    # 200 pieces at one queue length would pad all 101 rows to that width.
    monkeypatch.setattr(limits, "TABLE_ENTRIES", 20_000)
    link = {"buffer": 100, "channel": discrete(list(range(1, 201)))}
    with pytest.raises(dp.InputError, match=r"rows \* pieces"):
        dp.evaluate(lambda seen: np.where(seen[:, 0] == 5, seen[:, 1] % 2, 2).astype(int), link)
