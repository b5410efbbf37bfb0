import numpy as np
import pytest
from scipy import integrate, special, stats

import delaypower as dp
from delaypower.envs.channels.kinds import fading_of
from delaypower.envs.channels.quantiles import Quantiles


@pytest.mark.parametrize(
    "law",
    [stats.weibull_min(0.7), stats.triang(0.3, 0.2, 5), stats.beta(2, 0.5, 0.1, 3), stats.lognorm(0.02)],
    ids=lambda law: law.dist.name,
)
def test_any_scipy_law_is_priced_as_quadrature_prices_it(law, tmp_path):
    link = dp.Link(channel={"kind": "scipy", "distribution": law, "low": 0.3, "high": 6})
    ends = law.cdf([0.3, 6])
    mean_inverse = integrate.quad(lambda share: 1 / law.ppf(share), *ends, epsrel=1e-12, limit=500)[
        0
    ] / np.ptp(ends)
    link.save(tmp_path / "link.toml")
    score = dp.evaluate(lambda seen: np.full(len(seen), 2), tmp_path / "link.toml")
    assert score.power == pytest.approx((0.3 + 0.3 * 3) * mean_inverse, rel=1e-8)


def test_a_frozen_law_is_a_channel():
    assert dp.solve({"channel": stats.uniform(0.5, 9.5)}).lagrangian == pytest.approx(
        0.280384688789, rel=1e-10
    )


def test_slow_fading_crosses_bands_at_the_level_crossing_rate():
    transitions = dp.markov_rayleigh(1, 0.001, bands=4, spacing="probability").transitions
    level = -np.log(0.75)
    assert transitions[0][1] == pytest.approx(
        np.sqrt(2 * np.pi * level) * np.exp(-level) * 0.001 * 4, rel=1e-4
    )


def test_fast_fading_matches_sampled_gaussians():
    rng, memory = np.random.default_rng(0), special.j0(2 * np.pi * 0.1)
    now, noise = rng.normal(size=(2, 2, 400_000))
    later = memory * now + np.sqrt(1 - memory**2) * noise
    bands = [(3 * stats.chi2(2).cdf((each**2).sum(axis=0))).astype(int) for each in (now, later)]
    sampled = 3 * np.bincount(3 * bands[0] + bands[1]).reshape(3, 3) / 400_000
    channel = dp.markov_rayleigh(100, 0.001, bands=3, spacing="probability")
    assert np.array(channel.transitions) == pytest.approx(sampled, abs=0.006)


@pytest.mark.parametrize("name", ["rayleigh", "correlated", "bursty", "wide", "urllc"])
def test_tabulated_draws_are_scipys_quantiles(name):
    laws, rng = fading_of(dp.Link.load(name).channel).laws, np.random.default_rng(0)
    tails = np.geomspace(1e-15, 0.1, 500)
    shares = np.concatenate([rng.random(3_000), tails, 1 - tails, [0]])
    bands = rng.integers(len(laws), size=len(shares))
    exact = np.choose(bands, [law.quantile(shares) for law in laws])
    assert Quantiles(laws)(shares, bands) == pytest.approx(exact, rel=1e-9, abs=0)
