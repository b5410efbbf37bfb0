"""On a cell too large to solve, all gaps are measured against one bracket, which is found once."""

import csv
import json
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import delaypower as dp
from delaypower.baselines.bracketing import bracket
from delaypower.baselines.solving import comparators
from delaypower.eval.ranking import published, tables
from delaypower.eval.records.store import read_records
from delaypower.eval.scoring import appraisal, simulation
from delaypower.train.agents.env_factory import EnvFactory
from delaypower.train.benchmark import executors, jobs, planning
from helpers import SAMPLES

pytestmark = pytest.mark.usefixtures("cli", "no_workers", "few_checkpoints")

USER = dp.Link(arrivals=[0.5, 0.5], buffer=3, overflow="drop", drop_penalty=5)
THREE = dp.Cell(users=[USER] * 3, blocks=2)
RADIOS = dp.Cell(users=[USER, USER.replace(powers=[0.5, 2])])
EIGHT = dp.Cell(
    users=[
        USER.replace(arrivals=[1 - load, load], buffer=5)
        for load in (0.06, 0.07, 0.08, 0.09, 0.1, 0.11, 0.12, 0.13)
    ]
)
ENDS = 0.39714901446100154, 0.39886684218216834  # those that the samples of THREE store


@pytest.fixture(autouse=True)
def brackets(monkeypatch):
    """Each bracket that is asked for, in a process that knew none."""
    found, find = [], bracket.bracket
    monkeypatch.setattr(comparators, "_KNOWN", {})
    monkeypatch.setattr(bracket, "bracket", lambda *a, **k: found.append(find(*a, **k)) or found[-1])
    monkeypatch.setattr(planning, "classical_kinds", lambda _: ["index"])
    return found


def by_index(make_env, steps, seed):
    envs = make_env(10)
    yield lambda seen: np.zeros((len(seen), *envs.single_action_space.shape), int)
    envs.step(np.zeros(envs.action_space.shape, int))
    yield dp.classical_scheduler("index", envs.unwrapped.link)


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.slow
def test_a_benchmark_finds_the_bracket_once_and_gives_both_gaps(brackets, monkeypatch):
    def elsewhere(job):
        comparators._KNOWN.clear()
        return job, jobs.run_job(pickle.loads(pickle.dumps(job)))

    monkeypatch.setattr(executors, "run_locally", lambda given, _: (elsewhere(job) for job in given))
    dp.bench({"three": THREE}, [], agents=[by_index], seeds=1, out="out")
    comparators._KNOWN.clear()
    result = dp.bench({"three": THREE}, [], agents=[by_index], seeds=2, out="out")
    (found,) = brackets
    policy = dp.classical_scheduler("index", THREE)
    costs = np.array(
        [dp.simulate(policy, THREE, seed=seed, steps=appraisal.STEPS).lagrangian for seed in (0, 1)]
    )
    with Path("out/results.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["seed"]]
    (ranked,) = (row for row in result.ranking if row.algo == "by_index")
    for name, end in (("gap", found.lower), ("least_gap", found.upper)):
        assert [float(row[name]) for row in rows] == pytest.approx(costs / end - 1)
        assert getattr(ranked, name) == pytest.approx(np.mean([float(row[name]) for row in rows]))
        assert result.curves[-1][name] == pytest.approx(float(rows[-1][name]))
    least, most = (f"{100 * each:.3g}" for each in (ranked.least_gap, ranked.gap))
    assert all(
        f"{least}% to {most}%" in Path("out", name).read_text() for name in ("ranking.md", "report.html")
    )
    lines = Path("out/ranking.tex").read_text().replace("$-$", "-").splitlines()
    assert [rf"{least}\% to {most}\%" in line for line in lines if r"by\_index" in line] == [True, True]
    (axes,) = dp.plot(result).axes
    (band,) = axes.patches
    assert band.get_y() + band.get_height() == pytest.approx(found.upper / found.lower - 1)


@pytest.mark.slow
def test_version_5_of_a_benchmark_opens_and_needs_a_bracket_only_for_a_new_problem(brackets, no_pictures):
    folder = shutil.copytree(SAMPLES / "benchmark-v5", "out")
    rows = {row.algo: row for row in dp.load_benchmark(folder).ranking}
    assert (rows["agent"].least_gap, rows["agent"].gap) == pytest.approx((0.04389712, 0.04841239))
    assert (rows["bounded"].kept, rows["bounded"].online_violation) == (1, pytest.approx(-1 / 27))
    result = dp.bench({"three": THREE}, [], agents=[by_index], seeds=1, out=folder)
    ends = [(row["bracket_lower"], row["bracket_upper"]) for row in result.results if row["at_most"]]
    assert ends == [ENDS] * 3 and not brackets
    dearer = dp.bench({"three": THREE}, [], lams=[0.1], out=folder).results[-1]
    assert (dearer["lam"], dearer["bracket_lower"]) == (0.1, brackets[0].lower)


@pytest.mark.slow
def test_version_5_of_a_run_opens_and_is_drawn_without_a_new_bracket(brackets):
    run, bounded = (dp.load_run(SAMPLES / f"run-{name}-v5") for name in ("blocks", "bounds"))
    assert run.ends == ENDS and "least_gap=0.0439, gap=0.0484" in repr(run)
    assert (run.score.gap, run.score.least_gap) == pytest.approx(run.score.lagrangian / np.array(ENDS) - 1)
    other = replace(run, ends=(0.3, 0.5), curve=[each.against(ENDS, (0.3, 0.5)) for each in run.curve])
    *maps, gaps = dp.plot({"one": run, "other": other}).axes
    assert any("4.39% to 4.84%" in axes.get_title() for axes in maps) and not brackets
    assert [line.get_ydata()[-1] for line in gaps.lines[:2]] == pytest.approx([run.score.gap] * 2)
    assert bounded.bounds == {"max_delay": 1.5, "max_loss": 0.01} and bounded.ends is None
    assert [each.violation for each in bounded.curve] == pytest.approx([1, 0], abs=1e-6)


@pytest.mark.slow
def test_a_resumed_run_keeps_its_bracket(brackets, no_pictures):
    first = dp.learn("shared-ppo", RADIOS, steps=64, out="run")
    edit(Path("run/run.json"), finished=False)
    comparators._KNOWN.clear()
    again = dp.resume("run")
    assert again.ends == first.ends == (brackets[0].lower, brackets[0].upper) and len(brackets) == 1
    assert again.score == first.score and again.score.least_gap == first.score.least_gap < first.score.gap


@pytest.mark.slow
def test_an_older_benchmark_is_ranked_as_the_same_runs_are_today(brackets, no_pictures, monkeypatch):
    """Release 0.4 gave the scheduler "index" 22.2%. Seeded simulations are the same in every release."""
    monkeypatch.setattr(appraisal, "STEPS", simulation.STEPS)
    folder = shutil.copytree(SAMPLES / "benchmark-large-v4", "out")
    _, alone = dp.load_benchmark(folder).results
    result = dp.bench({"eight": EIGHT}, [], agents=[by_index], seeds=1, out=folder)
    (_, new, old), names = result.results, ("gap", "least_gap", "gap_low", "bracket_lower")
    assert old == alone and len(brackets) == 1 and old["gap"] < 0.2
    assert [old[name] for name in names] == pytest.approx([new[name] for name in names])
    assert old["gap"] < old["gap_high"] < new["gap_high"] < old["gap_high"] + 1e-3  # room for unseen losses
    records = (json.loads(path.read_text()) for path in Path(folder, "runs").iterdir())
    stored = next(each for each in records if each["algo"] == "agent")
    costs = (1 + np.array(stored["curve"])[:, 1]) * dp.lower_bound(EIGHT)
    assert [point["gap"] for point in result.curves[:2]] == pytest.approx(costs / brackets[0].lower - 1)


def test_an_older_run_opens_with_todays_gaps_and_its_policy_needs_no_bracket(brackets):
    policy = dp.load_policy(SAMPLES / "run-large-v4")
    assert not brackets
    run, today = dp.load_run(SAMPLES / "run-large-v4"), dp.simulate(policy, EIGHT, steps=20_000)
    assert run.score.lagrangian == pytest.approx(0.2189509389)
    assert run.ends == (brackets[0].lower, brackets[0].upper)
    assert (run.score.gap, run.score.least_gap) == pytest.approx(0.2189509389 / np.array(run.ends) - 1)
    last = run.curve[-1]
    assert last.gap_low < last.gap < last.gap_high and last.gap == pytest.approx(today.gap, abs=0.02)


def test_an_older_run_on_a_crowd_that_can_be_solved_by_now_has_its_exact_gap():
    folder, crowd = shutil.copytree(SAMPLES / "run-large-v4", "run"), dp.Cell(users=[EIGHT.users[0]] * 8)
    edit(Path(folder, "run.json"), version=2, link=crowd.to_dict())
    run = dp.load_run(folder)
    expected = 0.2189509389 / dp.solve(crowd).lagrangian - 1
    assert run.score.gap == run.score.least_gap == pytest.approx(expected) and run.ends is None


def test_an_older_gap_on_a_cell_that_can_be_solved_by_now_is_exact():
    folder, pair = shutil.copytree(SAMPLES / "benchmark-large-v4", "out"), dp.Cell(users=[USER] * 2)
    for path in Path(folder, "runs").iterdir():
        edit(path, link=pair.to_dict(), gap=0.5)
    row = dp.load_benchmark(folder).results[0]
    expected = 1.5 * dp.lower_bound(pair) / dp.solve(pair).lagrangian - 1
    assert row["gap"] == row["least_gap"] == pytest.approx(expected) and not row["at_most"]


def test_runs_copied_in_from_another_bracket_are_ranked_against_one():
    folder = shutil.copytree(SAMPLES / "benchmark-v5", "out")
    edit(Path(folder, "runs", "ff0e3f42852bb0e74ee2.json"), ends=[0.3, 0.5], gap=1 / 3)
    edit(Path(folder, "runs", "b4aebfaedc789c795314.json"), drawing=[[10, 0.45 / ENDS[0] - 1, 0.1]])
    agent, index = (row for row in dp.load_benchmark(folder).results if row["at_most"])
    assert (agent["gap"], agent["least_gap"]) == pytest.approx((0.41637595 / 0.3 - 1, 0.41637595 / 0.5 - 1))
    assert (index["gap"], index["least_gap"]) == pytest.approx((1 / 3, -0.2))
    assert agent["sampled_gap"] == pytest.approx(0.45 / 0.3 - 1)
    summary = tables.latex_summary(dp.load_benchmark(folder).ranking)
    assert r"$-$20\% to 33.3\%" in summary and "within a range" in summary


def test_published_rows_are_measured_against_the_folders_bracket(monkeypatch):
    gap, stored = 0.42 / 0.3 - 1, {"bracket_lower": 0.3, "bracket_upper": 0.31}
    runs = {"seed": [0], "steps": [9], "gap": [gap], "curve": [{"steps": [9], "gap": [gap]}]}
    entry = {"scenario": "three", "aim": 0.05, "lam": 0.05, "algo": "plain-ppo", "track": "black-box"}
    monkeypatch.setattr(published, "published", lambda: {"rows": [entry | stored | {"runs": runs}]})
    monkeypatch.setattr(published, "as_system", lambda name: THREE)
    records = read_records(SAMPLES / "benchmark-v5")
    (row,), (point,) = published.published_beside(records), published.published_curves(records)
    expected = pytest.approx(0.42 / np.array(ENDS) - 1)
    assert (row.gap, row.least_gap) == expected and (point["gap"], point["least_gap"]) == expected
    assert row.slots_to_10pct == 9


@pytest.mark.parametrize("ends", [[0.4], [0.5, 0.4], [0, 1], "ab", [0.4, None]])
def test_damaged_ends_are_refused(ends):
    folder = shutil.copytree(SAMPLES / "run-blocks-v5", "run")
    edit(Path(folder, "run.json"), ends=ends)
    with pytest.raises(dp.InputError, match="ends: must be"):
        dp.load_run(folder)


@pytest.mark.parametrize("algo", ["ppo", "maskable-ppo", "dqn", "pds", "deep-pds"])
@pytest.mark.parametrize(("cell", "key"), [(THREE, "blocks"), (RADIOS, "powers")])
def test_learners_that_know_the_rules_refuse_by_name(algo, cell, key):
    with pytest.raises(dp.InputError, match=f"{key}: {algo} .* use plain-ppo"):
        dp.learn(algo, cell)


@pytest.mark.parametrize("algo", ["plain-dqn", "stock-dqn"])
def test_a_dqn_is_left_out_where_there_are_blocks(algo, noted):
    with noted(f"{algo} is left out on three .blocks:"):
        found = planning.plan_jobs({"three": THREE, "radios": RADIOS}, [algo], [], None, 1, 100, None)
    assert [job.scenario for job in found if job.algo == algo] == ["radios"]


@pytest.mark.slow
@pytest.mark.parametrize("cell", [THREE, RADIOS], ids=["blocks", "radios"])
def test_the_default_learner_takes_them_as_a_black_box(cell):
    run = dp.learn(link=cell, steps=64)
    assert (run.algo, run.track, run.online_gap) == ("plain-ppo", "black-box", None)
    assert 0 <= run.score.blocks_used <= cell.blocks
    assert (run.score.gap, run.score.least_gap) == pytest.approx(
        run.score.lagrangian / np.array(run.ends) - 1
    )


@pytest.mark.parametrize(
    ("key", "track"), [("action_parts", "black-box"), ("blocks", "rules"), ("users", "model")]
)
def test_the_blocks_are_one_of_the_rules(key, track):
    make_env = EnvFactory(THREE, 0.05, 0)
    getattr(make_env().unwrapped, key)
    assert make_env.counter.track == track and make_env.rules.blocks == 2
