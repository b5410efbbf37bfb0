import numpy as np
import pytest

import delaypower as dp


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
