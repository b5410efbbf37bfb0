"""Whatever is passed is used, or refused if the result would mislead, or else draws a warning."""

from pathlib import Path

import numpy as np
import pytest

import delaypower as dp
from delaypower.common import progress
from delaypower.learning import planned
from delaypower.train.benchmark.planning import plan_jobs
from delaypower.train.settings import settings_for

pytestmark = pytest.mark.usefixtures("cli")  # for its empty folder


def agent(make_env, steps, seed):
    return at_once


def at_once(seen):
    return np.full(len(seen), 2)


def plan_bench(algos, agents=(), settings=None, steps=None):
    return plan_jobs(["paper"], algos, agents, None, 1, steps, settings)


def plan_run(algo, settings, link=None, max_delay=None, steps=None):
    with planned(algo, None, link, steps, 0, settings, max_delay=max_delay):
        pass


@pytest.mark.parametrize(
    ("algos", "agents", "settings"),
    [
        ([], [agent], {"gamma": 0.9}),
        (["pds"], [agent], {"ppo": {"gamma": 0.9}}),
        (["stock-ppo"], [], {"gamma": 0.9}),
        (["stock-ppo"], [], {"ppo": {"gamma": 0.9}}),
    ],
)
def test_settings_that_reach_nobody_are_refused(algos, agents, settings):
    with pytest.raises(dp.InputError, match=r"settings: .* cannot change (agent|stock-ppo)"):
        plan_bench(algos, agents, settings)


def test_settings_are_not_taken_in_place_of_algorithms():
    with pytest.raises(dp.InputError, match=r"algos: .*settings="):
        plan_bench({"pds": {"patience": 3}})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plan_bench(["pds"], [agent], {"steps": 9}), "settings: they change pds, but not agent"),
        (lambda: plan_bench([], settings={"gamma": 0.9}), "settings: no learner"),
        (lambda: plan_bench([], steps=9), "steps: no learner"),
        (lambda: plan_bench(["index"]), "index is left out"),
        (lambda: plan_bench(["pds"], settings={"pds": {"steps": 9}}, steps=5), "steps has no effect on pds"),
        (lambda: plan_run("maskable-ppo", {"ppo": {"gamma": 0.9}}), r"add \[maskable-ppo\]"),
        (lambda: plan_run("pds", {"steps": 9}, max_delay=2), "steps has no effect.*bounded_steps"),
        (lambda: plan_run("pds", {"bounded_steps": 9}), "bounded_steps has no effect"),
        (lambda: plan_run("ppo", {"ent_coef": 0.5, "head": "worth"}), "ent_coef has no effect"),
        (lambda: plan_run("ppo", {"temperatures": [1, 1], "head": "plain"}), "temperatures has no effect"),
        (lambda: plan_run("ppo", {"gae_lambda": 0.9}, "correlated"), "gae_lambda has no effect"),
        (lambda: plan_run("ppo", {"band_lambda": 0.9}), "band_lambda has no effect"),
        (lambda: plan_run("plain-ppo", {"multiplier_step": 1}), "multiplier_step has no effect"),
        (lambda: dp.evaluate(dp.solve().policy, grid=8), "grid: "),
        (lambda: dp.latency(dp.solve().policy, grid=8), "grid: "),
        (lambda: dp.evaluate(at_once, grid=8, replay=[1, 2]), "grid: "),
    ],
)
def test_a_needless_argument_draws_a_note(call, message, noted):
    with noted(message):
        call()


def test_arguments_that_are_used_draw_none(caplog):
    plan_run("ppo", dict(settings_for("ppo")), steps=9)
    plan_run("pds", {"steps": 9, "bounded_steps": 8})
    plan_run("ppo", {"ent_coef": 0.5, "gae_lambda": 0.9, "head": "plain"}, "correlated")
    plan_run("plain-ppo", {"ent_coef": 0.5, "gae_lambda": 0.9}, "correlated")
    plan_bench(["pds", "ppo", "optimum"], [agent], {"pds": {"patience": 3}})
    plan_bench([], [agent], {})
    dp.evaluate(at_once, grid=8)
    assert not caplog.messages


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("evaluate optimal --seed 1", "seed: "),
        ("evaluate optimal --normalization stats.pkl", "normalization: "),
    ],
)
def test_a_needless_flag_draws_a_note(cli, monkeypatch, arguments, message):
    said = []
    monkeypatch.setattr("delaypower.cli.complain", lambda *words: said.append(": ".join(words)))
    assert "optimal" in cli(*arguments.split())
    assert len(said) == 1 and said[0].startswith(f"Note: {message}")


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("asked", [False, True])
def test_a_log_gets_progress_only_if_asked(asked, capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr("delaypower.train.benchmark.executors.run_locally", lambda *_: (each for each in ()))
    monkeypatch.setattr("delaypower.train.benchmark.running._publish", lambda *_: None)
    user = dp.Link.load("bursty").replace(buffer=2, drop_penalty=7.25 + asked)  # not solved before
    dp.learn("pds", dp.Cell(users=[user] * 2), steps=10, progress=asked)
    lines = capsys.readouterr().err.splitlines()
    assert [line.startswith("pds") for line in lines[:1] + lines[-1:]] == [
        False,
        True,
    ] * asked  # solver first
    dp.bench(out="out", progress=asked)
    assert capsys.readouterr().err == "0 of 8 runs (0%)\n" * asked


def test_a_command_writes_its_progress_to_a_log(cli, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    dp.Link(buffer=7).save("link.toml")
    Path("out").write_text("")  # the fixture gives stderr only on failure
    said = cli("frontier", "--link", "link.toml", "--bins", 2, "--out", "out/curve.png", status=1)
    assert said.index("Error: out") > 0
