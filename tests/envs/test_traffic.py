import numpy as np
import pytest

import delaypower as dp


def test_poisson_and_bernoulli():
    assert dp.bernoulli_arrivals(0.25, packets=3) == [0.75, 0, 0, 0.25]
    assert dp.poisson_arrivals(1, most=2) == pytest.approx([1 / np.e, 1 / np.e, 1 - 2 / np.e])
    arrivals = dp.poisson_arrivals(2.5)
    assert np.dot(arrivals, range(len(arrivals))) == pytest.approx(2.5, rel=1e-8)


@pytest.mark.parametrize("start", [0, 1.7e9])
def test_packets_on_slot_boundaries_stay_in_their_slots(start):
    assert dp.fit_arrivals(start + np.arange(5_000) / 1_000, 0.001) == [0, 1]


@pytest.mark.parametrize(
    "text",
    [
        "0E-9 214\n0.5 90\n1.2 300\n3.1 70\n",
        "No.;Time;Bytes\n1;0,0;5\n2;0,5;5\n3;1,2;5\n4;3,1;5\n",
        "time,bytes\n09:59:59.0,1\n09:59:59.5,1\n10:00:00.2,1\n10:00:02.1,1\n",
        "2026-01-01T23:59:59Z\n2026-01-01T23:59:59.5Z\n2026-01-02T00:00:00.2Z\n2026-01-02T00:00:02.1Z\n",
    ],
)
def test_timestamps_from_a_log(text, tmp_path):
    (tmp_path / "packets.txt").write_text(text)
    assert dp.fit_arrivals(tmp_path / "packets.txt", 1) == [0.25, 0.5, 0.25]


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
