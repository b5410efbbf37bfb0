import numpy as np
import pytest
from scipy import special

import delaypower as dp
from caveats import notes_of

URLLC = dp.Link.load("urllc")


@pytest.mark.parametrize("speed", [0.005, 0.05])
def test_a_clarke_trace_has_the_bessel_autocorrelation_and_rices_crossing_rate(speed):
    gains = dp.clarke_trace(speed * 1_000, 0.001, round(4_000 / speed), mean=3, seed=0)
    lags = np.round(np.array([0.1, 0.2, 0.38, 0.6, 1.1]) / speed).astype(int)
    found = [np.corrcoef(gains[:-lag], gains[lag:])[0, 1] for lag in lags]
    assert found == pytest.approx(special.j0(2 * np.pi * speed * lags) ** 2, abs=0.03)
    assert gains.mean() == pytest.approx(3, rel=0.05)
    for level in (0.1, 1, 2):
        is_below = gains < 3 * level
        rice = np.sqrt(2 * np.pi * level) * speed * np.exp(-level)
        assert np.mean(is_below[:-1] & ~is_below[1:]) == pytest.approx(rice, rel=0.06)


def test_a_seed_fixes_the_trace():
    one, again, other = (dp.clarke_trace(10, 0.001, 50, seed=seed) for seed in (1, 1, 2))
    assert (one == again).all() and not (one == other).any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:channel")
@pytest.mark.parametrize(("keys", "least", "most"), [({}, 2 / 3, 2), ({"spacing": "probability"}, 0.1, 0.3)])
def test_only_the_default_bands_predict_the_loss_on_a_trace(keys, least, most):
    link = URLLC.replace(channel=dp.markov_rayleigh(0.01, 1, **keys))
    best = dp.solve(link)
    suffered = dp.evaluate(best.policy, link, replay=dp.clarke_trace(0.01, 1, 20_000, seed=0)).loss
    assert least < best.loss / suffered < most


@pytest.mark.parametrize("spacing", ["db", "probability"])
def test_the_mean_scales_the_bands_and_leaves_their_chain_alone(spacing):
    unit, scaled = (dp.markov_rayleigh(10, 0.001, mean=mean, spacing=spacing) for mean in (1, 30))
    assert scaled.edges == pytest.approx(30 * np.array(unit.edges))
    assert np.array(scaled.transitions) == pytest.approx(np.array(unit.transitions), abs=1e-9)


def test_a_promise_on_coarse_bands_points_to_real_fading():
    coarse = URLLC.replace(channel=dp.markov_rayleigh(5, 0.001, spacing="probability"))
    for link, objective in ((coarse, {}), ("slow", {"max_loss": 0.001})):
        assert "use a clarke or gauss-markov channel" in notes_of(dp.solve, link, **objective)


def test_ordinary_use_of_bands_draws_no_such_note():
    for link, objective in (
        ("slow", {}),
        ("correlated", {"max_delay": 3}),
        (URLLC.replace(channel=dp.markov_rayleigh(5, 0.001)), {}),
        (URLLC.replace(channel=dp.markov_rayleigh(300, 0.001, spacing="probability")), {}),
    ):
        assert "too coarse" not in notes_of(dp.solve, link, **objective)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dp.markov_rayleigh(10, 0.001, spacing="log"), "spacing: "),
        (lambda: dp.markov_rayleigh(10, 0.001, spacing="db", low=1, high=2), "low, high: "),
        (lambda: dp.clarke_trace(10, 0.001, 0), "slots: "),
        (lambda: dp.clarke_trace(0, 0.001, 9), "doppler: "),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(dp.InputError, match=message):
        call()
