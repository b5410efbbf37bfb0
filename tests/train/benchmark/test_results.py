"""From tuning an agent to the figure and the table of a paper."""

import csv
import shutil
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import delaypower as dp
from delaypower.eval.ranking import published
from helpers import ROOT, SAMPLES

pytestmark = pytest.mark.usefixtures("cli", "no_workers", "no_pictures")

AGENT = """
def train(make_env, steps, seed, gain=3.0):
    yield lambda seen: 0 * seen[:, 0]
    make_env(steps).step([1] * steps)
    yield lambda seen: 2 * (seen[:, 1] > gain)
"""


@pytest.fixture
def tuned(cli):
    Path("mine.py").write_text(AGENT)
    agents = "near_1%=mine.py:train", "far=mine.py:train(gain=9)"
    cli(
        "bench",
        "--scenarios",
        "paper",
        "bursty",
        "--agent",
        *agents,
        "--seeds",
        "100..101",
        "--steps",
        50,
        "--out",
        "out",
    )
    return dp.load_benchmark("out")


@pytest.mark.slow
def test_settings_of_one_agent_are_ranked_under_their_labels(tuned):
    rows = {row.algo: row for row in tuned.ranking if row.scenario == "paper"}
    near, far = rows["near_1%"], rows["far"]
    assert near.gap == pytest.approx(0.0607, abs=5e-5) and far.gap > 1 and near.online_gap > 0
    assert (near.slots_to_10pct, near.slots_to_1pct, far.slots_to_10pct) == (50, None, None)
    written = list(csv.DictReader(Path("out/curves.csv").read_text().splitlines()))
    assert len(written) == len(tuned.curves) == 16 and {row["seed"] for row in written} == {"100", "101"}
    for row in tuned.results:
        policy = dp.load_policy(tuned.folder / row["policy"])
        assert dp.evaluate(policy, row["scenario"]).gap == pytest.approx(row["gap"], abs=1e-9)


@pytest.mark.slow
def test_the_figure_has_a_panel_for_each_scenario_and_the_best_published_curve(tuned, monkeypatch):
    entry = {"scenario": "paper", "aim": 0.05, "lam": 0.05, "algo": "plain-ppo", "track": "black-box"}
    runs = {
        "seed": [0, 1, 2],
        "steps": [99] * 3,
        "gap": [0.1, 0.2, 0.4],
        "curve": [{"steps": [0, 99], "gap": [1, gap]} for gap in (0.1, 0.2, 0.4)],
    }
    worse = entry | {"algo": "plain-dqn", "runs": runs | {"gap": [0.5] * 3}}
    monkeypatch.setattr(published, "published", lambda: {"rows": [worse, entry | {"runs": runs}]})
    figure = dp.plot(tuned)
    figure.savefig("gaps.pdf")
    assert [axes.get_title() for axes in figure.axes] == ["bursty, lam = 0.05", "paper, lam = 0.05"]
    ends = [line.get_ydata()[-1] for line in figure.axes[1].lines]
    assert all(np.isclose(ends, gap, atol=5e-5).any() for gap in (0.0607, 0.2, 0.0334))
    assert (
        figure.get_figwidth() == 3.5
        and "plain-ppo (published)" in figure.legends[0].get_texts()[2].get_text()
    )


@pytest.mark.slow
def test_the_tables_are_valid_latex(tuned):
    summary = Path("out/summary.tex").read_text()
    lines = [line.split(" & ") for line in summary.splitlines() if " & " in line]
    assert r"\multicolumn{5}{l}{Gap to the optimum at lam = 0.05} \\" in summary
    assert lines[0] == ["Algorithm", "Track", "all", "bursty", r"paper \\"] and {
        len(line) for line in lines
    } == {5}
    (near,) = (line for line in lines if line[0] == r"near\_1\%")
    assert near[4] == r"6.07\% {\scriptsize (6.07 to 6.07)} \\"
    text = Path("out/ranking.tex").read_text()
    assert summary in text and text.count("{") == text.count("}") and text.count("%") == text.count(r"\%")
    if shutil.which("pdflatex"):
        Path("paper.tex").write_text(
            r"\documentclass{article}\begin{document}\input{out/ranking}\end{document}"
        )
        subprocess.run(
            ["pdflatex", "-halt-on-error", "paper.tex"],
            check=True,
            capture_output=True,
            stdin=subprocess.DEVNULL,
        )


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        ("mine.py:train(rate=1)", "'rate'; its parameters are: gain"),
        ("mine.py:train(3)", "write parameters as"),
        ("mine.py:train(gain=x)", "write parameters as"),
        (partial(lambda make_env, steps, seed: None, rate=1), "'rate'; its parameters are: none"),
        (f"{ROOT}/train/scripts/plain_dqn.py:train(depth=3)", "depth: unknown key"),
        (f"{ROOT}/train/scripts/plain_dqn.py:train(width=0)", "width: "),
    ],
)
def test_an_unknown_parameter_is_an_error(agent, message):
    Path("mine.py").write_text(AGENT)
    with pytest.raises(dp.InputError, match=message):
        dp.bench(agents=[agent], out="out")


def test_a_scripts_parameters_are_its_settings():
    run = dp.learn(agent=f"small={ROOT}/train/scripts/plain_dqn.py:train(width=3, batch_size=4)", steps=5)
    assert run.algo == "small" and run.model.layers[0].out_features == 3


@pytest.mark.parametrize("seeds", ["4..2", "1-3", "0..999999999"])
def test_bad_seeds_are_refused(seeds):
    with pytest.raises(dp.InputError, match="seeds: "):
        dp.bench(seeds=seeds, out="out")


def test_a_policy_with_no_table_is_stored_as_its_model(monkeypatch):
    def agent(make_env, steps, seed):
        return lambda seen: 1 + 3 * (seen[:, 0] == 0)

    monkeypatch.setattr("delaypower.train.benchmark.planning.classical_kinds", lambda _: [])
    monkeypatch.setattr("delaypower.eval.scoring.appraisal.STEPS", 10_000)
    (row,) = (
        row
        for row in dp.bench(["cell-2"], [], agents=[agent], seeds=1, out="out").results
        if row["seed"] == 0
    )
    assert dp.load_policy(Path("out", row["policy"]), trust=True)(np.eye(4)).tolist() == [1, 4, 4, 4]


def test_earlier_runs_open_with_what_they_lack_left_empty():
    old = dp.load_benchmark(SAMPLES / "benchmark-v1")
    assert {row["online_gap"] for row in old.results} == {None} and old.curves
    assert dp.load_run(SAMPLES / "run-plain-ppo-v3").online_gap is None
