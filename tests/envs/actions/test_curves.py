import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from delaypower.envs.actions.error_curves import Csi, ErrorCurves
from delaypower.envs.actions.lower_envelope import LowerEnvelope


@pytest.mark.parametrize("width", [0, 0.05, 0.5, 10])
@pytest.mark.parametrize("correlation", [None, 0, -0.9, 0.999])
def test_the_chance_of_failing_is_that_of_integrating_over_the_decoders_noise(correlation, width):
    csi = Csi(error_db=3) if correlation is None else Csi(correlation=correlation, mean=4)
    reports, noise = np.array([1e-4, 0.5, 3, 9, 60]), np.linspace(-32, 32, 12_801)[:, None]
    needs = 3 * 10 ** (width * (noise - np.log(9)) / 10)
    if correlation is None:
        below = stats.norm.cdf(10 * np.log10(needs / reports) / 3)
    else:
        scale = 2 * (1 - correlation**2)
        below = stats.ncx2.cdf(needs / scale, 2, correlation**2 * reports / scale + 1e-300)
    expected = np.average(below, axis=0, weights=stats.logistic.pdf(noise[:, 0]))
    found = ErrorCurves(np.array([3.0]), np.array([width]), csi).at_report(0, reports)
    assert found == pytest.approx(expected, abs=1e-10)


@given(st.integers(0, 10_000), st.integers(2, 60))
def test_the_envelope_is_the_cheapest_action_everywhere(seed, points):
    rng, gains = np.random.default_rng(seed), np.arange(1.0, points + 1)
    failure, base, stake = rng.random((points, 5)), rng.random((3, 5)), rng.normal(size=(3, 5))
    base[0, 2] = np.inf
    row, start, action = LowerEnvelope(gains, failure).pieces(base, stake)
    tried = rng.uniform(1, points, 500)
    curves = np.transpose([np.interp(tried, gains, each) for each in failure.T])
    for own in range(3):
        chosen = action[row == own][start[row == own].searchsorted(tried) - 1]
        assert (chosen == (base[own] + stake[own] * curves).argmin(axis=1)).all()
