"""Logs that look like one series of decibels, or of packet times, and are not."""

import warnings

import numpy as np
import pytest

import delaypower as dp
from helpers import SAMPLES

LOGS = SAMPLES / "logs"
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def mean_db(gains):
    return pytest.approx(10 * np.log10(gains).mean())


@pytest.fixture
def log(tmp_path):
    def write(header, rows):
        (tmp_path / "log.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows), ""]))
        return tmp_path / "log.csv"

    return write


@pytest.mark.parametrize(
    ("name", "reading", "used", "mean"),
    [
        ("two_users.txt", {"column": "SINR", "where": {"RNTI": 1}}, 4, 3.5),
        ("csi_list.csv", {"column": 2, "unit": "dbm"}, 5, -71.4),
        ("records.json", {"unit": "db"}, 2, 9),
        ("records.jsonl", {"column": "snr", "unit": "db"}, 5, 8.1),
        ("zero_before_attach.csv", {"unit": "db", "where": {"is_attached": True}}, 4, 13.5),
    ],
)
def test_read_without_a_word(name, reading, used, mean):
    gains = dp.read_trace(LOGS / name, **reading)
    assert (gains.used, gains.skipped, mean) == (used, 0, mean_db(gains))


@pytest.mark.parametrize(
    ("name", "reading", "said", "mean", "gaps"),
    [
        ("pathloss.csv", {}, "its inverse: -91.17 dB", -547 / 6, []),
        ("uneven_time.csv", {}, "1 hole", 83 / 7, [4]),
        ("zero_before_attach.csv", {"unit": "db", "missing": []}, "", 54 / 7, []),
        ("linear_as_db.txt", {"column": "sinr", "unit": "db", "as_is": True}, "", 26, []),
        ("two_users.txt", {"where": {"rnti": [1, 2]}, "one_channel": True}, "", 14.5, []),
        ("two_users.txt", {"where": {}}, "", 14.5, []),
    ],
)
def test_read_with_a_note_or_on_request(name, reading, said, mean, gaps, caplog):
    gains = dp.read_trace(LOGS / name, **reading)
    assert (mean, gains.gaps.tolist()) == (mean_db(gains), gaps) and said in caplog.text


@pytest.mark.parametrize(
    ("name", "reading", "message"),
    [
        ("two_users.txt", {}, r"'RNTI' holds 2 values \(1, 2\)"),
        ("two_users.txt", {"where": {"RNTI": 3}}, "where: no row has 'RNTI' = 3; its values are 1, 2"),
        ("two_users.txt", {"where": {"UE": 1}}, "where: 'UE' is not in the file"),
        ("two_users.txt", {"where": "RNTI=1"}, "where: must be a dict"),
        ("linear_as_db.txt", {"column": "rsrp", "unit": "dbm"}, "look linear"),
        ("linear_as_db.txt", {"column": "sinr", "unit": "db"}, "look linear.*--unit linear"),
        ("zero_before_attach.csv", {"unit": "db"}, "3 readings at the start are exactly 0.*--missing 0"),
        ("two_users.txt", {"where": {"rnti": [1, 2]}}, "4 of 8 readings repeat the time.*Give: --as-is"),
        ("cqi.csv", {"column": "dl_cqi", "unit": "db"}, "an index such as CQI"),
        ("complex.csv", {"unit": "db"}, "unit: complex"),
    ],
)
def test_refused(name, reading, message):
    with pytest.raises(dp.InputError, match=message):
        dp.read_trace(LOGS / name, **reading)


def test_complex_values_give_their_squares(log):
    assert dp.read_trace(LOGS / "complex.csv") == pytest.approx([1, 0.25, 1.69, 4, 1])
    assert dp.read_trace(log("h", [["(3+4j)"], [2], ["1 - 1i"]])) == pytest.approx([25, 4, 2])
    assert dp.fit_channel(np.array([3 + 4j, 2j])).gains == (4, 25)


def test_users_are_noticed_without_times_or_a_telling_name(log):
    rng = np.random.default_rng(0)
    turns, mixed, noise = np.arange(90) % 3, rng.integers(3, size=90), rng.normal(size=90)
    for name, user, spread in (("ue_id", mixed, 0), ("radioId", mixed, 9), ("k", turns, 9)):
        with pytest.raises(dp.InputError, match=f"'{name}' holds 3 values"):
            dp.read_trace(log(f"{name},snr_db", zip(user, spread * user + noise, strict=True)))
    with pytest.raises(dp.InputError, match=r"one after another.*--where RNTI=0"):
        dp.read_trace(log("RNTI,snr_db", zip(np.sort(turns), noise, strict=True)))
    with pytest.raises(dp.InputError, match="'RNTI' holds 3"):
        dp.read_trace(log("time,RNTI,snr_db", ((k % 30, k // 30, 5) for k in range(90))))
    innocent = zip(turns, np.sort(turns), noise.round(), noise, strict=True)
    assert dp.read_trace(log("subframe,cellId,mcs,snr_db", innocent)).used == 90


def test_a_spreadsheet_error_is_a_skipped_row_and_no_comment(log):
    gains = dp.read_trace(log("snr_db,x", [[1, 1], ["#DIV/0!", 2], ["#Note: a stop"], [2, 3]]))
    assert (gains.used, gains.skipped) == (2, 1)


def test_waits_between_packets(log):
    assert dp.fit_arrivals(LOGS / "gaps.csv", 0.001) == pytest.approx([0.97, 0.03])
    unnamed = log("x", [[3], [1], [4], [2]])
    with pytest.raises(dp.InputError, match=r"waits: .*--waits"):
        dp.fit_arrivals(unnamed, 1)
    assert dp.fit_arrivals(unnamed, 1, waits=True) == pytest.approx([0.6, 0.4])
    assert dp.fit_arrivals(unnamed, 1, waits=False) == [0, 1]
    with pytest.raises(dp.InputError, match=r"waits: .*waits=True.*waits=False"):
        dp.fit_arrivals([3, 1, 4, 2], 1)
    assert dp.fit_arrivals([3, 1, 4, 2], 1, waits=False) == [0, 1]
    assert dp.fit_arrivals([0.001] * 5_000, 0.001, waits=True) == [0, 1]


@pytest.mark.parametrize(
    "times",
    [
        ["2021.03.05_10.00.59", "2021.03.05_10.01.00", "2021.03.05_10.01.02"],
        ["2021-03-14 01:59:59 EST", "2021-03-14 03:00:00 EDT", "2021-03-14 03:00:02 EDT"],
        ["Fri Dec 17 23:59:59 UTC 2021", "Sat Dec 18 00:00:00 UTC 2021", "Sat Dec 18 00:00:02 UTC 2021"],
        ["23:59:59", "00:00:00", "00:00:02"],
        ["11:59:59 AM", "12:00:00 PM", "12:00:02 PM"],
    ],
)
def test_times_as_loggers_write_them(times, log):
    assert dp.fit_arrivals(log("time,bytes", ([time, 9] for time in times)), 1) == [0.25, 0.75]
    assert dp.fit_arrivals(LOGS / "dotted_time.csv", 1) == [0, 1]


def test_dates_that_could_mean_two_things(log):
    with pytest.raises(dp.InputError, match="write the year first"):
        dp.fit_arrivals(log("time,bytes", [["05/03/2021 10:00:00", 7], ["05/03/2021 10:00:02", 9]]), 1)
    with pytest.raises(dp.InputError, match="count days"):
        dp.fit_arrivals(log("time", [[44260.41667], [44260.41669]]), 1)


def test_correlated_arrivals_get_a_warning():
    with pytest.warns(UserWarning, match=r"10 slot\(s\) apart are strongly correlated"):
        dp.fit_arrivals(np.repeat(np.arange(200) * 10, 3), 1)
    assert len(dp.fit_arrivals(np.sort(np.random.default_rng(0).uniform(0, 3_000, 2_000)), 1)) > 3


@pytest.mark.slow
def test_where_is_stored_and_users_make_a_cell(cli):
    warnings.simplefilter("ignore")  # four rows make a poor fit
    assert cli("fit", LOGS / "two_users.txt", "--where", "RNTI=2", "--json")["mean_db"] == pytest.approx(25.5)
    link = dp.Link.load("link.toml")
    assert link.recording.where == {"RNTI": "2"}
    assert (
        cli("evaluate", "optimal", "--link", "link.toml", "--trace", LOGS / "two_users.txt", "--json")[
            "recording"
        ]["steps"]
        == 4
    )
    cli("fit", LOGS / "two_users.txt", "--users", "rnti", "--out", "cell.toml")
    levels = [10 * np.log10(user.channel.gains) for user in dp.Cell.load("cell.toml").users]
    assert np.array(levels) == pytest.approx(np.array([[3, 4], [25, 26]]))
    with pytest.raises(dp.InputError, match="version: must be a number without quotes"):
        dp.Link.from_dict({"version": "1"})
