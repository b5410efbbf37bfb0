import pytest

import delaypower as dp
from delaypower.baselines.solving import comparators
from delaypower.eval.ranking import tables
from delaypower.train.benchmark import jobs, planning

CELL = dp.Cell(users=[dp.Link.load("bursty").replace(buffer=2)] * 2)


def planned(algos=("pds",)):
    return planning.plan_jobs({"two": CELL}, algos, [], [0.07], 2, 200, None)


def test_a_worker_does_not_solve_the_cell_again(monkeypatch):
    job = next(job for job in planned() if job.algo == "pds")
    monkeypatch.setattr(comparators, "_KNOWN", {})
    monkeypatch.setattr(comparators, "solve_cell", None)
    outcome = jobs.run_job(job)
    assert outcome.error is None and outcome.final.gap > 0 and outcome.final.gap_low is None


@pytest.mark.slow
def test_past_the_limit_the_tables_give_a_range(monkeypatch, tmp_path):
    monkeypatch.setattr(planning, "classical_kinds", lambda _: ["index"])
    large = {
        "users": [dp.Link.load("bursty").replace(buffer=size, arrivals=[0.8, 0.2]) for size in (600, 601)]
    }
    result = dp.bench({"two": large}, [], workers=1, out=tmp_path)
    assert [(row.algo, row.sampled, row.at_most) for row in result.ranking] == [("index", True, True)]
    (row,) = result.results
    assert row["least_gap"] < row["gap"] and "% to " in tables.text_of(result.ranking)[1][0][4]


def test_a_learner_that_cannot_take_a_cell_is_left_out_there(noted):
    with noted("pds is left out on cell-16"):
        found = planning.plan_jobs(["paper", "cell-16"], ["pds"], [], [0.05], 1, 100, None)
    assert [job.scenario for job in found if job.algo in ("pds", "optimum")] == ["paper", "paper"]
