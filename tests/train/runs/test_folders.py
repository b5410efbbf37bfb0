"""No work is lost to a second writer, a kill or a move."""

import subprocess
import sys
import time

import pytest
from scipy import stats

import delaypower as dp
from delaypower.train.runs import folders, training
from helpers import once_midway

pytestmark = pytest.mark.usefixtures("no_pictures")


def planned(steps=500):
    return training.plan("pds", None, steps, 0, None)


def test_a_second_writer_is_refused_and_a_kill_leaves_no_lock(tmp_path):
    command = [sys.executable, "-m", "delaypower", "train", "--algo", "pds", "--steps", "999999999"]
    with subprocess.Popen([*command, "--out", tmp_path], stderr=subprocess.DEVNULL) as first:
        try:
            deadline = time.monotonic() + 120
            while len(list(tmp_path.glob("checkpoints/[0-9]*.json"))) < 3:
                assert first.poll() is None and time.monotonic() < deadline
                time.sleep(0.05)
            with pytest.raises(dp.InputError, match="still writing"):
                dp.resume(tmp_path)
        finally:
            first.kill()
    with folders.reopened(tmp_path) as run:
        assert run.curve[1].steps == 100


def test_a_run_killed_before_its_first_checkpoint_resumes_or_makes_way(tmp_path):
    for name in ("resumed", "replaced"):
        with folders.started(planned(), tmp_path / name):
            pass
    with pytest.raises(dp.InputError, match="no checkpoint yet"):
        dp.load_run(tmp_path / "resumed")
    assert dp.resume(tmp_path / "resumed").score == dp.learn("pds", steps=500).score
    assert dp.learn("pds", steps=200, out=tmp_path / "replaced").steps == 200


def test_a_half_written_file_makes_way_but_a_users_files_do_not(tmp_path):
    (tmp_path / ".0123abcd.part.zip").touch()
    (tmp_path / "model.zip").write_text("mine")
    with pytest.raises(dp.InputError, match="not an empty folder"):
        dp.learn("pds", steps=100, out=tmp_path)
    (tmp_path / "model.zip").unlink()
    with folders.started(planned(), tmp_path):
        assert (tmp_path / "run.json").exists()


def test_a_link_that_cannot_be_saved_is_refused_before_anything_is_made(tmp_path):
    class Flat(stats.rv_continuous):
        def _cdf(self, gain):
            return gain - 1

    with pytest.raises(dp.InputError, match="can be saved"):
        dp.learn("pds", {"channel": Flat(a=1, b=2)()}, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_moved_folder_stops_the_run_and_resumes_at_its_new_place(tmp_path):
    move = once_midway(lambda: (tmp_path / "old").rename(tmp_path / "new"))
    with pytest.raises(OSError, match="was moved"), folders.started(run := planned(), tmp_path / "old"):
        training.train(run, move)
    assert not (tmp_path / "old").exists()
    assert dp.resume(tmp_path / "new").score == dp.learn("pds", steps=500).score
