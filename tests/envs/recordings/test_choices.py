"""Logs that can be read in two ways: each is asked about, and every option that an error gives works."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import delaypower as dp
from helpers import SAMPLES


@pytest.fixture
def fit(cli, no_pictures):
    shutil.copytree(SAMPLES / "logs", ".", dirs_exist_ok=True)

    def run(line, status=0):
        printed = cli("fit", *shlex.split(line), "--force", "--json", status=status)
        if status:
            return printed
        dp.solve("link.toml", lam=1e6 if printed.get("unit") == "dbm" else 0.05)
        return printed

    return run


def recommended(error):
    offers = re.search(r"Give(?: one of)?: (.*)", error)[1].split(" | ")
    return [re.sub(r" \([^()']*\)$", "", offer) for offer in offers]


@pytest.mark.parametrize(
    ("line", "named", "offers"),
    [
        ("workspace.mat --unit db", "h_abs2 (14 values) | --column SNR_dB (5 values)", 2),
        ("columns.csv", "--column 'SNR_1 (dB)'", 2),
        ("cqi.csv --column dl_cqi --as-is", "--unit db", 3),
        ("chan.csv", "--users rnti", 4),
        ("node.txt --where NetworkTech=4G", "Node=5", 4),
        ("wide.mat --unit linear --column 0", "--transpose (14 slots)", 2),
        ("one.csv --arrivals arr_users.txt --slot 1 --max-rate 4", "--where rnti=1", 3),
        (
            "one.csv --arrivals frames.txt --slot 0.04 --buffer 20 --drop-penalty 9",
            "--packets-column packets",
            2,
        ),
        ("one.csv --arrivals rising.txt --slot 0.001 --max-rate 8", "--waits", 2),
        ("one.csv --arrivals frames.txt --slot 0.04 --packets-column packets", "--max-rate 9", 2),
        ("commas.txt --unit db --column 0", "--separator ';'", 2),
        ("coded.csv", "--missing=-200", 2),
        ("zero_before_attach.csv --unit db", "--missing 0", 2),
        ("coarse.csv", '--where ""', 2),
        ("sweep.csv --unit db", "fit_bler", 1),
        ("one.csv --arrivals days.csv --slot 1e-5", "--arrivals-as-is", 1),
        ("one.csv --arrivals two_times.csv --slot 1", "--time-column tx_time", 2),
        ("one.csv --arrivals commas.txt --time-column 0 --slot 1", "--arrivals-separator ,", 2),
        ("several.jsonl --column rxInfo.snr --unit db", "--users rxInfo.gatewayId", 4),
        ("exported.csv --unit db", "--column 1", 2),
        ("cells.mat --unit linear", "--column h_1 (7 values)", 2),
    ],
)
def test_every_option_that_an_error_gives_works(fit, line, named, offers):
    Path("commas.txt").write_text("".join(f"{k},{k % 7 + 1}\n" for k in range(1, 9)))
    Path("coded.csv").write_text("snr_db\n" + "3\n5\n-200\n4\n" * 3)
    Path("two_times.csv").write_text("tx_time,rx_time\n" + "".join(f"{k},{2 * k}\n" for k in range(9)))
    Path("coarse.csv").write_text("time,snr_db\n" + "".join(f"{k // 3},{k * k % 11}\n" for k in range(9)))
    Path("days.csv").write_text("time\n44260.41667\n44260.41669\n")
    entries = [
        [{"gatewayId": "a", "snr": k % 3}, {"gatewayId": "B", "snr": k % 4}][:: (-1) ** k] for k in range(8)
    ]
    Path("several.jsonl").write_text("".join(json.dumps({"rxInfo": each}) + "\n" for each in entries))
    Path("exported.csv").write_text(
        '"sinrDl:vector Net.ue[0].phy (#0)",\n0,12.5\n0.001,11\n0.002,9.5\n0.003,4\n'
    )
    savemat("cells.mat", {"h": np.array([np.arange(1.0, 6), np.arange(1.0, 8)], dtype=object)})
    error = fit(line, status=2)
    assert named in error and len(recommended(error)) == offers
    links = set()
    for offer in recommended(error):
        fit(f"{line} {offer}")
        links.add(Path("link.toml").read_text())
    assert len(links) == offers


@pytest.mark.parametrize(
    ("line", "key", "value"),
    [
        ("chan.csv --where rnti=1 --arrivals arr_users.txt --slot 1 --max-rate 3", "mean_arrival", 0.6),
        (
            "one.csv --arrivals frames.txt --slot 0.04 --packets-column packets --drop-penalty 9",
            "mean_arrival",
            3.5,
        ),
        ("one.csv --arrivals rising.txt --slot 0.001 --waits", "mean_arrival", 1 / 34),
        ("gateways.jsonl --column rxInfo.snr --unit db", "mean_db", 6),
        ("gateways.jsonl --column fCnt --unit db", "used", 8),
        ('node.txt --where NetworkTech=4G --where ""', "used", 10),
        ("wide.mat --transpose --column 1 --unit linear", "used", 14),
        ("header.csv --column RSRP", "used", 6),
    ],
)
def test_the_right_values(fit, line, key, value):
    assert fit(line)[key] == pytest.approx(value)


def test_the_options_are_kept_for_a_replay(fit, cli):
    for log, options in (
        ("node.txt", '--where NetworkTech=4G --where ""'),
        ("wide.mat", "--transpose --column 1 --unit linear"),
    ):
        used = fit(f"{log} {options} --normalize")["used"]
        assert cli("solve", "--link", "link.toml", "--trace", log, "--json")["recording"]["steps"] == used


def test_a_replay_is_questioned_anew(fit, cli):
    fit("sweep.csv --unit db --as-is")
    for command in (["solve"], ["evaluate", "optimal"]):
        line = [*command, "--link", "link.toml", "--trace", "sweep.csv"]
        assert "--as-is" in cli(*line, status=2)
        assert "On the recording" in cli(*line, "--as-is")


def test_a_column_outside_a_records_list_is_read_once(tmp_path):
    records = [{"snr": k, "rxInfo": [{"rssi": -90}] * (k % 3)} for k in range(1, 7)]
    for name, text in (("log.json", json.dumps(records)), ("log.jsonl", "\n".join(map(json.dumps, records)))):
        (path := tmp_path / name).write_text(text)
        assert dp.read_trace(path, column="snr", unit="linear").tolist() == [1, 2, 3, 4, 5, 6]


def test_rows_of_another_metric_cut_no_move(fit):
    fit("sparse.csv --bands 2")
    assert np.diag(dp.Link.load("link.toml").channel.transitions) == pytest.approx([5 / 6] * 2)
    lines = Path("sparse.csv").read_text().splitlines()
    Path("untimed.csv").write_text("\n".join(line.partition(",")[2] for line in lines))
    assert "no move between bands" in fit("untimed.csv --bands 2", status=2)
    assert fit("untimed.csv --bands 1")["used"] == 12
    with pytest.raises(dp.InputError, match="gains: all are 2"):
        dp.fit_channel([2.0] * 20)


@pytest.mark.slow
def test_each_user_gets_its_own_packets_and_keeps_its_name(fit, cli):
    found = fit("chan.csv --users rnti --arrivals arr_users.txt --slot 1")
    assert [user["mean_arrival"] for user in found["users"]] == pytest.approx([0.6, 1.8])
    assert all(user.overflow == "drop" and user.drop_penalty > 3 for user in dp.Cell.load("link.toml").users)
    assert fit("columns.csv --column SNR_1 --column SNR_2")["names"] == ["SNR_1 (dB)", "SNR_2 (dB)"]
    fit("names.csv --users rnti --normalize")
    cell = dp.Cell.load("link.toml")
    assert (
        cell.names == ("RNTI 1", "RNTI 0")
        and cell.users[0].channel.gains[0] > cell.users[1].channel.gains[-1]
    )
    assert re.findall(r"RNTI \d", cli("solve", "--link", "link.toml")) == ["RNTI 1", "RNTI 0"]
    unnamed = dp.Cell(users=cell.users)  # as release 0.2 stored it
    assert dp.plot(dp.solve(unnamed)).axes[0].get_xlabel() == "gain of RNTI 1"


def test_a_sheet_is_chosen_or_asked_for(fit):
    openpyxl = pytest.importorskip("openpyxl")
    drive = fit("sheets.xlsx --sheet drive")
    book = openpyxl.load_workbook("sheets.xlsx")
    book.copy_worksheet(book["Drive"]).title = "Way back"
    book.save("both.xlsx")
    offers = recommended(fit("both.xlsx", status=2))
    assert offers[-2:] == ["--sheet Drive", "--sheet 'Way back'"]
    assert fit(f"both.xlsx {offers[-1]}")["mean_db"] == drive["mean_db"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("omnet.vec --column 0 --unit db", "OMNeT++ result file"),
        ("one.csv --unit db --unit linear", "--unit is given with 2 values"),
        ("one.csv --bands=2 --bands 1", "--bands is given with 2"),
        ("one.csv --arrivals rising.txt --slot 1 --waits --no-waits", "--waits is given with 2"),
        ("one.csv --time-column t", "needs --arrivals"),
        ("one.csv --sheet Drive", "sheet: it applies only to an .xlsx"),
        ("one.csv --transpose", "transpose: it applies only to a matrix"),
        ("gateways.jsonl --separator ,", "separator: it applies only to delimited text"),
        ("one.csv --where ue=1 --arrivals arr_users.txt --slot 1 --where rnti=1", "'ue' is not in the file"),
        ("columns.csv --column 1 --column SNR_1", "the same column"),
    ],
)
def test_what_cannot_be_honoured_is_refused(fit, line, message):
    assert message in fit(line, status=2)
