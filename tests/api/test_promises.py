"""What later releases must keep: the public names, and stored files. Never edit a sample."""

import pkgutil
import shutil

import pytest

import delaypower as dp
from helpers import SAMPLES

RELEASED = """
    InputError Link RandomizedPolicy SolverError ThresholdPolicy bench bernoulli_arrivals cells_for
    classical_scheduler derandomize evaluate fit_arrivals fit_channel frontier learn load_benchmark
    load_policy load_run markov_rayleigh poisson_arrivals read_trace resume simulate solve solve_lp structure
"""


def test_the_released_names_exist():
    assert all(name in dp.__all__ and callable(getattr(dp, name)) for name in RELEASED.split())


@pytest.mark.parametrize(
    "path",
    [
        "delaypower.train.features:LinkFeatures",
        "delaypower.envs.env:DelayPowerEnv",
        "delaypower.envs.env:MODelayPowerEnv",
        "delaypower.envs.vector:DelayPowerVectorEnv",
    ],
)
def test_the_paths_in_stored_models_and_specs_resolve(path):
    assert pkgutil.resolve_name(path).__name__ == path.partition(":")[2]


def test_version_1_of_links_and_settings():
    link = dp.Link.load(SAMPLES / "link-v1.toml")
    assert dp.solve(link).lagrangian == pytest.approx(0.435658777919) and link.recording.missing == (0,)
    assert dp.learn("pds", settings=SAMPLES / "settings-v1.toml").settings["patience"] == 3


@pytest.mark.parametrize(("name", "power"), [("thresholds", 0.192178336684), ("randomized", 0.234870243)])
def test_version_1_of_policies(name, power):
    score = dp.evaluate(dp.load_policy(SAMPLES / f"policy-{name}-v1.json"))
    assert (score.power, score.delay) == pytest.approx((power, 2))


@pytest.mark.parametrize("algo", ["pds", "ppo", "dqn"])
def test_version_1_of_a_stopped_run(algo, tmp_path):
    folder = shutil.copytree(SAMPLES / f"run-{algo}-v1", tmp_path / "run")
    run = dp.load_run(folder)
    assert not run.finished and dp.evaluate(run.policy).gap == pytest.approx(run.score.gap)
    if algo != "pds":
        assert dp.evaluate(dp.load_policy(folder / "model.zip")).gap == pytest.approx(run.score.gap, rel=1e-4)
    resumed = dp.resume(folder)
    assert resumed.finished and resumed.curve[0] == run.curve[0] and resumed.curve[-1].steps >= run.steps


def test_version_1_of_a_benchmark():
    gaps = {row.algo: row.gap for row in dp.load_benchmark(SAMPLES / "benchmark-v1").ranking}
    assert len(gaps) == 6 and gaps["channel-blind"] == pytest.approx(0.3937, abs=5e-5)


def test_version_2_of_a_run():
    folder = SAMPLES / "run-ppo-v2"
    drawing = dp.evaluate(dp.load_policy(folder / "model.zip"), sampled=True)
    assert dp.load_run(folder).curve[-1].sampled_gap == pytest.approx(drawing.gap, rel=1e-5)
    assert dp.load_run(SAMPLES / "run-ppo-v1").curve[-1].sampled_gap is None
