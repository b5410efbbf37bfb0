import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import delaypower as dp
from delaypower.common import extras
from helpers import LINKS, discrete


def test_solve_prints_thresholds_and_saves_a_policy_that_evaluate_reads(cli):
    assert "2.16101   5.43733" in cli("solve")
    best = cli("solve", "--link", "rayleigh", "--lam", 0.5, "--out", "best.json", "--json")
    assert best["lagrangian"] == pytest.approx(2.0756911383) and best["thresholds"][0][0] == [None] * 4
    score = cli("evaluate", "best.json", "--json")
    assert (score["lam"], score["gap"], score["agreement"]) == pytest.approx((0.5, 0, 1))
    assert "already exists" in cli("solve", "--out", "best.json", status=2)
    assert "does not fit" in cli("evaluate", "best.json", "--link", "paper", status=2)


def test_solve_says_where_it_randomises(cli):
    dp.Link.from_dict(LINKS["three_gains"]).save("link.toml")
    (toss,) = cli("solve", "--link", "link.toml", "--max-delay", 2, "--json")["randomised"]
    assert sum(toss["probs"]) == pytest.approx(1)
    assert f"At queue {toss['queue']}" in cli("solve", "--link", "link.toml", "--max-delay", 2)
    assert cli("solve", "--bins", 16, "--max-delay", 2, "--json")["power"] == pytest.approx(0.192587165)


def test_evaluate_knows_the_classical_schedulers_and_bounds(cli):
    assert "6.03%" in cli("evaluate", "single-threshold")
    assert "50% below the bound" in cli("evaluate", "send-at-once", "--max-delay", 2)


def test_with_drops_a_power_bound_counts_the_penalties(cli):
    assert "penalties is 0% below" in cli("evaluate", "optimal", "--link", "bursty", "--max-power", 0.8)


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")  # of `train`; `plot` draws the same ones
def test_train_numbers_its_folders_and_plot_draws_them(cli):
    first = cli("train", "--algo", "pds", "--steps", 300, "--json")
    table = cli("train", "--algo", "pds", "--steps", 300, "--max-delay", 2)
    assert all(
        word in table for word in ("optimal", "learned", "send-at-once", "pds-paper-2", "from the bound")
    )
    assert cli("evaluate", first["folder"], "--json")["gap"] == first["gap"]
    assert cli("train", "--resume", first["folder"], "--json")["gap"] == first["gap"]
    for order, frames in ((1, 3), (-1, 2)):  # the first run is animated
        cli("plot", *sorted(Path("runs").iterdir())[::order])
        with Image.open("pictures/convergence.gif") as animation:
            assert animation.n_frames == frames


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"channel": discrete([2])}, {"buffer": 3_000}], ids=str)
def test_odd_links_can_be_drawn(cli, keys):
    dp.Link(**keys).save("$odd^$.toml")
    cli("train", "--algo", "pds", "--steps", 100, "--link", "$odd^$.toml", "--out", "run")
    assert "policy.png" in cli("plot", "run")


@pytest.mark.slow
def test_frontier_and_reproduce(cli):
    cli("frontier", "--bins", 2, "--out", "two.svg")
    points = np.loadtxt("two.csv", delimiter=",", skiprows=1)
    assert np.interp(2, points[:, 0], points[:, 1]) == pytest.approx(0.234870243) and Path("two.svg").exists()
    printed = cli("reproduce")
    assert all(figure in printed for figure in ("0.49415", "0.4944", "0.07504", "0.0753", "our inference"))
    assert len({row["curve"] for row in csv.DictReader(Path("figure2.csv").read_text().splitlines())}) == 5


def test_frontier_replaces_its_own_csv_but_not_a_log_of_the_same_name(cli):
    Path("drive.csv").write_text("snr\n3\n")
    assert "drive.csv exists" in cli("frontier", "--out", "drive.png", status=2)
    assert Path("drive.csv").read_text() == "snr\n3\n"
    assert cli("frontier", "--bins", 2) == cli("frontier", "--bins", 2)


def test_a_log_goes_to_a_link_and_back_on_the_same_scale(cli):
    Path("log.csv").write_text("rssi;rsrp\n" + "1;-90\n1;0\n1;-100\n" * 200)
    Path("packets.txt").write_text("0\n1\n2\n")
    reading = ["--column", "rsrp", "--unit", "dbm", "--missing", 0]
    fit = cli("fit", "log.csv", *reading, "--normalize", "--arrivals", "packets.txt", "--slot", 1, "--json")
    assert (fit["used"], fit["skipped"], fit["mean_db"]) == (400, 200, -95) and Path("link.png").exists()
    score = cli("evaluate", "send-at-once", "--link", "link.toml", "--trace", "log.csv", "--json")
    assert score["power"] == pytest.approx(score["recording"]["power"]) == pytest.approx((0.55 + 5.5) / 2)
    assert "not for the recording" in cli("evaluate", "optimal", "--link", "link.toml", "--trace", "log.csv")


def test_a_scenario_can_be_copied(cli):
    assert cli("scenarios", "--json").keys() >= {"paper", "rayleigh", "correlated", "bursty", "wide", "urllc"}
    Path("copy.toml").write_text(cli("scenarios", "bursty"))
    assert dp.Link.load("copy.toml") == dp.Link.load("bursty")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve --lam 1 --max-delay 2", "give one objective"),
        ("solve --max-delay 0.5", "attainable delay is 1 or more"),
        ("solve --link [red]moon", "'[red]moon' is neither a file nor a scenario"),
        ("evaluate nothing", "nor one of optimal"),
        ("evaluate .", "is not a run folder"),
        ("frontier --out curve.doc", "must end in .png"),
        ("fit nothing.csv", "no such file"),
        ("train --resume nothing", "is not a run folder"),
    ],
)
def test_bad_input_gets_one_line(cli, arguments, message):
    complaint = cli(*arguments.split(), status=2)
    assert message in complaint and complaint.count("\n") == 1 and not list(Path().iterdir())


def test_without_the_extra_train_says_what_to_install(cli, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    assert 'pip install ".[train]"' in cli("train", status=1) and not Path("runs").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "absent"),
    [("--help", {"torch", "matplotlib"}), ("train --algo pds --steps 100", {"torch"})],
)
def test_heavy_libraries_load_only_when_needed(arguments, absent, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "delaypower", *arguments.split()]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in report.splitlines()}
    assert "typer" in loaded and not absent & loaded


def test_a_legacy_console_prints_any_name(tmp_path):
    command = [sys.executable, "-m", "delaypower", "solve", "--out", "λ.json"]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"") and (tmp_path / "λ.json").exists()


def test_running_out_of_memory_is_one_line(cli, monkeypatch):
    monkeypatch.setattr(dp, "solve", lambda *_, **__: bytearray(1 << 60))
    assert cli("solve", status=1).splitlines() == [
        "Error: out of memory; use a smaller link, or fewer copies, bins or workers"
    ]


@pytest.mark.slow
def test_from_a_loss_bound_to_a_policy_and_its_percentiles(cli):
    printed = cli("solve", "--link", "urllc", "--max-loss", 1e-5, "--out", "best.json")
    assert "drop_penalty = 30827" in printed and "Slots left" in printed and "all 243 states" in printed
    report = cli("evaluate", "best.json", "--json")
    assert report["percentiles"]["99.999"] == 5 and report["loss"] == pytest.approx(1e-5)
    assert "never" in cli("evaluate", "drift-plus-penalty", "--link", "bursty")
    curve = cli("frontier", "--link", "urllc", "--loss", "--json")
    assert len(curve["drop_penalty"]) == len(curve["loss"]) > 20 and Path("frontier.png").exists()
    assert "never loses" in cli("frontier", "--loss", status=2)


@pytest.mark.slow
def test_the_commands_take_a_cell(cli, few_checkpoints):
    assert cli("solve", "--link", "cell-2", "--out", "best.json", "--json")["delays"] == pytest.approx(
        [3.620784926, 5.022053183]
    )
    assert cli("evaluate", "best.json", "--json")["gap"] == pytest.approx(0, abs=1e-9)
    assert "round-robin (sampled)" in cli("evaluate", "round-robin", "--link", "cell-2")
    assert "use deep-pds" in cli("train", "--algo", "pds", "--link", "cell-16", status=2)
    run = cli("train", "--algo", "pds", "--link", "cell-2", "--steps", 5_000, "--out", "run", "--json")
    assert 0 < run["gap"] < 0.01 and len(run["delays"]) == 2 and Path("run/convergence.png").exists()
    assert cli("evaluate", "run", "--json")["gap"] == pytest.approx(run["gap"])


@pytest.mark.parametrize("command", ["evaluate", "diagnose"])
def test_a_classical_scheduler_is_tuned_within_the_bounds(cli, command):
    found = cli(command, "drift-plus-penalty", "--link", "bursty", "--max-loss", 0.002, "--json")
    assert -1e-4 < found["violation"] <= 0


def test_an_option_with_two_values_is_refused(cli):
    assert "--lam is given with 2 values" in cli("solve", "--lam", 1, "--lam=0.05", status=2)
    assert cli("solve", "--lam", 1, "--lam=1", "--json")["lam"] == 1
