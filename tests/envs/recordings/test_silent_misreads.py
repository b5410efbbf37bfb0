"""Logs in another order, with users hidden among the chosen rows, with odd codes, or of free text."""

import numpy as np
import pytest

import delaypower as dp
from delaypower.envs.recordings import log_reader
from delaypower.envs.recordings.gain_traces import gains_for, read_channels
from delaypower.envs.recordings.packet_logs import PacketLog

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LEVELS = [3, 9, 4, 12, 7, 5]


@pytest.fixture
def log(tmp_path):
    def write(header, rows, separator=","):
        lines = [header] * bool(header) + [separator.join(map(str, row)) for row in rows]
        (tmp_path / "log.csv").write_text("\n".join([*lines, ""]))
        return tmp_path / "log.csv"

    return write


def decibels(gains):
    return np.round(10 * np.log10(gains), 6).tolist()


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("time", [f"2025-06-02 08:15:0{k}" for k in range(6)]),
        ("created_at", [f"2025-06-02T08:15:0{k}Z" for k in range(6)]),
        ("rx_time", range(6)),
        ("clock", ["23:59:57", "23:59:58", "23:59:59", "00:00:00", "00:00:01", "00:00:02"]),
    ],
)
def test_a_log_that_lists_the_newest_first_is_read_from_its_end(log, name, times):
    rows = list(zip(times, [3, "-", 4, 12, 7, 5], strict=True))
    forwards = dp.read_trace(log(f"{name},snr_db", rows))
    backwards = dp.read_trace(log(f"{name},snr_db", rows[::-1]))
    for gains in (forwards, backwards):
        assert (decibels(gains), gains.rows.tolist()) == ([3, 4, 12, 7, 5], [0, 2, 3, 4, 5])
        assert gains.gaps.tolist() == [1]


@pytest.mark.parametrize(("name", "start"), [("ts_ms", 0), ("rx_time", 1_750_000_000)])
def test_each_user_is_put_in_order_although_times_repeat(log, name, start):
    rows = [(start + k, ue, 10 * ue + LEVELS[k]) for k in range(6) for ue in (0, 1)][::-1]
    users = read_channels(log(f"{name},ue,snr_db", rows), "ue")
    assert decibels(users["0"]) == LEVELS == decibels(users["1"] / 10)


ORDERS = {
    "shuffled": np.random.default_rng(0).permutation(600),
    "rotated": np.roll(np.arange(600), 250),
    "one late row": np.r_[:300, 301:400, 300, 400:600],
    "newest first but for one": np.r_[:300, 301:400, 300, 400:600][::-1],
}
CLOCKS = {
    "time": lambda k: k / 1_000,
    "t": lambda k: k,
    "rx_time": lambda k: 1_750_000_000 + k * k,
    "at": lambda k: f"2025-06-02 08:{k // 60:02}:{k % 60:02}",
    "clock": lambda k: f"{(23 + (55 + k // 60) // 60) % 24:02}:{(55 + k // 60) % 60:02}:{k % 60:02}",
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("name", CLOCKS)
def test_rows_are_sorted_by_their_times(log, name, order):
    levels = np.random.default_rng(1).integers(1, 20, 600).tolist()
    gains = dp.read_trace(log(f"{name},snr_db", ((CLOCKS[name](k), levels[k]) for k in ORDERS[order])))
    assert decibels(gains) == levels and not gains.gaps.size


@pytest.mark.parametrize(
    ("times", "gaps"),
    [
        ([f"02/06/2025 08:15:0{5 - k}" for k in range(6)], []),
        ([40, 11, 52, 10, 33, 12], []),  # durations
        ([2, 0, 1, 0, 3, 4, 6, 5, 8, 7], None),  # either 0 may be the first
        ([3, 1, "-", 0, 4, 2], None),
        ([*range(50), *range(8)], [50]),  # two runs
        ([*range(50), *np.arange(0.5, 50)], [50]),
    ],
)
def test_an_order_that_the_times_do_not_settle_is_asked_about(log, times, gaps):
    levels = (LEVELS * 20)[: len(times)]
    path = log("time,snr_db", zip(times, levels, strict=True))
    with pytest.raises(dp.InputError, match=r"'time' do not rise.*sort it oldest first.*--as-is"):
        dp.read_trace(path)
    gains = dp.read_trace(path, as_is=True)
    assert decibels(gains) == levels and gaps in (None, gains.gaps.tolist())


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("airtime", [9, 9, 5, 5, 5, 3]),
        ("response_time", [4, 1, 5, 0, 3, 2]),
        ("time_left", [5, 4, 3, 2, 1, 0]),
        ("time", [f"02/06/2025 08:15:0{k}" for k in range(6)]),
    ],
)
def test_what_shows_no_disorder_turns_nothing_round(log, name, values):
    assert decibels(dp.read_trace(log(f"{name},snr_db", zip(values, LEVELS, strict=True)))) == LEVELS


def test_row_numbers_are_not_taken_for_packet_times_that_fall(log):
    path = log("no,at", enumerate([7, 3, 2, 0]))
    with pytest.raises(dp.InputError, match=r"--time-column no \| --time-column at"):
        dp.fit_arrivals(path, 1)
    with pytest.raises(dp.InputError, match="--no-waits"):
        dp.fit_arrivals(path, 1, column="at")
    assert dp.fit_arrivals(path, 1, column="at", waits=False) == [0.5, 0.5]
    assert dp.fit_arrivals(log("", [(0, 900), (2, 900), (3, 900), (7, 40)], " "), 1) == [0.5, 0.5]


def relayed(others_first):
    """Source 1 is heard over two paths in turn. The rows of source 3 hide that in the whole log."""
    rows = [(3, 1, -91)] * others_first
    for k in range(12):
        rows += [(1, 1 + k % 2, (-50, -90)[k % 2] - k % 3)] + [(3, 2, -92)] * (k % 5 == 0)
    return rows


@pytest.mark.parametrize("others_first", [0, 300])
def test_chosen_rows_are_questioned_as_if_they_were_the_whole_log(log, others_first, monkeypatch):
    monkeypatch.setattr(log_reader, "BLOCK_ROWS", 21)
    rows, errors = relayed(others_first), set()
    for kept in (rows, [row for row in rows if row[0] == 1]):
        with pytest.raises(dp.InputError, match="'path' holds 2 values") as error:
            dp.read_trace(log("src,path,rssi_dbm", kept), where={"src": 1})
        errors.add(str(error.value))
    assert len(errors) == 1
    path = log("src,path,rssi_dbm", [*rows[:-4], ("Mean", 1, -70), *rows[-4:]])
    with pytest.raises(dp.InputError, match="'path' holds 2 values"):
        read_channels(path, "src")
    assert decibels(dp.read_trace(path, where={"src": 1, "path": 1})) == [-50, -52, -51] * 2
    assert dp.read_trace(path, where={"src": 1}, one_channel=True).used == 12


def test_transmitters_under_from_need_not_take_turns(log):
    rows = [(sender, -40 * sender - k % 3) for k, sender in enumerate([1, 2, 2, 1, 2, 1, 1, 1, 2, 1, 2, 2])]
    with pytest.raises(dp.InputError, match="'from' holds 2 values"):
        dp.read_trace(log("from,rssi_dbm", rows))


@pytest.mark.parametrize(
    ("unit", "codes", "cure"),
    [
        ("db", [99.9, 99.9], " 99.9"),
        ("db", [99.9], " 99.9"),
        ("db", [99.9] * 20, " 99.9"),
        ("db", [-99.9, 99.9], "=-99.9,99.9"),
        ("db", [-64, -64], "=-64"),
        ("db", [-99.9], "=-99.9"),
        ("db", [-100], "=-100"),
        ("linear", [6553.5, 6553.5], " 6553.5"),
    ],
)
def test_a_code_that_no_list_knows_is_named_with_its_cure(log, unit, codes, cure):
    path = log("snr", zip([*LEVELS[:3], *codes, *LEVELS[3:]]))
    with pytest.raises(dp.InputError, match=rf"no reading. Give one of: --missing{cure} \("):
        dp.read_trace(path, unit=unit)
    assert dp.read_trace(path, unit=unit, missing=[]).skipped == 0
    assert dp.read_trace(path, unit=unit, missing=cure[1:].split(",")).used == len(LEVELS)


def test_the_cure_keeps_the_codes_already_given_and_every_digit():
    levels = np.float32([*LEVELS, 255, 99.9, 99.9])
    with pytest.raises(dp.InputError, match=r"--missing 255,99\.9000015258789 "):
        dp.read_trace(levels, unit="db", missing=255)
    assert decibels(dp.read_trace(levels, unit="db", missing=[255, 99.9000015258789])) == LEVELS
    with pytest.raises(dp.InputError, match=r"missing 999.9 "):
        dp.read_trace([*LEVELS, 999.9], unit="db")


@pytest.mark.parametrize(
    "levels", [[*LEVELS, -35], [-20, 5, 5, -20, 8], [*LEVELS, -16, -16], [*range(12), *[-30, -31, -32] * 2]]
)
def test_deep_fades_and_few_states_are_no_codes(levels):
    assert decibels(dp.read_trace(levels, unit="db")) == levels


def status_lines(*phones):
    for k, level in enumerate(LEVELS):
        for place, phone in enumerate(phones):
            yield ["UE", phone, "average", "RSRP", -70 - 30 * place - level, "over", 16]
            yield ["UE", phone, "CQI", 13] if (k + place) % 3 else ["UE", phone, "idle"]


def test_columns_without_names_are_shown_by_their_first_values(log):
    path = log("", [[*row, "-", "-", "-", "-"][:7] for row in status_lines("a1")], " ")
    with pytest.raises(
        dp.InputError, match=r"'RSRP' is not in.* 0 \(UE\), .* 4 \(-73 after RSRP\), 5 \(over"
    ):
        dp.read_trace(path, column="RSRP", unit="dbm")
    with pytest.raises(dp.InputError, match=r"--column 4 \(-73 after RSRP\) \| --column 6 \(16 after over\)"):
        dp.read_trace(path, unit="dbm")
    assert decibels(dp.read_trace(path, column=4, unit="dbm")) == [-70 - level for level in LEVELS]


def test_free_text_that_cannot_be_read_says_what_to_change(log):
    longer = [["UE", "a1", "rounds", 1, "errors", 2, "of", 3]] * 9
    for rows in (
        [*longer, ["UE", "a1", "RSRP", -80, -81]],
        [[k, "UE", "a1", "x", "RSRP=-80"] for k in range(4)],
    ):
        with pytest.raises(dp.InputError, match="keep only the lines"):
            dp.read_trace(log("", rows, " "), column=4, unit="dbm")
    with pytest.raises(dp.InputError, match=r"4 \(RSRP=-80\)"):
        dp.read_trace(log("", rows, " "), column="RSRP")
    with pytest.raises(dp.InputError, match=r"4 'now' \(-73 after RSRP\)"):
        dp.read_trace(log("The cell is up now on air", list(status_lines("a1"))[::2], " "), column="RSRP")


def test_free_text_that_mixes_users_or_quantities_is_questioned(log):
    with pytest.raises(dp.InputError, match=r"--where 1=a1 \| --where 1=b2"):
        dp.read_trace(log("", status_lines("a1", "b2"), " "), column=4, unit="dbm")
    kinds = ["RSRP", "PH", "PH", "RSRP", "PH", "RSRP", "RSRP", "RSRP", "PH", "RSRP"]
    path = log("", [("UE", kind, (-80 if kind == "RSRP" else 30) - k) for k, kind in enumerate(kinds)], " ")
    with pytest.raises(dp.InputError, match=r"--where 1=RSRP \| --where 1=PH"):
        dp.read_trace(path, unit="dbm")
    assert decibels(dp.read_trace(path, unit="dbm", where={1: "RSRP"})) == [-80, -83, -85, -86, -87, -89]


def test_each_users_packet_counts_come_from_its_own_rows(log):
    path = log("time,ue,packets", [(0, "a", 1), (0, "b", 4), ("-", "a", 9), (1, "b", 3), (3, "a", 2)])
    with pytest.raises(dp.InputError, match="1 rows have no timestamp"):
        PacketLog(path, packets="packets", users="ue")
    packets = PacketLog(path, packets="packets", users="ue", as_is=True)
    found = {user: (packets.of(user).values.tolist(), packets.of(user).counts.tolist()) for user in "ab"}
    assert found == {"a": ([0, 3], [1, 2]), "b": ([0, 1], [4, 3])}
    assert dp.fit_arrivals(path, 1, packets="packets", where={"ue": "b"}) == [0, 0, 0, 0.5, 0.5]


def test_untimed_packets_at_the_ends_only_shorten_the_log(log, caplog):
    assert dp.fit_arrivals(log("time,bytes", [("-", 9), (1, 9), (2, 9), (4, 9), ("", 9)]), 1) == [0.25, 0.75]
    assert "Skipped 2 rows" in caplog.text


def test_a_packet_without_a_time_does_not_hide_midnight(log):
    path = log("time,bytes", [("23:59:59", 9), ("-", 9), ("00:00:00", 9), ("00:00:02", 9)])
    assert dp.fit_arrivals(path, 1, as_is=True) == [0.25, 0.75]


@pytest.mark.parametrize(
    "name", ["packetSize", "PACKETSIZE", "pktsize", "pktSeq", "packets_bytes", "pktStatus"]
)
def test_a_size_is_no_count_of_packets(log, name):
    assert dp.fit_arrivals(log(f"time,{name}", [(0, 60), (1, 60), (3, 80)]), 1) == [0.25, 0.75]


@pytest.mark.parametrize("name", ["numPackets", "rxPkts", "packetsSent", "packetCount", "n_pkt"])
def test_a_count_of_packets_is_asked_about(log, name):
    with pytest.raises(dp.InputError, match=f"--packets-column {name}"):
        dp.fit_arrivals(log(f"time,{name}", [(0, 6), (1, 6), (3, 8)]), 1)


@pytest.mark.parametrize(
    "name", ["sinrLinear", "SINRLinear", "linSinr", "sinrlin", "gainLinAvg", "SNR_LINEAR"]
)
def test_linear_in_a_name_is_believed(log, name):
    path = log(name, zip(LEVELS))
    assert dp.read_trace(path).tolist() == LEVELS
    with pytest.raises(dp.InputError, match=r"is linear, not db.*--unit linear"):
        dp.read_trace(path, unit="db")


@pytest.mark.parametrize("name", ["sinrDb", "SINRdB", "snrdb", "rssidBm", "sinrDbAvg", "downlinkSnrDb"])
def test_decibels_in_a_name_are_believed(log, name):
    assert decibels(dp.read_trace(log(name, zip(LEVELS)))) == LEVELS


@pytest.mark.parametrize("name", ["sinrLink", "UPLINK_SNR", "snrFeedback", "linear_mean_db"])
def test_a_name_that_states_no_one_unit_is_asked_about(log, name):
    with pytest.raises(dp.InputError, match="does not state"):
        dp.read_trace(log(name, zip(LEVELS)))


def test_the_floor_of_rsrp_is_a_reading_and_what_lies_beyond_is_not():
    levels = [-90, -140, -95, -140, -88, -93, -91]
    assert decibels(dp.read_trace({"RSRP (dBm)": levels})) == levels
    with pytest.raises(dp.InputError, match="--missing=-164,-24 "):
        dp.read_trace({"RSRP (dBm)": [-90, -164, -95, -24, -88]})


def test_all_doubts_are_listed_at_once(log):
    with pytest.raises(dp.InputError, match=r"'<-20'.* Also, .*hold -99.9.* Also, .*index"):
        dp.read_trace(log("dlCqi", zip([*LEVELS, "<-20", -99.9])), unit="db")


def test_readings_without_a_user_are_not_left_out_unasked(log):
    with pytest.raises(dp.InputError, match="2 readings name no user"):
        read_channels(log("ue,snr_db", [("a", 3), ("", 4), ("b", 5), ("", 6)]), "ue")


def test_only_a_last_line_that_is_not_json_is_skipped_unasked(tmp_path):
    lines = [f'{{"snr_db": {level}}}' for level in LEVELS]
    (path := tmp_path / "log.jsonl").write_text("\n".join([*lines, '{"snr']))
    assert decibels(dp.read_trace(path)) == LEVELS
    path.write_text("\n".join([*lines, '{"snr', *lines]))
    with pytest.raises(dp.InputError, match="not JSON"):
        dp.read_trace(path)
    assert dp.read_trace(path, as_is=True).gaps.tolist() == [6]


def test_a_replay_on_another_scale_is_refused(log):
    path = log("rsrp_dbm", [[-90], [-80], [-85]])
    with pytest.raises(dp.InputError, match=r"100% of the log's gains lie far outside.*--as-is"):
        gains_for(dp.Link(), path)
    assert decibels(gains_for(dp.Link(), path, as_is=True)) == [-90, -80, -85]


def test_a_replay_is_scaled_as_the_fit_was(log):
    link = dp.Link(recording={"column": "gain", "unit": "linear", "scale": 0.5})
    assert gains_for(link, log("gain", [[2], [8], [4]])).tolist() == [1, 4, 2]
