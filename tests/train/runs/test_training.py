import csv
import signal

import numpy as np
import pytest

import delaypower as dp
from delaypower.train import DelayPowerVecEnv
from delaypower.train.runs import folders, training
from helpers import RADIOS, TINY, once_midway

ALGOS = ["pds", "ppo", "maskable-ppo", "dqn", "deep-pds"]


def short(algo, link=None, max_delay=None, seed=1):
    settings = {"pds": None, "deep-pds": {"copies": 8}}.get(algo, TINY)
    return training.plan(algo, link, 1_500, seed, settings, max_delay=max_delay)


@pytest.fixture
def some_checkpoints(monkeypatch):
    monkeypatch.setattr("delaypower.train.learners.rounds.CHECKPOINTS", 3)


def interrupt():
    signal.raise_signal(signal.SIGINT)


def same(one, other):
    return one.policy.to_dict() == other.policy.to_dict() and [c.gap for c in one.curve] == [
        c.gap for c in other.curve
    ]


@pytest.mark.slow
def test_pds_meets_its_target_after_10000_slots(few_checkpoints):
    gaps = [dp.learn("pds", steps=10_000, seed=seed).score.gap for seed in range(5)]
    assert min(gaps) > 0 and np.median(gaps) <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["rayleigh", "correlated", "bursty", "frames", RADIOS["everything"]])
def test_pds_carries_over(scenario, few_checkpoints):
    assert 0 < dp.learn("pds", scenario, steps=10_000).score.gap < 0.005


@pytest.mark.slow
def test_pds_meets_a_delay_bound(few_checkpoints):
    run = dp.learn("pds", max_delay=2)
    assert run.score.delay == pytest.approx(2, rel=0.03) and 0 <= run.excess_power < 0.003


@pytest.mark.slow
@pytest.mark.parametrize("algo", [each for each in ALGOS if each != "ppo"])  # ppo resumes on a cell, below
def test_ctrl_c_keeps_the_run_and_resuming_gives_the_unbroken_result(algo, tmp_path, some_checkpoints):
    bound = {} if algo == "pds" else {"max_delay": 1.4}  # its safety test would leave no checkpoint midway
    run = short(algo, RADIOS["everything"], **bound)
    with folders.started(run, tmp_path), pytest.raises(KeyboardInterrupt):
        training.train(run, once_midway(interrupt))
    stopped = dp.load_run(tmp_path)
    assert not stopped.finished and stopped.curve[-1].steps < 1_500
    training.train(stopped)
    resumed = dp.load_run(tmp_path)
    assert resumed.finished and same(resumed, training.train(short(algo, RADIOS["everything"], **bound)))


@pytest.mark.slow
@pytest.mark.parametrize("algo", ALGOS)
def test_the_curve_starts_with_the_untrained_policy(algo, few_checkpoints):
    run = training.train(short(algo))
    assert run.curve[0].steps == 0
    if "pds" in algo:  # with no values yet, it sends only what it must
        assert run.curve[0].gap == pytest.approx(1.9367, abs=1e-4)
    else:  # any update moves a network's thresholds
        assert run.curve[0].gap != run.curve[1].gap


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "deep-pds"])
def test_a_cells_run_is_stored_and_resumed(algo, tmp_path, some_checkpoints):
    cell = {"users": [RADIOS["everything"].replace(deadline=2), "bursty"]}
    run = short(algo, cell)
    with folders.started(run, tmp_path), pytest.raises(KeyboardInterrupt):
        training.train(run, once_midway(interrupt))
    resumed = training.train(dp.load_run(tmp_path))
    assert same(resumed, training.train(short(algo, cell))) and len(dp.load_run(tmp_path).score.delays) == 2
    assert dp.evaluate(dp.load_policy(tmp_path)).gap == pytest.approx(resumed.score.gap, rel=1e-12)
    if resumed.model:
        seen = DelayPowerVecEnv(500, cell, seed=0).reset()
        assert (resumed.model.predict(seen, deterministic=True)[0] == resumed.policy.predict(seen)[0]).all()


@pytest.mark.slow
def test_training_uses_one_thread_and_gives_the_others_back():
    import torch

    torch.set_num_threads(2)
    seen = set()
    training.train(short("ppo"), lambda *_: seen.add(torch.get_num_threads()))
    assert (seen, torch.get_num_threads()) == ({1}, 2)
    torch.set_num_threads(1)


@pytest.mark.slow
def test_a_run_folder_holds_everything_and_is_never_overwritten(tmp_path, monkeypatch):
    monkeypatch.setattr("delaypower.eval.plots.run_pictures.LONG_RUN", 600)
    run = dp.learn("maskable-ppo", lam=0.1, steps=600, out=tmp_path, settings=TINY)
    pictures = {"policy.png", "curve.png", "convergence.png", "convergence.gif"}
    assert pictures | {"run.json", "policy.json", "model.zip", "curve.csv"} < {
        path.name for path in tmp_path.iterdir()
    }
    last = list(csv.DictReader((tmp_path / "curve.csv").read_text().splitlines()))[-1]
    assert float(last["gap"]) == run.score.gap and 0 < float(last["randomness"]) < 1
    assert {"agreement", "error_q2_s2", "monotone_in_gain", "monotone_in_queue"} < last.keys()
    assert dp.evaluate(dp.load_policy(tmp_path / "model.zip", trust=True), lam=0.1) == run.score
    drawing = dp.evaluate(run.model, lam=0.1, sampled=True).gap
    assert float(last["sampled_gap"]) == dp.load_run(tmp_path).curve[-1].sampled_gap == drawing
    (tmp_path / "model.zip").write_bytes(b"a folder opens without its pickles")
    assert dp.load_run(tmp_path).score == run.score and "torch" in dp.load_run(tmp_path).versions
    with pytest.raises(dp.InputError, match=r"out: .*already exists"):
        dp.learn("pds", out=tmp_path)


def test_settings_come_from_a_file(tmp_path):
    (tmp_path / "mine.toml").write_text("[pds]\nsteps = 300\npatience = 5\n[ppo]\ngamma = 0.9\n", "utf-16")
    run = dp.learn("pds", settings=tmp_path / "mine.toml")
    assert (run.curve[-1].steps, run.settings["patience"]) == (300, 5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"algo": "sac"}, "algo: must be one of plain-ppo"),
        ({"steps": 0}, "steps:"),
        ({"seed": -1}, "seed:"),
        ({"max_delay": 0.5}, "max_delay: .*cannot be met"),
        ({"lam": 1, "max_delay": 2}, "one objective"),
        ({"settings": {"gama": 0.9}}, "gama: unknown key"),
        ({"settings": {"n_steps": 7}}, "n_steps: must divide"),
    ],
)
def test_bad_input_leaves_no_folder(keywords, message, tmp_path):
    with pytest.raises(dp.InputError, match=message):
        dp.learn(**keywords, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_short_run_has_fewer_checkpoints_and_the_same_result(monkeypatch):
    few = dp.learn("pds", steps=3_000)
    monkeypatch.setattr("delaypower.train.runs.agent_runs.ALL_POINTS", 0)
    many = dp.learn("pds", steps=3_000)
    assert len(few.curve) == 3 < 10 < len(many.curve) and few.curve[0].steps == 0
    assert few.score == many.score and few.online_gap == many.online_gap
