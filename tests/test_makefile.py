"""Each test runs make in a folder of its own, and stops before anything is installed."""

import os
import shutil
import subprocess
import sys

import pytest

from helpers import ROOT

pytestmark = pytest.mark.skipif(not shutil.which("make"), reason="needs make")


@pytest.fixture
def make(tmp_path):
    for name in ("Makefile", "pyproject.toml", "tested-versions.txt"):
        shutil.copy(ROOT / name, tmp_path)
    for name in ("api", "baselines", "common", "envs", "eval", "train", ".venv"):
        (tmp_path / name).mkdir()

    def run(*arguments):
        command = ["make", f"PYTHON={sys.executable}", "EDITABLE=echo installing", *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    return run


@pytest.mark.parametrize("arguments", [["-n", "setup"], ["no-such-target"], ["setup"]])
def test_a_venv_whose_python_fails_is_left_as_it_is(make, arguments, tmp_path):
    (mine := tmp_path / ".venv" / "notes.txt").touch()
    done = make(*arguments)
    assert list(mine.parent.iterdir()) == [mine]
    if arguments == ["setup"]:
        assert done.returncode and "move or delete .venv" in done.stdout


def test_a_working_venv_is_installed_into_once(make, tmp_path):
    (programs := tmp_path / ".venv" / "bin").mkdir()
    (programs / "python").symlink_to(sys.executable)
    (programs / "pip").touch()
    assert ["installing" in make("setup").stdout for _ in range(2)] == [True, False]
    (tmp_path / "api" / "new.py").touch()
    assert "installing" in make("setup").stdout


def test_the_name_of_a_source_file_is_not_run(make, tmp_path):
    (tmp_path / "api" / "a>made").touch()
    make("-n", "setup")
    assert not (tmp_path / "made").exists()


def test_the_full_check_leaves_the_checkout_alone_and_starts_without_its_venv(tmp_path):
    """Its python3 and make only list what they find, and then fail."""
    checkout, programs = tmp_path / "checkout", tmp_path / "bin"
    shutil.copytree(ROOT / ".ci", checkout / ".ci")
    for name in (".venv", "build", "site", "api"):
        (checkout / name).mkdir()
        (checkout / name / "mine").touch()
    programs.mkdir()
    for name in ("python3", "make"):
        (programs / name).write_text("#!/bin/sh\nls -A\nexit 1\n")
        (programs / name).chmod(0o755)
    before, path = sorted(checkout.rglob("*")), {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run([checkout / ".ci" / "run"], env=path, capture_output=True, text=True)
    assert sorted(done.stdout.split()) == [".ci", "api"] and sorted(checkout.rglob("*")) == before
