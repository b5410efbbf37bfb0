"""Tracks, budgets, bounds and published rows."""

import re
import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import delaypower as dp
from delaypower.envs.batch import LinkBatch
from delaypower.eval.goals import goal_for
from delaypower.eval.ranking.published import published
from delaypower.train.agents.env_factory import EnvFactory
from delaypower.train.agents.grading import Grader
from delaypower.train.algorithms import ALGORITHMS
from delaypower.train.benchmark.jobs import run_job
from delaypower.train.benchmark.planning import plan_jobs
from delaypower.train.learners.reward_shaping import ShapedEnv
from helpers import ROOT, SAMPLES

pytestmark = pytest.mark.usefixtures("cli", "no_workers", "no_pictures")  # cli, for its empty folder


def at_once(seen):
    return np.full(len(seen), 2)


def honest(make_env, steps, seed):
    envs = make_env(steps)
    envs.reset(options={"queue": 1})
    envs.step(np.zeros(steps, int))
    envs.call("action_masks"), envs.get_attr("lam"), make_env().reset(options={"queue": 1})
    return at_once, envs


def told(make_env, steps, seed):
    assert make_env.rules.energy == (0, 1, 3) and make_env.rules.channel != dp.Link().channel
    make_env(2 * steps).step(np.zeros(2 * steps, int))
    return at_once


def peeking(make_env, steps, seed):
    return dp.solve(make_env().unwrapped.link).policy


def test_the_ranking_is_grouped_by_track_and_marks_an_overrun():
    result = dp.bench(agents=[honest, told, peeking], steps=200, seeds=1, workers=1, out="out")
    rows = {row["algo"]: (row["track"], row["overrun"]) for row in result.results}
    assert [rows[name] for name in ("honest", "told", "pds", "peeking", "optimum")] == [
        ("black-box", False), ("rules", True), ("rules", False), ("model", False), ("model", False),
    ]  # fmt: skip
    assert [row.track for row in result.ranking] == ["model"] * 6 + ["rules"] * 2 + ["black-box"]
    beside = {row.algo: row for row in result.published}
    assert "pds" not in beside and beside["plain-ppo"].runs == 5 and beside["plain-ppo"].track == "black-box"
    for name in ("ranking.md", "ranking.tex", "report.html"):
        text = Path("out", name).read_text()
        assert "told (over budget)" in text and "plain-ppo (published)" in text and "black-box" in text


def test_published_rows_are_only_for_the_same_problem():
    other = {"paper": dp.Link(buffer=5)}
    assert not dp.bench(other, [], agents=[peeking], seeds=1, workers=1, out="out").published


@pytest.mark.parametrize(
    ("read", "track"),
    [
        (lambda make_env: make_env().get_wrapper_attr("link"), "model"),
        (lambda make_env: make_env(2).get_attr("link"), "model"),
        (lambda make_env: make_env(2, api="sb3").get_attr("link"), "model"),
        (lambda make_env: gym.vector.AsyncVectorEnv([make_env]).get_attr("link"), "model"),
        (lambda make_env: make_env().unwrapped.channel, "model"),
        (lambda make_env: make_env().unwrapped.energy, "rules"),
        (lambda make_env: (make_env().observation_space, make_env.max_delay, make_env.steps), "black-box"),
    ],
)
def test_every_way_to_read_the_link_is_noted(read, track):
    make_env = EnvFactory(dp.Link(), 0.05, 0)
    read(make_env)
    assert make_env.counter.track == track


def test_stored_runs_get_their_tracks():
    assert {row["algo"]: row["track"] for row in dp.load_benchmark(SAMPLES / "benchmark-v1").results}[
        "pds"
    ] == "rules"
    assert [row.track for row in dp.load_benchmark(SAMPLES / "benchmark-v2").ranking] == ["model"] * 5 + [
        "black-box"
    ]
    assert [dp.load_run(SAMPLES / name).track for name in ("run-dqn-v1", "run-plain-ppo-v3")] == [
        "rules",
        "black-box",
    ]
    dp.learn(agent=peeking, out="run")
    assert dp.load_run("run").track == "model"


@pytest.mark.slow
@pytest.mark.parametrize("algo", [each for each in ALGORITHMS if each != "stock-dqn"])
def test_every_slot_is_counted_and_the_budget_is_kept(algo, monkeypatch, few_checkpoints):
    max_delay = 2 if algo in ("ppo", "dqn", "plain-ppo") else None
    slots, play, replay = [], LinkBatch.play, ShapedEnv.replay
    monkeypatch.setattr(LinkBatch, "play", lambda self, *rest: slots.append(self.copies) or play(self, *rest))
    monkeypatch.setattr(
        ShapedEnv, "replay", lambda self, rows, *rest: slots.append(len(rows)) or replay(self, rows, *rest)
    )
    job = plan_jobs(["paper"], [algo], [], None, 1, 5_000, None, max_delay)[-1]
    outcome = run_job(job)
    assert 5_000 <= outcome.final.steps <= 5_500
    if algo not in ("plain-ppo", "stock-ppo"):  # scoring plays their environments too
        assert outcome.final.steps == sum(slots)


@pytest.mark.parametrize("kind", [{}, {"num_envs": 1}, {"api": "sb3"}])
@pytest.mark.parametrize("bound", [{"max_delay": 2}, {"max_loss": 0.01}])
def test_under_a_bound_the_reward_is_the_spend_and_info_has_the_packets(bound, kind):
    make_env = Grader(goal_for(dp.Link.load("urllc"), **bound), 0).factory()
    assert (make_env.max_delay, make_env.max_loss) == (bound.get("max_delay"), bound.get("max_loss"))
    env, totals, queues = make_env(**kind), np.zeros(3), []
    for slot in range(200):
        action = int(slot % 9 == 0)
        seen, reward, *_, info = env.step([action] if kind else action)
        info = {key: np.sum(value) for key, value in (info[0] if "api" in kind else info).items()}
        assert -np.sum(reward) == pytest.approx(
            info["power"] + 100 * info["losses"] * ("max_delay" in bound), rel=1e-6
        )
        totals += info["arrivals"], -info["deliveries"], -info["losses"]
        queues.append(info["queues"])
    assert totals.all() and queues[0] + totals.sum() == np.ravel(seen)[0]


@pytest.mark.slow
def test_bench_ranks_by_the_bounded_gap(cli):
    Path("mine.py").write_text(
        "def train(make_env, steps, seed):\n    return lambda seen: 1 * (seen[:, 1] > 3) + (seen[:, 1] > 6)\n"
    )
    words = ["bench", "--agent", "mine.py:train", "--max-delay", 2, "--seeds", 1, "--out", "out"]
    ranking = {row["algo"]: row for row in cli(*words, "--json")["ranking"]}
    assert (ranking["mine.py:train"]["bounded_gap"], ranking["mine.py:train"]["violation"]) == pytest.approx(
        (0.234530096, 0.453712102)
    )
    assert ranking["optimum"]["bounded_gap"] == pytest.approx(0, abs=1e-9)
    at_the_multiplier = dp.classical_scheduler("drift-plus-penalty", lam=ranking["optimum"]["lam"])
    assert (
        ranking["drift-plus-penalty"]["bounded_gap"] < dp.evaluate(at_the_multiplier, max_delay=2).bounded_gap
    )
    printed = cli(*words)
    assert all(word in printed for word in ("max_delay=2", "23.5%", "45.4%", "violation", "0 of 1"))
    assert "one objective" in cli(*words, "--lam", 0.1, status=2)


@pytest.mark.slow
def test_a_cell_is_ranked_under_its_users_bounds(monkeypatch, no_workers, few_checkpoints, noted):
    monkeypatch.setattr("delaypower.train.benchmark.planning.classical_kinds", lambda _: ["index"])
    cell = dp.Cell(users=[user.replace(buffer=2, max_rate=1) for user in dp.Cell.load("cell-2").users])
    with noted("pds is left out"):
        result = dp.bench(
            {"small": cell},
            ["pds", "plain-ppo"],
            max_loss=[0.3, 0.4],
            steps=500,
            seeds=1,
            workers=1,
            out="out",
        )
    assert (
        not result.failed
        and result.ranking[0].algo == "optimum"
        and result.ranking[0].bound == "max_loss=0.3,0.4"
    )
    assert abs(result.ranking[0].bounded_gap) < 1e-5 < min(row.bounded_gap for row in result.ranking[1:])


@pytest.mark.slow
@pytest.mark.parametrize(("bound", "within"), [({"max_delay": 1.5}, 0.1), ({"max_loss": 0.02}, 0.5)])
def test_plain_ppo_finds_its_multiplier(bound, within, few_checkpoints):
    link = dp.Link(buffer=5, overflow="drop", drop_penalty=5)
    if "max_delay" in bound:  # a policy that ignored the bound would fail
        assert dp.solve(link, lam=0).delay > (1 + 3 * within) * bound["max_delay"]
    run = dp.learn("plain-ppo", link, steps=500_000, **bound)
    assert -within < run.score.violation < 0.003 and run.score.bounded_gap < 0.08
    assert run.score.safety_test == "passed"


def test_the_manuals_tables_are_those_of_the_results_file():
    script = runpy.run_path(str(ROOT / "benchmarks" / "publish.py"))
    pages = [page.read_text("utf-8") for page in script["PAGES"]]
    assert pages == [script["with_tables"](page, published()["rows"]) for page in pages]
    assert pages != [script["with_tables"](page, published()["rows"][::2]) for page in pages]
    assert all(
        re.search(r"(--seeds |seeds=)\d", row["command"])
        and "numpy" in published()["versions"][row["versions"]]
        for row in published()["rows"]
    )
