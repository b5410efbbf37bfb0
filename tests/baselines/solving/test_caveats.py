"""Problems that are valid, but hard to certify or easy to misread."""

import itertools

import numpy as np
import pytest
from scipy.special import j0

import delaypower as dp
from caveats import notes_of
from delaypower.baselines.link_solver.tradeoff import Tradeoff
from delaypower.envs.actions.lower_envelope import LowerEnvelope


# Each ratio is the cost on a Clarke trace over the prediction.
@pytest.mark.parametrize(
    ("speed", "lag", "ratio"),
    [
        (0.002, 32, 1.37),
        (0.008, 4, 1.08),
        (0.008, 8, 1.27),
        (0.008, 47, 2.66),
        (0.03, 2, 0.97),
        (0.03, 4, 1.29),
        (0.1, 1, 0.93),
        (0.1, 3, 1.3),
        (0.25, 2, 1.07),
        (0.0005, 32, 1.08),
    ],
)
def test_solve_notes_where_old_reports_are_too_cheap(speed, lag, ratio):
    link = dp.Link.load("outdated").replace(
        channel=dp.markov_rayleigh(speed, 1, mean=4, spacing="db"),
        csi={"correlation": j0(2 * np.pi * speed * lag)},
    )
    assert ("reports are too old" in notes_of(dp.solve, link)) == (ratio > 1.25)


def test_an_optimum_that_throws_packets_away_says_why():
    link = dp.Link(overflow="drop", drop_penalty=0, deadline=5, channel={"kind": "rayleigh", "mean": 1})
    assert "drop_penalty: it is 0, " in notes_of(dp.solve, link)
    assert "loses 99.98%" in notes_of(dp.evaluate, dp.ThresholdPolicy(link, [], [2]), link)
    assert "drop_penalty: it is 0.1, " in notes_of(dp.solve, link.replace(drop_penalty=0.1))
    assert "users[1]: drop_penalty" in notes_of(dp.solve, dp.Cell(users=["bursty", link.replace(deadline=2)]))
    assert not notes_of(dp.solve, link.replace(drop_penalty=50))
    assert not notes_of(dp.solve, link, max_loss=0.9)


def test_an_idle_flag_is_noted(cli):
    assert "force: it has no effect" in notes_of(cli, "solve", "--force")


def test_a_penalty_that_is_never_paid_is_noted():
    assert "drop_penalty: it has no effect" in notes_of(dp.Link, drop_penalty=5)


@pytest.mark.parametrize("spacing", ["probability", "db"])
def test_the_slowest_fading_is_certified(spacing):
    channel, slow = dp.markov_rayleigh(1e-5, 1, spacing=spacing), dp.Link.load("slow")
    best = dp.solve(slow.replace(channel=channel))
    assert best.lower_bound == pytest.approx(best.lagrangian, rel=1e-9)
    # At a standstill, each band is a link of its own.
    ends = np.array([channel.base.low, *channel.edges, channel.base.high])
    apart = [
        Tradeoff(slow.replace(channel={"kind": "rayleigh", "mean": 1, "low": low, "high": high}))
        .at(0.05)
        .lower_bound
        for low, high in itertools.pairwise(ends)
    ]
    shares = channel.fading().stationary
    assert best.lagrangian == pytest.approx(shares @ apart, rel=2e-3)


@pytest.mark.slow
def test_a_sharp_error_curve_meets_a_power_budget():
    link = dp.Link.load("outdated").replace(csi=None, bler_scale_db=0.15)
    best = dp.solve(link, max_power=0.5)
    assert best.power + 5 * 0.9 * best.loss == pytest.approx(0.5)
    assert dp.solve(link, max_delay=best.delay).power == pytest.approx(best.power, rel=1e-6)


def test_the_envelope_is_the_least_cost_even_where_actions_tie():
    rng, gains = np.random.default_rng(0), np.arange(1.0, 41)
    failure = -np.sort(-rng.integers(0, 3, (40, 5)) / 2, axis=0)
    base, stake = rng.integers(0, 3, (2, 300, 5)) - 1.0
    row, start, action = LowerEnvelope(gains, failure).pieces(base, stake)
    costs = base[:, None] + stake[:, None] * (0.7 * failure[:-1] + 0.3 * failure[1:])
    for own in range(300):
        assert (np.diff(start[row == own]) >= 0).all()
        taken = action[row == own][start[row == own].searchsorted(gains[:-1] + 0.3) - 1]
        assert costs[own, np.arange(39), taken] == pytest.approx(costs[own].min(axis=1))


@pytest.mark.parametrize("key", ["powers", "energy", "arrivals"])
@pytest.mark.parametrize("endless", [lambda: range(1, 10**30), itertools.count])
def test_an_endless_list_is_refused_by_name(key, endless):
    with pytest.raises(dp.InputError, match=key):
        dp.Link(overflow="drop", **{key: endless()})
