import numpy as np
import pytest
from scipy.stats import norm

import delaypower as dp
from helpers import SAMPLES

pytestmark = pytest.mark.filterwarnings("error")
SNR = np.arange(-10, 30, 0.25)


def curve(need_db, width, snr=SNR):
    return snr, 1 / (1 + 9 * np.exp(np.clip((snr - need_db) / width, -700, 700)))


def test_the_curves_of_nr_give_back_its_keys_and_its_optimum():
    nr = dp.Link.load("nr")
    needs = 10 * np.log10(nr.energy[1:])
    keys = dp.fit_bler({k + 1: curve(needs[k], nr.bler_scale_db[k]) for k in reversed(range(6))})
    assert keys["energy"] == pytest.approx(nr.energy, rel=1e-6) and keys["max_rate"] == 6
    assert keys["bler_scale_db"] == pytest.approx(nr.bler_scale_db, rel=1e-6)
    assert dp.solve(nr.replace(**keys)).lagrangian == pytest.approx(0.5964050, abs=1e-6)


@pytest.mark.parametrize(("need_db", "width"), [(-7.1, 0.08), (27, 0.3), (12, 6)])
def test_any_place_width_and_order(need_db, width):
    keys = dp.fit_bler({1: curve(need_db, width, np.random.default_rng(0).permutation(SNR))})
    assert (10 * np.log10(keys["energy"][1]), *keys["bler_scale_db"]) == pytest.approx((need_db, width))


def test_a_missing_number_of_packets_takes_the_next_larger(tmp_path):
    keys = dp.fit_bler({np.int64(2): curve(0, 0.4), 4: curve(10, 0.7)})
    assert keys["energy"] == pytest.approx([0, 1, 1, 10, 10])
    assert keys["bler_scale_db"] == pytest.approx([0.4, 0.4, 0.7, 0.7])
    (link := dp.Link(**keys, powers=[1], overflow="drop", drop_penalty=5)).save(tmp_path / "radio.toml")
    assert dp.Link.load(tmp_path / "radio.toml") == link


def test_the_link_fails_as_often_as_the_table_says():
    snr, _, bler = np.loadtxt(SAMPLES / "logs" / "sweep.csv", delimiter=";", skiprows=1).T
    channel = {"kind": "discrete", "gains": [10**0.32], "probs": [1]}
    keys = dp.fit_bler({1: (snr, bler)})
    link = dp.Link(**keys, powers=[1], overflow="drop", drop_penalty=5, channel=channel)
    assert dp.evaluate(dp.ThresholdPolicy(link, [], [1]), link).bler == pytest.approx(0.615, abs=0.002)


def test_a_step_lies_between_its_points():
    keys = dp.fit_bler({1: ([0, 1, 2, 3], [1, 1, 0, 0])})
    assert 1 < 10 * np.log10(keys["energy"][1]) < 2 and keys["bler_scale_db"][0] < 0.1


@pytest.mark.parametrize(("floor", "miss"), [(0.08, "it reaches 1% at 6.20"), (0.12, "off by 0.12 at 29.75")])
def test_an_error_floor_is_refused(floor, miss):
    snr, bler = curve(5, 0.5)
    bler[-1] = floor
    with pytest.raises(dp.InputError, match=rf"curves\[1\]: .*{miss} dB.*error_rate"):
        dp.fit_bler({1: (snr, bler)})


@pytest.mark.parametrize("step", [0.5, 2])
@pytest.mark.parametrize("shape", [1.2, -1])
def test_a_skewed_curve_is_refused_and_the_part_that_the_error_names_fits(step, shape):
    """Above 0 its tail is too steep. At -1 it is a Rayleigh channel's outage, whose tail is long."""
    snr = np.arange(-10, 30, step)
    power = 10 ** (shape * (snr - 2) / 10)
    bler = np.exp(-power) if shape > 0 else 1 - np.exp(-power)
    needs = [np.log(1 / rate if shape > 0 else 1 / (1 - rate)) for rate in (0.1, 0.01)]
    with pytest.raises(dp.InputError, match="without fading"):
        dp.fit_bler({1: (snr, bler)})
    part = slice((bler > 0.1).sum() - 1, (bler > 0.01).sum() + 1)
    keys = dp.fit_bler({1: (snr[part], bler[part])})
    fitted = 10 * np.log10(keys["energy"][1]) + np.array([0, np.log(11)]) * keys["bler_scale_db"]
    assert fitted == pytest.approx(2 + 10 * np.log10(needs) / shape, abs=1)


def test_a_curve_without_fading_fits():
    snr = np.arange(0, 8, 0.25)
    keys = dp.fit_bler({1: (snr, norm.sf(snr, 4, 0.8).round(3))})
    assert 10 * np.log10(keys["energy"][1]) == pytest.approx(norm.isf(0.1, 4, 0.8), abs=0.05)


@pytest.mark.parametrize(
    ("curves", "message"),
    [
        ({}, "must be a dict"),
        ("sweep.csv", "must be a dict"),
        ({0: curve(0, 1)}, "a number of packets"),
        ({10**9: curve(0, 1)}, "a number of packets"),
        ({1: ([0, 1, 2], [1, 0])}, "same length"),
        ({1: (3, 0.1)}, "same length"),
        ({1: None}, "same length"),
        ({1: ([0, np.nan], [1, 0])}, "an SNR must lie"),
        ({1: ([0, 1], [90, 10])}, "from 0 to 1, but one is 90"),
        ({1: ([0, 1], [1, np.nan])}, "from 0 to 1"),
        ({1: ([], [])}, "two or more"),
        ({1: curve(0, 0.5, np.arange(2.0, 6))}, "do not cross 10%"),
        ({1: ([0, 1], [1, 1])}, "which fall"),
        ({1: ([0, 1], [0.1, 0.9])}, "which fall"),
        ({1: curve(5, 1), 2: curve(3, 1)}, "2 packets need 3 dB, which is less than the 5 dB of 1"),
    ],
)
def test_bad_input(curves, message):
    with pytest.raises(dp.InputError, match=message):
        dp.fit_bler(curves)
