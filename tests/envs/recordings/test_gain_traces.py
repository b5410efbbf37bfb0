import numpy as np
import pytest

import delaypower as dp
from delaypower.common import limits
from helpers import ROOT

CLEAN = "time,snr (dB),speed\n0,12.5,3\n1,-3,4\n2,7.25,5\n"
SHARED = ROOT.parent / "shared" / "traces"
needs_public_logs = pytest.mark.skipif(not SHARED.is_dir(), reason="the public logs are not here")


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **keywords):
        (tmp_path / "log.csv").write_bytes(text.encode(encoding))
        return dp.read_trace(tmp_path / "log.csv", **keywords)

    return read


def decibels(gains):
    return np.round(10 * np.log10(gains), 9).tolist()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252", "mac-roman"])
def test_encodings(read, encoding):
    assert decibels(read("# Größe\n" + CLEAN, encoding)) == [12.5, -3, 7.25]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace("12.5", '"12,5"').replace("7.25", '"7,25"'),
        CLEAN.replace("-3", "\u22123"),
        CLEAN.replace("-3", "(3)"),
        CLEAN.replace("-3", "3-"),
        CLEAN.replace("12.5", "\uff11\uff12\uff0e\uff15"),
        CLEAN.upper(),
        CLEAN.rstrip(),
        CLEAN + "Mean,5.58,4\n",
        "# " + CLEAN,
        "% drive 7\n% " + CLEAN.replace(",", " "),
        "sep=,\n" + CLEAN,
        "Drive test, 2026\nRun,7,\n,,\n" + CLEAN,
        "# Drive test, north, day\n" + CLEAN.replace("\n1,", "\n# a stop\n1,"),
        "time,snr,speed\ns,dB,km/h\n0,12.5,3\n1,-3,4\n2,7.25,5\n".replace("km/h", "m"),
        "snr\n12.5 dB\n-3 dB\n7.25 dB\n",
        "SNR (dB)\n12,5\n-3\n7,25\n",
        "time snr(db)\n0 12.5 8 9\n1 -3 8 9\n2 7.25 8 9\n",
        "time speed snr_db\n" + "".join(f"2026-01-01 10:00:00 4 {value}\n" for value in (12.5, -3, 7.25)),
        'note,snr_db\n"a, b",12.5\n"two\nlines",-3\n5" dish,7.25\n',
        '"speed" "snr_db"\n"1" 3 12.5\n"2" 4 -3\n"3" 5 7.25\n',
    ],
)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, text):
    assert decibels(read(text)) == [12.5, -3, 7.25]


@pytest.mark.parametrize("column", [" SNR (db) ", "snr", 1, "1", np.int64(1)])
def test_columns_match_by_name_or_position(read, column):
    assert decibels(read(CLEAN, column=column)) == [12.5, -3, 7.25]


def test_a_file_without_a_header_keeps_its_first_row(read):
    assert read("0E-9 2\n1 4\n", column=1, unit="linear").tolist() == [2, 4]


def test_skipped_rows_are_counted_and_marked_as_gaps(read):
    cells = ["-"] * 300 + ["1", "2", "", "nan", "3", "255", "4"]
    gains = read("t;snr_db\n" + "".join(f"7;{cell}\n" for cell in cells), missing=[254, 255])
    assert (decibels(gains), gains.used, gains.skipped) == ([1, 2, 3, 4], 4, 303)
    assert (gains / gains.mean()).gaps.tolist() == [2, 3] and type(gains.mean()) is np.float64


@pytest.mark.parametrize(
    ("text", "gaps"),
    [("snr_db\n1\n2\n\n3\n", [2]), ("snr_db\r\r\n1\r\r\n2\r\r\n3", []), ("t,snr_db\n1,1\n,\n2,2\n\n3,3", [])],
)
def test_an_empty_line_is_a_gap_only_where_it_can_be_a_reading(read, text, gaps):
    assert read(text).gaps.tolist() == gaps


def test_short_rows_are_never_read_from_the_wrong_place(read):
    assert decibels(read("a snr_db c\n1 2 3\n1 3\n1 4 3\n1 5 3\n")) == [2, 4, 5]
    assert decibels(read("a,snr_db,c\n1,12,3\n1,14,3\n1,1")) == [12, 14]


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        ("rsrp,rssi\n-90,-60\n", {}, "column: there are several.*--column rsrp . --column rssi"),
        (CLEAN, {"column": "rsrp"}, "column: 'rsrp' is not in the file.*1 'snr"),
        ("snr,SNR\n1,2\n", {"column": "snr"}, "matches several"),
        ("rssi\n-90\n", {}, "unit: .*--unit db . --unit dbm . --unit linear"),
        (CLEAN, {"unit": "watt"}, "unit: must be one of"),
        ("gain\n-3\n", {"unit": "linear"}, "unit: .*above 0"),
        ("rsrp(dBm)\n-95\n0\n-96\n0\n0\n", {}, "missing: 3 rows hold 0"),
        ("snr(dB)\n12\n255\n254\n", {}, "missing: 2 rows hold 254, 255"),
        ("12,5\n13,5\n", {"unit": "db"}, "separator: '12,5' could be two columns"),
        ("t,snr_db\n0,12,5\n1,13,5\n", {}, "separator: rows have more fields"),
        ("t;snr_db\n0;1,250\n1;1.5\n", {}, "mixes decimal marks"),
        ('t,snr_db\n0,"1\n' + "1,2\n" * 20, {}, "never closed"),
        ("", {}, "is empty"),
        ("a,b\nx,y\n", {}, "no column of numbers"),
        ("t,snr_db\n1,-\n", {"column": "snr_db"}, "holds no readings"),
    ],
)
def test_an_ambiguous_file_gets_a_message(read, text, keywords, message):
    with pytest.raises(dp.InputError, match=message):
        read(text, **keywords)


def test_a_code_is_kept_only_on_request(read):
    assert decibels(read("snr(dB)\n3\n0\n")) == [3, 0]
    assert decibels(read("rsrp(dBm)\n-95\n0\n", missing=[])) == [-95, 0]
    with pytest.raises(dp.InputError, match=r"hold 254.*--missing 255,254 "):
        read("snr(dB)\n12\n255\n254\n", missing=255)
    assert decibels(read("snr(dB)\n12\n255\n254\n", missing=255, as_is=True)) == [12, 254]


def test_the_row_limit(read, monkeypatch):
    monkeypatch.setattr(limits, "TRACE_ROWS", 100)
    assert read("1\n" * 100, unit="db").used == 100
    for rows in (101, 20_000):
        with pytest.raises(dp.InputError, match="limit of 100"):
            read("1\n" * rows, unit="db")


@needs_public_logs
@pytest.mark.parametrize(
    ("name", "keywords", "expected"),
    [
        ("cicv5g_w2s.txt", {"column": "sinr(db)"}, (1_675, 8.653134, 0, 15)),
        ("mtu5g_drive.csv", {"column": "nr_rsrp(dBm)", "missing": 0}, (400, -94.4475, -140, -70)),
        ("lora_ufjf_car_rssi.csv", {"column": "GW RSSI", "unit": "dbm"}, (498, -115.875502, -123, -76)),
        ("uav60ghz.csv", {"column": "post_snr", "unit": "db"}, (1_611, 7.048362, 2, 19.2)),
    ],
)
def test_public_logs(name, keywords, expected):
    levels = decibels(dp.read_trace(SHARED / name, **keywords))
    assert (len(levels), np.mean(levels), min(levels), max(levels)) == pytest.approx(expected, abs=1e-6)


@needs_public_logs
def test_public_packet_times():
    with pytest.warns(UserWarning, match="strongly correlated"):
        arrivals = dp.fit_arrivals(SHARED / "arrivals_xr_packets.txt", 0.001)
    assert len(arrivals) == 20 and np.dot(arrivals, range(20)) == pytest.approx(17_621 / 45_980)


def test_zeros_from_a_power_cut_do_not_join_two_readings(read):
    assert decibels(read("snr_db\n5\n-3\n7\n" + "\0" * 500)) == [5, -3, 7]
    with pytest.raises(dp.InputError, match="not plain numbers"):
        read("snr_db\n" + "5\n-3\n7\n" * 50 + "1\0\0\0\0" + "2\n4\n")
