"""Labels and parameters in an agent's name."""

from pathlib import Path

import pytest

import delaypower as dp
from delaypower.train.agents.loading import opened, split_label

AGENT = "def train(make_env, steps, seed, th=0): return lambda seen: 2 * (seen[:, 1] > th)"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("runs/lr=0.1").mkdir(parents=True)
    for path in ("f.py", "runs/lr=0.1/f.py"):
        Path(path).write_text(AGENT)


@pytest.mark.parametrize("label", ["fast", "Lag-F (ours)", "PPO (lr=0.1)", "th=4", "A/B", "ours: v2", "1)"])
@pytest.mark.parametrize("target", ["f.py:train", "f:train(th=4)", "runs/lr=0.1/f.py:train(th='a:b=)')"])
def test_a_label_may_be_any_text(label, target):
    assert split_label(f"{label}={target}") == (label, target)
    assert split_label(target) == (target, target)


@pytest.mark.usefixtures("no_workers", "no_pictures")
def test_the_commands_take_a_label_with_brackets(cli):
    agent, gap = "Lag-F (ours)=f.py:train(th=4)", dp.evaluate(lambda seen: 2 * (seen[:, 1] > 4)).gap
    rows = cli("bench", "--agent", agent, "--seeds", 1, "--out", "out", "--json")["results"]
    assert [row["gap"] for row in rows if row["algo"] == "Lag-F (ours)"] == [pytest.approx(gap)]
    run = cli("train", "--agent", agent, "--json")
    assert (run["algo"], Path(run["folder"])) == ("Lag-F (ours)", Path("runs/Lag-F-paper-1"))


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [("(th=1,th=4)", "th is given twice"), ("(th=1)(th=4)", "write param"), ("(th={[1]})", "write param")],
)
def test_no_parameter_is_dropped_in_silence(parameters, cause):
    with pytest.raises(dp.InputError, match=cause), opened(f"f.py:train{parameters}"):
        pass
