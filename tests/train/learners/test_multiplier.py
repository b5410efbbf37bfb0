import pytest

import delaypower as dp
from helpers import discrete


def test_the_first_multiplier_is_a_guess_from_scales_and_not_the_optimum():
    # Both channels have a mean 1 / gain of 1, but only one of them varies enough to reward waiting.
    links = [{"channel": discrete([1 / (1 + spread), 1 / (1 - spread)])} for spread in (0.1, 0.9)]
    optimal = [dp.solve(link, max_delay=1.5).lam for link in links]
    first = [dp.learn("pds", link, max_delay=1.5, steps=100).curve[0].multiplier for link in links]
    assert optimal[0] != pytest.approx(optimal[1], rel=0.1)
    assert first[0] == pytest.approx(first[1])
