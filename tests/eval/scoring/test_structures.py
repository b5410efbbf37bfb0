import numpy as np
import pytest

import delaypower as dp


def test_scaled_thresholds_show_as_that_error():
    best = dp.solve().policy
    shape = dp.structure(dp.ThresholdPolicy(None, best.edges * 1.1, best.rates))
    assert shape.threshold_errors[2, 0] == pytest.approx([0.1, 0.1]) and np.isnan(
        shape.threshold_errors[1, 0, 1]
    )
    assert shape.threshold_error == pytest.approx(0.1)
    assert shape.monotone_in_gain and shape.monotone_in_queue and shape.randomness == 0


def test_agreement_by_hand():
    # Sending at once holds 0, 1 or 2 packets. The optimum sends them all above these gains.
    expected = 0.4 + 0.3 * (10 - 2.718663950) / 9.5 + 0.3 * (10 - 5.437327900) / 9.5
    assert dp.structure(dp.classical_scheduler("send-at-once")).agreement == pytest.approx(expected)


def test_dips_are_found():
    assert not dp.structure(dp.ThresholdPolicy(None, [2, 4], [0, 2, 1])).monotone_in_gain
    assert not dp.structure(lambda seen: np.where(seen[:, 0] == 4, 0, 2)).monotone_in_queue


def test_randomness_counts_only_what_clipping_leaves():
    # A queue of 1 sends 1 for either request, and the queue never grows.
    assert dp.structure(dp.RandomizedPolicy(None, [], [[0, 0.5, 0.5]]), {"arrivals": [0, 1]}).randomness == 0
    full = {"arrivals": [0, 0, 1], "overflow": "drop", "drop_penalty": 0}
    assert dp.structure(dp.RandomizedPolicy(None, [], [[0, 0.7, 0.3]]), full).randomness == pytest.approx(0.3)
