import pytest

import delaypower as dp
from helpers import LINKS

GAPS = {
    "send-at-once": 0.5101,
    "channel-blind": 0.3937,
    "single-threshold": 0.0603,
    "drift-plus-penalty": 0.0334,
}


@pytest.mark.parametrize("name", GAPS)
def test_the_reference_gaps(name):
    assert dp.evaluate(dp.classical_scheduler(name)).gap == pytest.approx(GAPS[name], abs=5e-5)


def test_the_single_threshold():
    assert dp.classical_scheduler("single-threshold").thresholds()[5] == pytest.approx([2.9108] * 2, abs=1e-4)


def test_channel_blind_is_the_one_bin_lp():
    link = LINKS["bursts_with_drops"]
    score = dp.evaluate(dp.classical_scheduler("channel-blind", link), link)
    assert score.lagrangian == pytest.approx(dp.solve_lp(link, bins=1).lagrangian, rel=1e-8)


@pytest.mark.parametrize("scenario", ["rayleigh", "correlated", "bursty", "wide"])
def test_every_scenario_leaves_them_a_clear_gap(scenario):
    assert min(dp.evaluate(dp.classical_scheduler(name, scenario), scenario).gap for name in GAPS) > 0.02
