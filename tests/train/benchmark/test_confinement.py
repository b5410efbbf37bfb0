"""A benchmark writes only within its folder, whatever is stored there, and leaves no scratch files."""

import json
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import delaypower as dp
from delaypower.train.benchmark import executors, worker
from delaypower.train.benchmark.planning import plan_jobs

pytestmark = pytest.mark.usefixtures("no_pictures")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def bench(level):
    def mine(make_env, steps, seed):
        return lambda seen: 2 * (seen[:, 1] > level)

    return dp.bench(algos=[], agents=[mine], seeds=1, out="a/out")


@pytest.fixture
def stored(no_workers):
    """The file of an agent's run."""
    return Path("a/out", next(row["policy"] for row in bench(4).results if row["algo"] == "mine"))


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize("source", ["../../outside", "{here}/outside", "..", "", "a\0", "a" * 300, None])
def test_a_stored_source_does_not_choose_where_its_run_moves(stored, source, tmp_path, noted):
    edit(stored, recipe={"steps": 100_000, "source": source and source.format(here=tmp_path)})
    with noted("mine has changed"):
        bench(5)
    assert len(list(Path("a/out/superseded").glob(f"*/{stored.name}"))) == 1
    assert not list(tmp_path.rglob("outside"))


def test_each_version_of_an_agent_moves_to_a_place_of_its_own(stored, noted):
    stored.rename(stored.with_name("copied.json"))
    for level in (5, 6):
        with noted("mine has changed"):
            bench(level)
    moved = list(Path("a/out/superseded").glob("*/*"))
    assert {each.name for each in moved} == {"copied.json", stored.name}
    assert len({each.parent for each in moved}) == 2


@pytest.mark.parametrize(
    ("key", "value"), [("model", "../../../model.pkl"), ("model", "/model.pkl"), ("track", "other")]
)
def test_a_name_that_we_never_write_is_refused(stored, key, value):
    edit(stored, policy=None, **{key: value})
    with pytest.raises(dp.InputError, match=f"{stored.name}: {key}: must be"):
        dp.load_benchmark("a/out")


@pytest.mark.parametrize("place", ["superseded", "superseded/any", "runs/{run}"])
def test_a_link_out_of_the_folder_is_not_followed(stored, place, tmp_path):
    (outside := tmp_path / "outside").mkdir()
    (link := Path("a/out", place.format(run=stored.stem))).parent.mkdir(exist_ok=True)
    link.symlink_to(outside)
    with pytest.raises(dp.InputError, match="is a link that leads out of"):
        bench(5)
    assert stored.is_file() and not list(outside.iterdir())


AGENTS = """
import os, time
def keeps(make_env, steps, seed):
    os.kept = make_env
    return lambda seen: 2 * (seen[:, 1] > 4)
def dies(make_env, steps, seed):
    os._exit(3)
def waits(make_env, steps, seed):
    print("playing", flush=True)
    time.sleep(600)
"""


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    Path("agents.py").write_text(AGENTS)
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return folder


def job_of(name):
    return plan_jobs(["paper"], [], [f"agents.py:{name}"], None, 1, 10, None)[-1]


@pytest.mark.slow
def test_workers_leave_no_folder_behind(scratch):
    ends = list(executors.run_locally([job_of("dies"), job_of("keeps")], 1))
    assert [outcome.error for _, outcome in ends] == ["the worker process died (exit status 3)", None]
    assert list(scratch.iterdir()) == []


def test_nor_does_one_whose_caller_is_gone(scratch):
    (own := scratch / "own").mkdir()
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", worker.START, own], **pipes) as process:
        pickle.dump(job_of("waits"), process.stdin)
        process.stdin.flush()
        assert b"playing\n" in process.stderr
    assert list(scratch.iterdir()) == []
