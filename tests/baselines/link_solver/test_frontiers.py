import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import delaypower as dp
from helpers import LINKS, links


@pytest.mark.parametrize(("bins", "longest"), [(2, 0.49415), (4, 0.30238), (8, 0.17824), (16, 0.08876)])
def test_the_reference_edges_and_the_lp_between_vertices(bins, longest):
    curve = dp.frontier(bins=bins)
    assert curve.edge_lengths.max() == pytest.approx(longest, abs=5e-6)
    assert all(isinstance(policy, dp.ThresholdPolicy) for policy in curve.policies)
    # A missed vertex would leave the LP below the middle of an edge.
    for delay in ((curve.delay[1:] + curve.delay[:-1]) / 2)[:: max(bins // 4, 1)]:
        power = dp.solve_lp(bins=bins, max_delay=delay).power
        assert np.interp(delay, curve.delay, curve.power) == pytest.approx(power, rel=1e-8)


def test_the_continuous_curve_passes_through_the_reference_points():
    curve = dp.frontier()
    expected = [0.378408287, 0.217508763, 0.192178337, 0.176027985]
    assert np.interp([1, 1.5, 2, 3], curve.delay, curve.power) == pytest.approx(expected, rel=2e-5)


def test_a_frontier_too_large_to_trace_is_refused():
    with pytest.raises(dp.InputError, match="buffer: for a frontier"):
        dp.frontier({"buffer": 10_000, "max_rate": 16})


def test_with_drops_power_plus_penalties_falls():
    curve = dp.frontier(LINKS["bursts_with_drops"])
    assert (np.diff(curve.delay) > 0).all() and (np.diff(curve.power + 5 * 0.95 * curve.loss) < 0).all()


@pytest.mark.slow
@settings(max_examples=settings().max_examples // 2)
@given(links(drops=False, spare=3), st.sampled_from([None, 3]))
def test_it_is_convex_and_decreasing(link, bins):
    curve = dp.frontier(link, bins=bins)
    assert curve.delay[0] == pytest.approx(1)
    assert (np.diff(curve.delay) > 0).all() and (np.diff(curve.power) < 0).all()
    assert (np.diff(np.diff(curve.power) / np.diff(curve.delay)) > 0).all()
