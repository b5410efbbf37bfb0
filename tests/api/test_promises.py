"""What later releases must keep: the public names, and stored files. Never edit a sample."""

import csv
import json
import re
import shutil
import tomllib
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

import delaypower as dp
from delaypower.eval.migrations import pickles
from delaypower.train.settings import settings_for
from helpers import ROOT, SAMPLES

pytestmark = pytest.mark.usefixtures("no_pictures")

STREAMS = json.loads((SAMPLES / "streams-v1.json").read_text())
RELEASED = """
    InputError Link RandomizedPolicy SolverError ThresholdPolicy bench bernoulli_arrivals cells_for
    classical_scheduler derandomize evaluate fit_arrivals fit_channel frontier learn load_benchmark
    load_policy load_run markov_rayleigh poisson_arrivals read_trace resume simulate solve solve_lp structure
    Cell blocklength_energy latency lower_bound plot regret
    periodic_arrivals random_link
    clarke_trace diagnose to_mdp
    fit_bler bracket
"""


def test_the_released_names_exist():
    assert sorted(dp.__all__) == sorted(RELEASED.split()) and all(
        callable(getattr(dp, name)) for name in dp.__all__
    )
    listed = (ROOT / "docs" / "interface.md").read_text("utf-8")
    assert [name for name in dp.__all__ if not re.search(rf"`{name}\b", listed)] == []
    assert dp.__version__ == tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert f"version: {dp.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.parametrize(
    "path",
    [
        "delaypower.train.features:LinkFeatures",
        "delaypower.train.heads.ppo:WorthPolicy",
        "delaypower.train.heads.maskable:MaskableWorthPolicy",
        "delaypower.train.heads.dqn:WorthQPolicy",
        "delaypower.train.heads.worth:Worth",
        "delaypower.train.heads.ppo:MarginalValuePolicy",
        "delaypower.train.heads.maskable:MaskableMarginalValuePolicy",
        "delaypower.train.heads.dqn:MarginalValueQPolicy",
        "delaypower.train.scripts.plain_ppo:Standardised",
        "delaypower.train.scripts.plain_ppo:AverageRewardBuffer",
        "delaypower.train.scripts.plain_dqn:QNetwork",
        "delaypower.envs.cell_env:DelayPowerCellEnv",
        "delaypower.envs.vector:DelayPowerCellVectorEnv",
        "delaypower.envs.env:DelayPowerEnv",
        "delaypower.envs.env:MODelayPowerEnv",
        "delaypower.envs.vector:DelayPowerVectorEnv",
    ],
)
def test_the_paths_in_stored_models_and_specs_resolve(path):
    module, name = path.split(":")
    found = pickles.loads(f"c{module}\n{name}\n.".encode())
    assert isinstance(found, type) and (
        "Worth" in name or "plain_ppo" in module or found.__module__ == module
    )


def test_version_1_of_links_and_settings():
    link = dp.Link.load(SAMPLES / "link-v1.toml")
    assert dp.solve(link).lagrangian == pytest.approx(0.435658777919) and link.recording.missing == (0,)
    assert dp.learn("pds", settings=SAMPLES / "settings-v1.toml").settings["patience"] == 3


@pytest.mark.parametrize(("name", "power"), [("thresholds", 0.192178336684), ("randomized", 0.234870243)])
def test_version_1_of_policies(name, power):
    score = dp.evaluate(dp.load_policy(SAMPLES / f"policy-{name}-v1.json"))
    assert (score.power, score.delay) == pytest.approx((power, 2))


@pytest.mark.parametrize("algo", ["pds", "ppo", "dqn"])
def test_version_1_of_a_stopped_run(algo, tmp_path, no_pictures):
    folder = shutil.copytree(SAMPLES / f"run-{algo}-v1", tmp_path / "run")
    run = dp.load_run(folder)
    assert not run.finished and dp.evaluate(run.policy).gap == pytest.approx(run.score.gap)
    if algo != "pds":
        assert dp.evaluate(dp.load_policy(folder / "model.zip", trust=True)).gap == pytest.approx(
            run.score.gap, rel=1e-4
        )
    resumed = dp.resume(folder)
    fresh = dp.learn(
        algo, run.link, steps=run.steps, seed=run.seed, settings=run.settings, **run.objective.keywords
    )
    assert resumed.finished and resumed.score == fresh.score
    assert [each.policy.to_dict() for each in dp.load_run(folder).curve] == [
        each.policy.to_dict() for each in fresh.curve
    ]


def test_version_1_of_a_benchmark():
    gaps = {row.algo: row.gap for row in dp.load_benchmark(SAMPLES / "benchmark-v1").ranking}
    assert len(gaps) == 6 and gaps["channel-blind"] == pytest.approx(0.3937, abs=5e-5)


def test_version_2_of_a_run():
    folder = SAMPLES / "run-ppo-v2"
    drawing = dp.evaluate(dp.load_policy(folder / "model.zip", trust=True), sampled=True)
    assert dp.load_run(folder).curve[-1].sampled_gap == pytest.approx(drawing.gap, rel=1e-5)
    assert dp.load_run(SAMPLES / "run-ppo-v1").curve[-1].sampled_gap is None


@pytest.mark.parametrize("name", ["ppo", "dqn", "deep-pds-cell"])
def test_version_2_of_a_stopped_run(name, tmp_path, no_pictures):
    run = dp.load_run(folder := shutil.copytree(SAMPLES / f"run-{name}-v2", tmp_path / "run"))
    assert not run.finished and dp.evaluate(run.policy, run.link).gap == pytest.approx(
        run.score.gap, rel=1e-5
    )
    if name == "dqn":
        assert dp.evaluate(dp.load_policy(folder / "model.zip", trust=True)).gap == pytest.approx(
            run.score.gap, rel=1e-4
        )
    assert dp.resume(folder).finished


@pytest.mark.parametrize(
    ("kind", "lagrangian"), json.loads((SAMPLES / "cell-policies-v2" / "costs.json").read_text()).items()
)
def test_version_2_of_a_cell_and_its_policies(kind, lagrangian, monkeypatch):
    monkeypatch.setattr("delaypower.eval.scoring.simulation.FEWEST_STEPS", 0)
    cell, policy = (
        dp.Cell.load(SAMPLES / "cell-v2.toml"),
        dp.load_policy(SAMPLES / "cell-policies-v2" / f"{kind}.json"),
    )
    score = dp.simulate(policy, cell, steps=3_200) if kind == "turn" else dp.evaluate(policy, cell)
    assert policy.link == cell and score.lagrangian == pytest.approx(lagrangian, rel=1e-6)


def test_version_3_of_a_run_a_benchmark_and_settings():
    run = dp.load_run(folder := SAMPLES / "run-plain-ppo-v3")
    drawing = dp.evaluate(dp.load_policy(folder / "model.zip", trust=True), sampled=True)
    assert [each.steps for each in run.curve] == [0, 32, 64] and run.curve[0].chances.shape[-1] == 3
    assert run.curve[-1].sampled_gap == pytest.approx(drawing.gap, rel=1e-5)
    (row,) = (row for row in dp.load_benchmark(SAMPLES / "benchmark-v3").results if row["seed"] == 0)
    assert row["algo"] == "plain-ppo" and row["sampled_gap"] > 0 and 0 < row["randomness"] < 1
    assert (run.track, row["track"], row["max_delay"]) == ("black-box", "black-box", 2) and row[
        "bounded_gap"
    ] > 0
    assert settings_for("plain-dqn", SAMPLES / "settings-v3.toml").exploration == 0.5


@pytest.mark.parametrize(
    ("problem", "kind", "name", "lagrangian"),
    [
        ("link", dp.Link, "reachable", 0.272742857143),
        ("crowd", dp.Cell, "groups", 0.904939380865),
        ("cell", dp.Cell, "mixed", 0.469293486760),
    ],
)
def test_version_3_of_links_cells_and_policies(problem, kind, name, lagrangian):
    link = kind.load(SAMPLES / f"{problem}-v3.toml")
    policy = dp.load_policy(SAMPLES / "policies-v3" / f"{name}.json")
    assert policy.link == link and (problem != "cell" or link.names == ("near", "far"))
    assert dp.evaluate(policy, link, lam=policy.lam).lagrangian == pytest.approx(lagrangian, rel=1e-7)


def test_version_2_of_settings():
    assert settings_for("ppo", SAMPLES / "settings-v2.toml").temperatures == (0.5, 0.1)
    assert settings_for("deep-pds", SAMPLES / "settings-v2.toml").layers == (8,)


@pytest.mark.parametrize("name", STREAMS)
def test_the_released_seeded_streams(name):
    """The last observation and the total reward, of one copy, of 3 and of 2,048."""
    for copies, slots, expected in zip((None, 3, 2_048), (1_100, 1_100, 12), STREAMS[name], strict=True):
        make = gym.make if copies is None else partial(gym.make_vec, num_envs=copies)
        env, total = make("DelayPower-v0", link=name, max_episode_steps=2_000), 0
        env.reset(seed=7)
        for slot in range(slots):
            seen, reward, *_ = env.step(np.full(copies or (), slot % 3))
            total += np.sum(reward)
        assert [*np.atleast_2d(seen)[-1], total] == pytest.approx(expected, rel=1e-7)


def test_version_2_of_links_and_policies():
    link = dp.Link.load(SAMPLES / "link-v2.toml")
    score = dp.evaluate(dp.load_policy(SAMPLES / "policy-by-state-v2.json"), link)
    assert score.lagrangian == pytest.approx(0.4556427447, rel=1e-9)


def test_a_link_is_stored_without_the_keys_that_it_does_not_use():
    """Or an older benchmark's link would differ from the same link today."""
    assert dp.Link().to_dict() == json.loads((SAMPLES / "policy-thresholds-v1.json").read_text())["link"]


def test_a_pickle_of_release_0_3_finds_a_module_that_has_moved(tmp_path):
    shutil.copytree(SAMPLES / "run-plain-ppo-v3", tmp_path / "run")
    (tmp_path / "run" / "model.pkl").write_bytes(b"cdelaypower.baselines.scoring.exact\nevaluate\n.")
    assert dp.load_policy(tmp_path / "run" / "model.pkl", trust=True) is dp.evaluate


def test_a_pickle_of_release_0_2_opens_without_the_later_keys():
    link, cell = pickles.loads((SAMPLES / "link-and-cell-0.2.pkl").read_bytes())
    assert link == dp.Link(buffer=4) and cell == dp.Cell.load("cell-2")


def test_version_4_of_links_and_policies(cli):
    link, policy = dp.Link.load(SAMPLES / "link-v4.toml"), dp.load_policy(SAMPLES / "policy-v4.json")
    assert policy.link == link == dp.Link.load("nr").replace(buffer=6)
    score = cli("evaluate", SAMPLES / "policy-v4.json", "--json")
    assert (score["lagrangian"], score["bler"]) == pytest.approx((0.944911024, 0.138241154), rel=1e-7)
    assert "1 at power 0.125" in cli("solve", "--link", SAMPLES / "link-v4.toml")


def test_version_4_of_a_run_a_benchmark_and_settings():
    run = dp.load_run(SAMPLES / "run-pds-v4")
    assert (run.online_gap, run.score.bler) == pytest.approx((0.03943758, 0.24648941))
    assert dp.evaluate(run.policy, run.link).gap == pytest.approx(run.score.gap, rel=1e-5)
    result = dp.load_benchmark(SAMPLES / "benchmark-v4")
    (row,) = (row for row in result.results if row["algo"] == "shared-ppo")
    assert row["online_gap"] == pytest.approx(0.64433026) and result.curves[0]["steps"] == 0
    pair = dp.Cell(users=[dp.Link(arrivals=[0.7, 0.3], buffer=2, overflow="drop", drop_penalty=2)] * 2)
    played = dp.simulate(dp.load_policy(result.folder / row["policy"], trust=True), pair, steps=20_000)
    assert played.gap == pytest.approx(row["gap"], rel=0.05)
    assert settings_for("shared-ppo", SAMPLES / "settings-v4.toml").n_steps == 8


def test_version_6_of_a_policy():
    policy = dp.load_policy(SAMPLES / "policy-bounds-v6.json")
    score = dp.evaluate(policy)
    assert policy.bounds == {"max_delay": 2}
    assert (score.power, score.violation) == pytest.approx((0.192178337, 0), abs=1e-8)


def test_version_6_of_a_benchmark():
    result = dp.load_benchmark(SAMPLES / "benchmark-v6")
    rows = {row["algo"]: row for row in result.results}
    score = dp.evaluate(dp.load_policy(result.folder / rows["pds"]["policy"]))
    for name in ("power", "delay", "violation", "bounded_gap"):
        assert rows["pds"][name] == pytest.approx(getattr(score, name))
    assert [row["track"] for row in rows.values()] == ["model", "rules"]
    for name, table in (("results", result.results), ("curves", result.curves)):
        with (result.folder / f"{name}.csv").open() as file:
            for row, written in zip(table, csv.DictReader(file), strict=True):
                assert {key: "" if row[key] is None else str(row[key]) for key in written} == written


def test_an_older_benchmarks_policy_takes_its_runs_bounds():
    result = dp.load_benchmark(SAMPLES / "benchmark-v3")
    assert all(
        dp.load_policy(result.folder / row["policy"]).bounds == {"max_delay": 2} for row in result.results
    )


def test_an_older_runs_policy_takes_the_runs_bounds():
    run = dp.load_run(SAMPLES / "run-bounds-v5")
    assert dp.evaluate(dp.load_policy(run.folder)).violation == pytest.approx(run.score.violation, rel=1e-4)


def test_version_6_of_a_run():
    run = dp.load_run(SAMPLES / "run-pds-v6")
    assert (run.finished, run.track, run.policy.bounds) == (True, "rules", {"max_delay": 2})
    assert dp.evaluate(run.policy).bounded_gap == pytest.approx(run.score.bounded_gap)
