"""Answers from the literature and from closed forms, and the caveats that go with an exact answer."""

import pytest

import delaypower as dp
from caveats import notes_of
from helpers import discrete

RAYLEIGH = {"kind": "rayleigh", "mean": 1, "low": 0.1, "high": 40}


@pytest.mark.parametrize(
    ("slots", "energy"), [(2, 1.2828148596), (3, 0.9888808238), (5, 0.7282900166), (10, 0.5081608674)]
)
def test_lee_and_jindals_recursion_for_one_packet(slots, energy):
    link = dp.Link(
        arrivals=dp.periodic_arrivals(slots, 1), deadline=slots, buffer=2, max_rate=1, channel=RAYLEIGH
    )
    assert dp.solve(link, lam=0).power * slots == pytest.approx(energy, abs=1e-9)


def test_a_long_delay_brings_the_power_down_to_integer_water_filling():
    powers = [dp.solve(dp.Link(buffer=size, max_rate=6, channel=RAYLEIGH), lam=0).power for size in (40, 400)]
    assert powers[0] > powers[1] > 0.7600801 and powers[1] == pytest.approx(0.7600801, rel=2e-4)


def test_very_rare_arrivals_are_certified():
    channel = discrete([0, 1, 4], [0.2, 0.4, 0.4])
    link = dp.Link(arrivals=[1 - 1e-6, 1e-6], buffer=4, max_rate=1, overflow="drop", channel=channel)
    assert dp.solve(link, max_loss=0.005).power == pytest.approx(0.995e-6 / 4, rel=1e-5)


def test_room_kept_for_a_burst_that_cannot_come_is_noted():
    link = dp.Link(arrivals=dp.periodic_arrivals(10, 2), buffer=2, deadline=5)
    assert "With buffer = 4 the Lagrangian falls from 0.0946 to 0.0325" in notes_of(dp.solve, link, lam=0)
    assert not notes_of(dp.solve, link.replace(buffer=4), lam=0)
    assert not notes_of(dp.solve, link, lam=100)  # sending at once is best anyway
    assert not notes_of(dp.solve, {"buffer": 2}, lam=0)
