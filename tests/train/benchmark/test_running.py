import base64
import csv
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import delaypower as dp
from helpers import ROOT, SAMPLES

KILL = getattr(signal, "SIGKILL", signal.SIGTERM)  # Windows has only the latter, which kills there
COMMAND = [
    "bench",
    "--agent",
    "mine:fragile",
    "--steps",
    "40",
    "--seeds",
    "4",
    "--workers",
    "2",
    "--out",
    "out",
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    shutil.copy(ROOT / "tests" / "support" / "trial_agents.py", "mine.py")


def rows():
    return list(csv.DictReader(Path("out/results.csv").read_text(encoding="utf-8").splitlines()))


def calls():
    return sorted(Path("calls").read_text().split())


def wait_for(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout
    return state.strip()[:1] not in ("", "Z")


@contextmanager
def running(*arguments, **keywords):
    with subprocess.Popen([sys.executable, "-m", *arguments], **keywords) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_a_raise_and_a_kill_cost_one_run_each_and_are_run_again(cli):
    Path("raise").touch()
    Path("hang").touch()
    with running("delaypower", *COMMAND) as process:
        wait_for(Path("pid").exists)
        os.kill(int(Path("pid").read_text()), KILL)
        assert process.wait(90) == 1
    errors = {row["seed"]: row["error"] for row in rows() if row["status"] == "failed"}
    assert errors.keys() == {"1", "2"} and "no luck" in errors["1"] and "died" in errors["2"]
    assert "&lt;b&gt;no luck" in Path("out/report.html").read_text()
    assert calls() == ["0", "3"]

    Path("raise").unlink()
    Path("hang").unlink()
    assert len(cli(*COMMAND, "--json")["results"]) == 9
    assert calls() == ["0", "1", "2", "3"] and {row["status"] for row in rows()} == {"ok"}
    assert {row["steps"] for row in rows() if row["seed"]} == {"40"}


@pytest.mark.slow
@pytest.mark.parametrize("stop", [KILL, signal.SIGINT])
@pytest.mark.usefixtures("no_pictures")
def test_stopping_the_command_loses_no_finished_run_and_leaves_no_worker(cli, stop):
    Path("hang").touch()
    with running("delaypower", *COMMAND) as process:
        wait_for(lambda: Path("pid").exists() and len(list(Path("out/runs").glob("[!.]*"))) == 8)
        assert "still writing" in cli(*COMMAND, status=2)
        process.send_signal(stop)
        assert process.wait(30) == (130 if stop == signal.SIGINT else -stop)
    wait_for(lambda: not is_running(int(Path("pid").read_text())))
    Path("hang").unlink()
    cli(*COMMAND)
    assert calls() == ["0", "1", "2", "3"]


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.usefixtures("no_workers")
def test_different_settings_are_never_mixed(noted):
    dp.Link(buffer=3).save("mine.toml")
    first = dp.bench(["mine.toml"], agents=["mine:sampled"], steps=100, seeds=1, out="out")
    assert {row["algo"]: row["gap"] for row in first.results}["pds"] == dp.learn(
        "pds", "mine.toml", steps=100
    ).score.gap
    with pytest.raises(dp.InputError, match="'pds' with different steps"):
        dp.bench(["mine.toml"], steps=200, seeds=[5], out="out")
    with pytest.raises(dp.InputError, match="'mine' with different buffer"):
        dp.bench({"mine": {"buffer": 4}}, steps=100, seeds=1, out="out")
    assert dp.load_benchmark("out").results == first.results

    Path("mine.py").write_text(Path("mine.py").read_text() + "# edited\n")
    with noted("has changed"):
        dp.bench(["mine.toml"], agents=["mine:sampled"], steps=100, seeds=1, out="out")
    assert calls() == ["0", "0"] and len(list(Path("out/superseded").glob("*/*.json"))) == 1


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.usefixtures("no_workers")
def test_a_mixed_folder_is_mended_by_the_settings_to_keep(noted):
    for out, steps, seed in (("out", 100, 0), ("other", 200, 1)):
        dp.bench({"small": {"buffer": 2}}, steps=steps, seeds=[seed], workers=1, out=out)
    shutil.copytree("other/runs", "out/runs", dirs_exist_ok=True)
    with pytest.raises(dp.InputError, match="to mend it"):
        dp.load_benchmark("out")
    with noted("several settings"):
        mended = dp.bench({"small": {"buffer": 2}}, steps=200, seeds=[1], out="out")
    assert [row["steps"] for row in mended.results if row["algo"] == "pds"] == [200]
    assert len(list(Path("out/superseded").glob("*/*.json"))) == 1


@pytest.mark.slow
@pytest.mark.usefixtures("no_workers")
def test_names_stay_text():
    name = "=1+1 <i>$x^$ & a_b|%"
    dp.bench(
        {name: {"buffer": 3}},
        [],
        agents={"_" + name: lambda *_: dp.solve({"buffer": 3}).policy},
        seeds=2,
        out="out",
    )
    page = Path("out/report.html").read_text()
    assert {row["scenario"] for row in rows()} == {"'" + name}
    assert "<i>" not in page and "&lt;i&gt;$x^$ &amp; a_b" in page and "http" not in page
    assert (
        r"=1+1 \textless{}i\textgreater{}\$x\textasciicircum{}\$ \& a\_b\textbar{}\%"
        in Path("out/ranking.tex").read_text()
    )
    assert r"=1+1 \<i\>\$x^\$ \& a\_b\|%" in Path("out/ranking.md").read_text()
    pictures = [
        ElementTree.fromstring(base64.b64decode(data)) for data in re.findall(r"base64,([^\"]+)", page)
    ]
    assert len(pictures) == 3 and all("_" + name in "".join(picture.itertext()) for picture in pictures)


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures", "no_workers")
def test_a_cluster_gives_the_same_results_without_a_shared_folder(tmp_path):
    import distributed

    (elsewhere := tmp_path / "elsewhere").mkdir()
    local_only = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "processes": False,
        "protocol": "tcp",
    }
    keywords = {"agents": ["mine:sampled"], "steps": 200, "seeds": 2}
    with distributed.LocalCluster(n_workers=0, **local_only) as cluster:
        worker = [
            "distributed.cli.dask_worker",
            cluster.scheduler_address,
            "--host",
            "127.0.0.1",
            "--nthreads",
            "1",
        ]
        worker += ["--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        with running(*worker, cwd=elsewhere):
            wait_for(lambda: cluster.scheduler.workers)
            remote = dp.bench(**keywords, out="remote", scheduler=cluster.scheduler_address)
    assert (elsewhere / "calls").exists() and not Path("calls").exists() and not remote.failed
    local = dp.bench(**keywords, out="local")
    assert [row | {"seconds": 0} for row in remote.results] == [row | {"seconds": 0} for row in local.results]


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.usefixtures("no_workers")
def test_the_stock_learners_run():
    result = dp.bench(algos=["stock-dqn"], steps=200, seeds=1, workers=1, out="out")
    assert [(row["status"], row["steps"]) for row in result.results if row["seed"] == 0] == [("ok", 200)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--algos", "pds", "sac"], "algos: must be among"),
        (["--scenarios", "paper,moon"], "'moon' is neither a file nor a scenario"),
        (["--agent", "mine:absent"], "agent: cannot load"),
        (["--agent", "os:getcwd"], "must be a function of (make_env, steps, seed)"),
        (["--seeds", "0"], "seeds:"),
        (["--lams", "cheap"], "lams:"),
    ],
)
def test_bad_input_runs_nothing(cli, arguments, message):
    assert message in cli("bench", "--out", "out", *arguments, status=2) and not Path("out").exists()


def test_a_foreign_folder_is_refused(cli):
    assert "holds no benchmark" in cli("bench", "--out", ".", status=2)


def coin_gap():
    return dp.evaluate(
        dp.RandomizedPolicy(dp.Link(), np.empty((11, 0)), np.tile([0.5, 0, 0.5], (11, 1, 1)))
    ).gap


@pytest.mark.slow
@pytest.mark.usefixtures("no_workers")
def test_a_sampled_agent_is_ranked_and_marked_everywhere(cli, monkeypatch):
    monkeypatch.setattr("delaypower.eval.scoring.appraisal.STEPS", 200_000)
    command = ["bench", "--agent", "mine:tossing", "--seeds", "1", "--workers", "1", "--out", "out"]
    tables = [cli(*command)]
    tables += [Path("out", name).read_text() for name in ("ranking.md", "ranking.tex", "report.html")]
    assert all(text.count("(sampled)") == text.count("mine:tossing (sampled)") == 1 for text in tables)
    (ranked,) = [row for row in cli(*command, "--json")["ranking"] if row["sampled"]]
    assert ranked["low"] < coin_gap() < ranked["high"] < ranked["low"] + 0.03 and ranked["steps"] == 64
    (row,) = [row for row in rows() if row["sampled"] == "True"]
    assert (float(row["gap_low"]), float(row["gap_high"])) == (ranked["low"], ranked["high"])


@pytest.mark.slow
def test_version_1_is_extended_and_a_workers_warning_reaches_the_user():
    def unsure(make_env, steps, seed):
        return lambda seen: warnings.warn("this may be wrong", stacklevel=1) or np.full(len(seen), 2)

    shutil.copytree(SAMPLES / "benchmark-v1", "out")
    stored = {path: path.read_bytes() for path in Path("out/runs").iterdir()}
    with pytest.warns(UserWarning, match="unsure: this may be wrong"):
        result = dp.bench(agents=[unsure], steps=200, seeds=1, workers=1, out="out")
    assert len(result.results) == 7 and all(path.read_bytes() == text for path, text in stored.items())
    assert "this may be wrong" in dp.load_benchmark("out").results[-1]["warnings"]
    assert "this may be wrong" in Path("out/report.html").read_text()


def test_version_2_opens():
    ranking = {row.algo: row for row in dp.load_benchmark(SAMPLES / "benchmark-v2").ranking}
    assert [name for name, row in ranking.items() if row.sampled] == ["tossing"]
    assert ranking["tossing"].low < coin_gap() < ranking["tossing"].high
