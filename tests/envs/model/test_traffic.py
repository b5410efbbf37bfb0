import numpy as np
import pytest

import delaypower as dp


def test_poisson_and_bernoulli():
    assert dp.bernoulli_arrivals(0.25, packets=3) == [0.75, 0, 0, 0.25]
    assert dp.poisson_arrivals(1, most=2) == pytest.approx([1 / np.e, 1 / np.e, 1 - 2 / np.e])
    arrivals = dp.poisson_arrivals(2.5)
    assert np.dot(arrivals, range(len(arrivals))) == pytest.approx(2.5, rel=1e-8)


@pytest.mark.parametrize(
    ("call", "field"),
    [
        (lambda: dp.bernoulli_arrivals(1.5), "probability"),
        (lambda: dp.poisson_arrivals(1e9), "mean"),
        (lambda: dp.fit_arrivals([0, 1], 0), "slot"),
        (lambda: dp.fit_arrivals([0], 1), "times"),
        (lambda: dp.fit_arrivals(np.arange(5_000), 1e6), "slot"),
        (lambda: dp.markov_rayleigh(1e-9, 1), "doppler"),
    ],
)
def test_bad_input(call, field):
    with pytest.raises(dp.InputError, match=f"^{field}:"):
        call()
