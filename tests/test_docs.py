"""Runs the examples of each page in order: `python` blocks, `sh` blocks, and a `yaml` block as zoo.yml."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import delaypower as dp
from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|yaml|toml)\n(.*?)^```", re.MULTILINE | re.DOTALL)
SAVED_AS = {"yaml": "zoo.yml", "toml": "mine.toml"}


def the_network_finds_the_thresholds(best, run, shape, **_):
    first, last = run.curve[0], run.curve[-1]
    assert best.policy.thresholds()[3] == pytest.approx([1.85, 4.32], abs=0.005)
    assert first.gap > 0.3 and last.gap < 0.01 and last.randomness < 0.05 < first.randomness
    assert shape.agreement > 0.9 and Path("first-run/convergence.gif").exists()


def the_agent_is_ranked(result, found, **_):
    rows = {row.algo: row for row in result.ranking if row.scenario == "bursty"}
    assert (found.gap, rows["CEM, gain only"].gap, rows["CEM"].gap) == pytest.approx(
        (0.095, 0.105, 0.042), abs=0.001
    )
    assert (rows["CEM"].track, rows["CEM"].overruns) == ("black-box", 0) and Path("learning.pdf").exists()
    assert all(name in Path("cem/summary.tex").read_text() for name in ("CEM", "plain-ppo (published)"))


def the_limits_are_kept_with_a_large_fine(best, result, **_):
    large, small = (row for row in result.ranking if row.track == "black-box")
    assert (best.power, best.delay, best.loss) == pytest.approx((0.211, 1.5, 0.01), rel=0.002)
    assert (large.algo, large.kept, small.kept) == ("large fine", 3, 0) and Path("limits.pdf").exists()
    figures = [each for row in (large, small) for each in (row.bounded_gap, row.worst_violation)]
    assert figures == pytest.approx([0.113, -0.028, 0.128, 1.865], abs=0.001)


def the_radio_is_sized(needed, broken, kept, **_):
    assert (broken.loss, kept.loss) == pytest.approx((0.084, 0.047), abs=0.001)
    assert needed == pytest.approx({23: 5.55e-3, 17: 6.04e-3}, abs=5e-6)


def memory_beats_every_scheduler_without_it(gaps, **_):
    assert (gaps["memoryless"], gaps["predictive"]) == pytest.approx((0.15, 0.017), abs=0.02)
    assert gaps["predictive"] < gaps["frames=8"] < 0.1 < gaps["frames=1"] < 0.25


def the_stock_learner_keeps_its_bound(policy, **_):
    assert policy.safety_test == "passed" and -0.1 < dp.evaluate(policy).violation < 0.005


RESULTS = {
    "training.md": the_stock_learner_keeps_its_bound,
    "prediction.md": memory_beats_every_scheduler_without_it,
    "thresholds.md": the_network_finds_the_thresholds,
    "ranking.md": the_agent_is_ranked,
    "limits.md": the_limits_are_kept_with_a_large_fine,
    "radio.md": the_radio_is_sized,
}


def shortened(words):
    """Training is cut to one round, and a benchmark to one seed."""
    if words[0] == "train" and "--resume" not in words:
        return [*words, "--steps", "100"]
    if words[0] != "bench":
        return words
    at = words.index("--seeds") if "--seeds" in words else len(words)
    return [*words[:at], *words[at + 2 :], "--steps", "100", "--seeds", "1"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_examples_run(page, cli, capsys, monkeypatch, request, no_workers):
    if page.name != "thresholds.md":
        request.getfixturevalue("no_pictures")
        request.getfixturevalue("few_checkpoints")
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(Path("minari").absolute()))
    Path("examples").symlink_to(ROOT / "examples")
    Path("cicv5g_w2s.txt").write_text(
        "t sinr(db) rsrp(db)\n" + "".join(f"{t} {t // 9 % 6} -80 1\n" for t in range(400))
    )
    Path("packets.txt").write_text("".join(f"{t // 3 * 0.004} 200\n" for t in range(90)))
    Path("users.txt").symlink_to(ROOT / "tests" / "samples" / "logs" / "two_users.txt")
    names = {}
    for kind, code in BLOCK.findall(page.read_text("utf-8")):
        if kind == "python":
            exec(code, names)
            capsys.readouterr()
        elif kind in SAVED_AS:
            Path(SAVED_AS[kind]).write_text(code)
        for line in code.splitlines() if kind == "sh" else ():
            command, _, target = line.partition(" > ")
            program, *words = shlex.split(command, comments=True)
            if program == "python":
                subprocess.run([sys.executable, *words], check=True)
            else:
                assert program == "delaypower"
                Path(target or "printed.txt").write_text(str(cli(*shortened(words))))
    if page.parent.name == "tutorials" or page.name in RESULTS:
        RESULTS[page.name](**names)


def test_the_modules_that_the_pages_name_exist():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    named = re.findall(r"`((?:api|baselines|common|envs|eval|train|tests)/[\w/]+\.py)`", text)
    assert len(named) > 20 and [name for name in named if not (ROOT / name).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, _, anchor in re.findall(r"\]\(([^)#]*)(#([^)]*))?\)", page.read_text("utf-8")):
        found = page.parent / target if target else page
        assert found.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", found.read_text("utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
