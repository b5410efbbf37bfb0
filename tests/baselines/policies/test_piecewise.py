import numpy as np
import pytest

import delaypower as dp

TWO_BANDS = {
    "kind": "markov",
    "base": {"kind": "uniform", "low": 1, "high": 9},
    "edges": [5],
    "transitions": [[0.5, 0.5], [0.5, 0.5]],
}
THREE_BANDS = TWO_BANDS | {"edges": [3, 6], "transitions": [[0.5, 0.25, 0.25]] * 3}


def test_an_edge_belongs_to_the_piece_below_it():
    policy = dp.ThresholdPolicy(None, [2, 4], [0, 2, 1])
    gains = [0.5, 2, 2.001, 4, 4.001]
    assert policy.predict([[7, gain] for gain in gains])[0].tolist() == [0, 0, 2, 2, 1]


def test_empty_pieces_go_and_neighbours_of_equal_rate_join():
    policy = dp.ThresholdPolicy(None, [0, 1, 2, 2, 3], [2, 0, 0, 2, 1, 2])
    assert policy.edges.tolist() == [[2, 3]] * 11 and policy.rates.tolist() == [[0, 1, 2]] * 11


def test_each_band_has_its_own_thresholds():
    policy = dp.ThresholdPolicy({"channel": TWO_BANDS}, [3, 7], [0, 1, 2])
    assert policy.thresholds(0)[4].tolist() == [3, np.inf]
    assert policy.thresholds(1)[4].tolist() == [0, 7]


@pytest.mark.parametrize(
    ("link", "band", "last"),
    [(None, 1, 0), (None, -1, 0), ({"channel": TWO_BANDS}, 2, 1), ({"channel": THREE_BANDS}, 3, 2)],
)
def test_a_band_that_the_channel_lacks_is_refused(link, band, last):
    with pytest.raises(dp.InputError, match=f"band: must be from 0 to {last}, not {band}"):
        dp.ThresholdPolicy(link, [], [1]).thresholds(band)


def test_a_randomised_policy_draws_with_the_probabilities_of_its_piece():
    probs = [[0.2, 0.3, 0.5], [0.9, 0, 0.1]]
    policy = dp.RandomizedPolicy(None, [3], probs)
    policy.rng = np.random.default_rng(0)
    for gain, expected in zip([1, 5], probs, strict=True):
        drawn = policy.predict(np.tile([4, gain], (20_000, 1)))[0]
        assert np.bincount(drawn) / 20_000 == pytest.approx(expected, abs=0.015)


@pytest.mark.parametrize(
    ("kind", "edges", "choices", "message"),
    [
        (dp.ThresholdPolicy, [-0.5], [0, 1], "edges: must be gains of at least 0"),
        (dp.ThresholdPolicy, [1, 3, 2], [0, 1, 2, 1], "edges: .*rising"),
        (dp.ThresholdPolicy, [[1], [1, 2]], [0, 1], "edges: must be a rectangular"),
        (dp.ThresholdPolicy, [[1]] * 10, [0, 1], "edges: needs a row for each of 11"),
        (dp.ThresholdPolicy, [[1]] * 12, [0, 1], "edges: needs a row for each of 11"),
        (dp.ThresholdPolicy, 1, [0, 1], "edges: needs a row"),
        (dp.ThresholdPolicy, [1], [0], "rates: each row needs one more"),
        (dp.ThresholdPolicy, [1], [0, 1, 2], "rates: each row needs one more"),
        (dp.ThresholdPolicy, [1], [0, 3], "rates: must be whole numbers from 0 to 2"),
        (dp.ThresholdPolicy, [1], [-1, 1], "rates: must be whole"),
        (dp.ThresholdPolicy, [1], [0.5, 1], "rates: must be whole"),
        (dp.RandomizedPolicy, [], [[0.5, 0.5]], "probs: must have the shape"),
        (dp.RandomizedPolicy, [], [[0.25] * 4], "probs: must have the shape"),
        (dp.RandomizedPolicy, [], [[0.5, 0.4, 0]], "probs: .*sum to 1"),
        (dp.RandomizedPolicy, [], [[0.5, 0.6, 0]], "probs: .*sum to 1"),
        (dp.RandomizedPolicy, [], [[0.5, 0.6, -0.1]], "probs: .*at least 0"),
    ],
)
def test_a_malformed_table_is_refused(kind, edges, choices, message):
    with pytest.raises(dp.InputError, match=message):
        kind(None, edges, choices)


@pytest.mark.parametrize(("key", "value"), [("buffer", 5), ("buffer", 20), ("max_rate", 3)])
def test_a_policy_for_other_sizes_is_refused(key, value):
    with pytest.raises(dp.InputError, match=f"its {key} is {value}"):
        dp.evaluate(dp.ThresholdPolicy({key: value}, [], [1]), "paper")
