"""Under a bound, every figure, table and picture respects it."""

import csv
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import delaypower as dp
from delaypower.eval.plots.benchmark_plots import draw_benchmark
from delaypower.eval.ranking import tables
from delaypower.eval.ranking.published import published, records_of
from delaypower.eval.ranking.ranks import rank
from delaypower.eval.records.jobs import Job, Record
from delaypower.train.runs import folders, training
from helpers import SAMPLES, once_midway
from outcomes import outcome_with

pytestmark = pytest.mark.usefixtures("cli", "no_workers", "few_checkpoints")

SHORT, BOTH = dp.Link(buffer=4, overflow="drop"), {"max_delay": 1.5, "max_loss": 0.01}
PAIR = dp.Cell(users=[dp.Link(arrivals=[0.7, 0.3], buffer=2, overflow="drop")] * 2)
PAIRS_BOUNDS = {"max_delay": [1.3, 1.6], "max_loss": 0.01}


def giving(policy):
    def agent(make_env, steps, seed):
        yield policy
        make_env(10).step([0] * 10)
        yield policy

    return agent


def late(make_env, steps, seed):
    yield from giving(dp.solve(max_delay=2.3).policy)(make_env, steps, seed)


def early(make_env, steps, seed):
    yield from giving(dp.solve(max_delay=1.8).policy)(make_env, steps, seed)


def heights(axes):
    return [line.get_ydata()[-1] for line in axes.get_lines()]


@pytest.fixture
def no_classical(monkeypatch):
    monkeypatch.setattr("delaypower.train.benchmark.planning.classical_kinds", lambda _: [])


@pytest.mark.slow
def test_a_run_that_breaks_the_limit_has_not_arrived(cli):
    run = dp.learn(agent=late, max_delay=2, out="run")
    assert run.score.gap < 0.01 < run.score.bounded_gap and run.score.violation == pytest.approx(0.15)
    assert (run.slots_to_10pct, run.slots_to_1pct) == (0, None) and "bounded_gap=" in repr(run)
    with Path("run/curve.csv").open() as file:
        assert {row["multiplier"] for row in csv.DictReader(file)} == {""}
    (axes,) = (each for each in dp.plot(run).axes if each.get_ylabel() == "bounded gap")
    assert heights(axes)[0] == run.score.bounded_gap
    for command in ("evaluate", "diagnose"):
        assert cli(command, "run", "--json")["bounded_gap"] == pytest.approx(run.score.bounded_gap)
        assert cli(command, "run", "--max-delay", 4.6, "--json")["violation"] == pytest.approx(-0.5)
        assert "violation" not in cli(command, "run", "--lam", 0.05, "--json")


@pytest.mark.slow
def test_the_picture_and_the_curves_agree_with_the_table(no_classical):
    result = dp.bench(["paper"], [], agents=[early, late], max_delay=2, seeds=1, out="out")
    ranks = [row for row in result.ranking if row.track == "black-box"]
    assert [row.algo for row in ranks] == ["early", "late"]
    assert [(row.kept, row.slots_to_1pct) for row in ranks] == [(1, None), (0, None)]
    gaps, spends, delays = dp.plot(dp.load_benchmark("out")).axes
    assert heights(gaps)[:2] == pytest.approx([row.bounded_gap for row in ranks])
    powers = [dp.solve(max_delay=delay).power for delay in (1.8, 2.3, 2)]
    for axes, wanted in ((spends, powers), (delays, [1.8, 2.3, 2])):
        first, second, *_published, target = heights(axes)
        assert [first, second, target] == pytest.approx(wanted)
    with Path("out/curves.csv").open() as file:
        last = list(csv.DictReader(file))[-1]
    expected = {"spend": powers[1], "delay": 2.3, "violation": 0.15, "bounded_gap": ranks[1].bounded_gap}
    assert {name: float(last[name]) for name in expected} == pytest.approx(expected)


def test_the_spend_has_the_drop_penalties_only_under_a_delay_bound(no_pictures):
    link, agent = SHORT.replace(drop_penalty=2), giving(dp.solve(SHORT, **BOTH).policy)
    alone, both = (dp.learn(agent=agent, link=link, **each).curve[-1] for each in ({"max_delay": 1.5}, BOTH))
    arrivals = np.arange(len(link.arrivals)) @ link.arrivals
    assert (both.spend, alone.spend) == pytest.approx((both.power, both.power + 2 * 0.01 * arrivals))


@pytest.mark.slow
@pytest.mark.parametrize(("link", "bounds"), [(SHORT, BOTH), (PAIR, PAIRS_BOUNDS)])
def test_two_bounds_in_a_run_and_a_benchmark(link, bounds, cli, no_classical):
    best = dp.solve(link, **bounds)
    best.policy.save("best.json")

    def agent(make_env, steps, seed):
        assert {user.drop_penalty for user in make_env.rules.users} == {0}  # they would be the multipliers
        return giving(dp.load_policy("best.json"))(make_env, steps, seed)

    result = dp.bench({"mine": link}, [], agents=[agent], **bounds, seeds=1, out="out")
    assert [(row.kept, round(row.bounded_gap, 5)) for row in result.ranking] == [(1, 0)] * 2
    _, *panels = dp.plot(result).axes
    shares = [1, max(np.divide(best.delays, bounds["max_delay"])), max(best.losses) / bounds["max_loss"]]
    assert [heights(axes)[0] / heights(axes)[1] for axes in panels] == pytest.approx(shares, rel=1e-4)
    stored = cli("evaluate", result.folder / result.results[0]["policy"], "--json")
    assert (stored["violation"], stored["bounded_gap"]) == pytest.approx((0, 0), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("link", [SHORT, PAIR])
def test_two_bounds_in_the_commands(link, cli, no_pictures):
    link.save("link.toml")
    bounds = "--link", "link.toml", "--max-delay", 1.5, "--max-loss", 0.01
    assert "max_delay and max_loss: pds cannot" in cli("train", "--algo", "pds", *bounds, status=2)
    assert "online violation" in cli("train", "--algo", "plain-ppo", *bounds, "--steps", 64, "--out", "run")
    record = json.loads(Path("run/run.json").read_text())
    Path("run/run.json").write_text(json.dumps(record | {"finished": False}))
    resumed = cli("train", "--resume", "run", "--json")
    for name in ("bounded_gap", "online_violation"):
        assert resumed[name] == pytest.approx(record["curve"][-1][name])
    assert "violation" in cli("evaluate", "run/network.json", "--json")


@pytest.mark.parametrize(("link", "bounds"), [("urllc", {"max_loss": 0.01}), (PAIR, PAIRS_BOUNDS)])
@pytest.mark.parametrize("kind", ["vector", "single", "async"])
def test_the_online_violation_is_that_of_the_costs_that_the_agent_saw(link, bounds, kind):
    seen = []

    def agent(make_env, steps, seed):
        make = {"single": gym.vector.SyncVectorEnv, "async": gym.vector.AsyncVectorEnv}
        envs = make_env(2) if kind == "vector" else make[kind]([make_env] * 2)
        envs.reset()
        limits = make_env().unwrapped.cost_limits
        for actions in np.random.default_rng(0).choice([0, 0, 0, 1, 3], size=(200, 2)):
            info = envs.step(actions)[-1]
            seen.append(info["costs"] / limits)
            info["dropped"][:] = 0
        envs.close()
        return dp.solve(link, **bounds).policy

    run = dp.learn(agent=agent, link=link, **bounds)
    assert run.online_violation == pytest.approx(np.mean(seen, axis=(0, 1)).max() - 1)


def test_for_a_fixed_policy_the_online_violation_tends_to_the_violation():
    def agent(make_env, steps, seed):
        envs = make_env(200)
        seen = envs.reset()[0]
        for _ in range(999):
            seen = envs.step(2 * (seen[:, 1] > 4))[0]
        return lambda seen: 2 * (seen[:, 1] > 4)

    run = dp.learn(agent=agent, link=SHORT.replace(drop_penalty=2), max_delay=1.5)
    assert run.score.loss > 0.05 and run.online_violation == pytest.approx(run.score.violation, abs=0.02)


def test_a_learner_keeps_its_online_violation_over_a_resume(tmp_path):
    def stop():
        raise KeyboardInterrupt

    run, folder = training.plan("pds", None, 1_500, 0, None, max_delay=2), tmp_path / "run"
    with folders.started(run, folder), pytest.raises(KeyboardInterrupt):
        training.train(run, once_midway(stop))
    unbroken, resumed = dp.learn("pds", steps=1_500, max_delay=2), training.train(dp.load_run(folder))
    assert resumed.online_violation == pytest.approx(unbroken.online_violation)
    assert resumed.curve[-1].multiplier == unbroken.curve[-1].multiplier


def test_the_callback_scores_under_its_environments_bounds():
    from stable_baselines3 import A2C

    from delaypower.train import DelayPowerVecEnv, ExactScoreCallback

    scoring = ExactScoreCallback(every=5)
    model = A2C("MlpPolicy", DelayPowerVecEnv(2, SHORT, **BOTH), seed=0).learn(10, scoring)
    last, score = scoring.curve[-1], dp.evaluate(model, SHORT, **BOTH)
    assert (last.bounded_gap, last.gap, last.multiplier) == (score.bounded_gap, score.gap, None)


def test_a_diagnosis_takes_bounds():
    policy = dp.solve(SHORT, max_delay=1.75, max_loss=0.02).policy
    found, score = dp.diagnose(policy, SHORT, **BOTH), dp.evaluate(policy, SHORT, **BOTH)
    assert (found.violation, found.bounded_gap) == pytest.approx((1, score.bounded_gap))
    assert found.by_queue.sum() == pytest.approx(score.gap) and "violation is 100%" in str(found)


def test_the_tables_show_the_worst_violation_and_the_runs_that_kept_the_bound():
    outcomes = [outcome_with(gap=1, bounded_gap=1, violation=each) for each in (-0.04, -0.03, 1e-10, 0.2)]
    jobs = [Job("s", {}, 0.05, "a", seed, {}, max_delay=2) for seed in range(4)]
    ranking = rank([Record(*each, "").row() for each in zip(jobs, outcomes, strict=True)])
    assert "| 20% | 3 of 4 |" in tables.markdown(ranking) and r"20\% & 3 of 4" in tables.latex(ranking)
    assert r"20\%, 3 of 4" in tables.latex_summary(ranking)
    assert all(
        r"Bounded gap under max\_delay=2" in each(ranking) for each in (tables.latex, tables.latex_summary)
    )


def test_older_results_show_no_figure_that_ignores_the_bound():
    old = dp.load_benchmark(SAMPLES / "benchmark-v3")
    (row,) = (row for row in old.results if row["seed"] == 0)
    assert [point["bounded_gap"] for point in old.curves] == [None, None, row["bounded_gap"]]
    (axes,) = dp.plot(old).axes
    assert list(axes.get_lines()[0].get_ydata()) == pytest.approx([row["bounded_gap"]])
    assert row["slots_to_1pct"] is None


def test_a_published_curve_arrives_where_its_run_did():
    for entry in published()["rows"]:
        rows = [each.row() for each in records_of(entry)]
        for name in ("slots_to_10pct", "slots_to_1pct"):
            assert [row[name] for row in rows] == entry["runs"].get(name, [None] * len(rows))


@pytest.mark.slow
def test_the_figure_suits_a_journal():
    run = {"lam": 0.05, "algo": "a", "seed": 0, "track": "rules"} | dict.fromkeys(("max_delay", "max_loss"))
    points = [
        run | {"scenario": name, "steps": steps, "gap": gap, "least_gap": gap, "optimal_spend": None}
        for name, last in zip("xyz", (1e-9, 0.1, 0.1), strict=True)
        for steps, gap in ((0, 1), (100, last))
    ]
    classical = [points[0] | {"algo": f"c{gap}", "gap": gap} for gap in (4, 2, 1, 3)]
    figure = draw_benchmark(points, classical)
    assert figure.get_figwidth() <= 7 and len({axes.get_position().y0 for axes in figure.axes}) == 1
    assert [text.get_text() for text in figure.legends[0].texts] == ["a, rules", "c1", "c2"]
    assert [[text.get_text() for text in axes.texts] for axes in figure.axes] == [
        ["cut off at 0.001%"],
        [],
        [],
    ]
    figure.savefig("figure.pdf")
    assert b"/Type3" not in (pdf := Path("figure.pdf").read_bytes()) and b"/FontFile2" in pdf
