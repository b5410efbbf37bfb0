import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import delaypower as dp
from helpers import LINKS, links, random_policy


def test_a_cell_is_shared_out_with_higher_rates_at_higher_gains():
    policy = dp.derandomize(dp.RandomizedPolicy(None, [], [[0.5, 0.3, 0.2]]), cells=1)
    assert policy.thresholds()[5] == pytest.approx([0.5 + 0.5 * 9.5, 0.5 + 0.8 * 9.5])


@given(links(kinds=("uniform", "rayleigh", "markov")), st.integers(0, 1_000), st.integers(1, 40))
def test_the_papers_claims(link, seed, cells):
    randomised = random_policy(link, seed)
    deterministic = dp.derandomize(randomised, link, cells=cells)
    before, after = randomised.averages(link), deterministic.averages(link)
    channel = getattr(link.channel, "base", link.channel)
    assert isinstance(deterministic, dp.ThresholdPolicy)
    assert after.occupancy == pytest.approx(before.occupancy, abs=1e-9)
    assert after.delay == pytest.approx(before.delay, rel=1e-9)
    assert after.power <= before.power * (1 + (channel.high - channel.low) / (cells * channel.low))


def test_theorem_3():
    assert [dp.cells_for(epsilon) for epsilon in (0.01, 1, 7, 100)] == [1_900, 19, 3, 1]
    best = dp.solve_lp(bins=2, max_delay=2)
    score = dp.evaluate(dp.derandomize(best.policy, cells=dp.cells_for(0.01)))
    assert np.isclose(score.delay, 2) and abs(score.power / best.power - 1) <= 0.01


def test_atoms_are_refused():
    with pytest.raises(dp.InputError, match="needs continuous gains"):
        dp.derandomize(dp.solve(LINKS["three_gains"]).policy, LINKS["three_gains"], cells=2)
