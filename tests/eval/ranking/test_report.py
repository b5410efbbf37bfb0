"""What the tables and the report say, without running any job."""

import shlex
from pathlib import Path

import numpy as np
import pytest

import delaypower as dp
from delaypower.eval.ranking import tables
from delaypower.eval.ranking.published import published
from delaypower.eval.ranking.ranks import interquartile_mean, rank
from delaypower.eval.records.jobs import Job, Record
from delaypower.train.benchmark import running
from outcomes import outcome_with

AGENT = "def train(make_env, steps, seed): ..."


@pytest.fixture
def calls(cli, monkeypatch):
    """The jobs and the recorded command of each benchmark."""
    made = []

    def keep(jobs, folder, command, *_):
        made.append((jobs, command))
        return running.Benchmark(folder, [], [])

    monkeypatch.setattr(running, "run_benchmark", keep)
    dp.Link(buffer=3).save("small.toml")
    Path("settings.toml").write_text("patience = 3")
    Path("mine.py").write_text(AGENT)
    return made


def runs(jobs):
    return [(job.key, job.link, job.recipe) for job in jobs]


@pytest.mark.parametrize(
    "given",
    [
        {"scenarios": [Path("small.toml"), "random-0..1"], "settings": Path("settings.toml")},
        {"scenarios": {"a": dp.Link(buffer=3), "b": {"channel": dp.Link().channel}, "c": "small.toml"}},
        {
            "scenarios": {
                "fitted": dp.Link(
                    buffer=3, channel=dp.fit_channel(np.random.default_rng(0).uniform(1, 2, 999))
                )
            }
        },
        {"scenarios": iter(["paper"]), "algos": "pds", "seeds": range(1, 3)},
        {"algos": [], "lams": np.array([0.1, 1 / 3])},
        {"algos": [], "agents": {"named": "mine.py:train"}, "seeds": iter([4, 2])},
        {"max_delay": np.array([2.0]), "steps": np.int64(9), "settings": {"patience": np.float64(3)}},
    ],
)
def test_the_recorded_call_plans_the_same_runs(calls, given):
    dp.bench(**given, out=Path("out"))
    exec(calls[0][1], {"delaypower": dp})
    assert runs(calls[1][0]) == runs(calls[0][0]) and calls[1][1] == calls[0][1]


def test_the_recorded_call_says_what_it_lacks(calls):
    def mine(make_env, steps, seed): ...

    dp.bench(algos=[], agents=[mine, "mine.py:train"], out="out")
    call, comment = calls[0][1].split("\n# ")
    assert "agents=[..., 'mine.py:train']" in call and comment.endswith("your function: mine")


def test_the_recorded_command_needs_no_cluster(calls, cli):
    cli("bench", "--scheduler", "unused", "--scenarios", "small.toml", "paper", "--out", "a b")
    assert calls[0][1] == "delaypower bench --scenarios small.toml paper --out 'a b'"
    cli(*shlex.split(calls[0][1])[1:])
    assert runs(calls[1][0]) == runs(calls[0][0])


def record(scenario, link=None, lam=0.05, gap=0.5, **bound):
    job = Job(scenario, dp.Link.load(link or scenario).to_dict(), lam, "mine", 0, {"source": ""}, **bound)
    return Record(job, outcome_with(gap=gap, bounded_gap=gap if bound else None), "")


def test_no_table_writes_a_figure_as_a_program_would():
    ranking = rank([record("paper", lam=2.5e-5, gap=6.09e-7).row(), record("urllc", max_loss=1e-5).row()])
    latex = tables.latex(ranking)
    assert r"0.0000609\%" in latex and "0.0000609%" in tables.markdown(ranking) and "e-0" not in latex
    assert r"$2.5 \times 10^{-5}$" in latex and r"max\_loss=$10^{-5}$" in latex


def test_the_ranking_over_all_problems_has_the_rows_published_on_all():
    def overall(*records):
        table = running._summary(Path(), list(records)).table
        return {row.algo: row for row in table if row.scenario == "all"}

    rows = overall(record("paper"), record("urllc"))
    gaps = [
        entry["runs"]["gap"]
        for entry in published()["rows"]
        if (entry["algo"], entry["aim"], entry.get("budget")) == ("ppo", 0.05, None)
        and entry["scenario"] in ("paper", "urllc")
    ]
    assert rows["ppo"].published and rows["ppo"].gap == pytest.approx(interquartile_mean(gaps)[0])
    assert "stock-ppo" not in rows and not rows["mine"].published  # it has no row on urllc
    assert list(overall(record("paper"), record("urllc"), record("own", "wide"))) == ["mine"]
