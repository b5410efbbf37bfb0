"""A command's text and its JSON tell the same, and the JSON keeps every released key."""

import json
from pathlib import Path

import pytest

import delaypower as dp
from blocks import TRIO
from delaypower.common import limits
from delaypower.eval.formats import percent
from helpers import SAMPLES

RELEASED = json.loads((SAMPLES / "json-keys-0.4.json").read_text())
pytestmark = pytest.mark.usefixtures("no_pictures", "few_checkpoints")


def keys_of(report):
    nested = (f"{key}.{inner}" for key, each in report.items() if isinstance(each, dict) for inner in each)
    return {*report, *nested}


@pytest.fixture
def trio(cli):
    TRIO.save("trio.toml")
    return dp.bracket(TRIO)


@pytest.mark.parametrize("command", RELEASED)
def test_the_released_keys_are_kept(cli, command):
    Path("log.csv").write_text("snr(db)\n" + "1\n5\n3\n" * 50)
    withdrawn = {f"recording.{name}_ci" for name in ("power", "delay", "loss")}  # exact figures have none
    assert set(RELEASED[command].split()) - withdrawn <= keys_of(cli(*command.split(), "--json"))


def test_solve_gives_the_bracket_and_saves_its_policy(cli, trio):
    found, other = cli("solve", "--link", "trio.toml", "--out", "p.json", "--json"), dp.bracket(TRIO, lam=0.2)
    assert (found["lower"], found["upper"], found["width"]) == (trio.lower, trio.upper, trio.width)
    assert dp.load_policy("p.json").to_dict() == trio.policy.to_dict() and found["fallback"] is None
    printed = cli("solve", "--link", "trio.toml", "--lam", 0.2)
    assert f"{other.lower:.5g} {other.upper:.5g} {percent(other.width)}" in " ".join(printed.split())
    assert "congestion-index" in printed


def test_solve_says_when_it_has_only_whittles_bound(cli, monkeypatch):
    monkeypatch.setattr(limits, "BRACKET_CHOICES", 1)
    (cell := TRIO.replace(weights=[1, 1, 1.25])).save("cell.toml")
    found = cli("solve", "--link", "cell.toml", "--json")
    assert "above the limit" in found["fallback"] and found["lower"] == dp.lower_bound(cell)
    assert "of the policy index" in cli("solve", "--link", "cell.toml")


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    ["evaluate round-robin", pytest.param("train --algo plain-ppo --steps 64", marks=pytest.mark.slow)],
)
def test_a_gap_within_a_bracket_is_a_range(cli, trio, command, monkeypatch):
    monkeypatch.setattr("delaypower.eval.scoring.simulation.STEPS", 10_000)
    found = cli(*command.split(), "--link", "trio.toml", "--json")
    assert (found["lower"], found["upper"]) == pytest.approx((trio.lower, trio.upper))
    assert found["least_gap"] < found["gap"] and found["at_most"] and found["optimal"] is None
    assert found["lower_bound"] == dp.lower_bound(TRIO)
    assert f"{percent(found['least_gap'])} to {percent(found['gap'])}" in cli(
        *command.split(), "--link", "trio.toml"
    )


@pytest.mark.slow
def test_a_link_that_sleeps_shows_when_and_how_much(cli):
    best, rows = dp.solve("sensor"), [line.split() for line in cli("solve", "--link", "sensor").splitlines()]
    switches = rows[rows.index(["Queue", "Falls", "asleep", "Wakes"]) + 2 :][:3]
    assert switches == [["0", "always", "never"], ["1", "never", "never"], ["2", "never", "always"]]
    assert sum(row[:1] == ["3"] for row in rows) == 2  # a row in each table, and none for the other modes
    assert any(f"{best.asleep:.10g}" in row for row in rows) and "Asleep" not in cli("solve")
    assert cli("evaluate", "optimal", "--link", "sensor", "--json")["asleep"] == pytest.approx(best.asleep)
    wakeful = dp.diagnose(dp.classical_scheduler("send-at-once", "sensor"), "sensor")
    assert (
        cli("diagnose", "send-at-once", "--link", "sensor", "--json")["wrong_sleep"]
        == wakeful.wrong_sleep
        > 0
    )
    run = cli("train", "--algo", "pds", "--link", "sensor", "--steps", 500, "--out", "run", "--json")
    assert run["asleep"] == pytest.approx(cli("evaluate", "run", "--json")["asleep"]) and run["asleep"] > 0.3


def test_a_randomised_optimum_keeps_its_own_figures_beside_a_score(cli):
    """Under a bound the policy mixes two others, and `optimal` is the one at its multiplier."""
    link = dp.Link(channel={"kind": "discrete", "gains": [1, 4], "probs": [0.5, 0.5]})
    link.save("link.toml")
    found = cli("evaluate", "optimal", "--link", "link.toml", "--max-delay", 2, "--json")
    assert found["delay"] == pytest.approx(2) and found["optimal"]["delay"] != pytest.approx(2)


def test_with_periodic_traffic_the_empty_queues_show_when_it_sleeps(cli):
    dp.Link.load("voice").replace(sleep=dp.Link.load("sensor").sleep).save("link.toml")
    assert "0, phase 5 always never" in " ".join(cli("solve", "--link", "link.toml").split())


def test_the_percentiles_in_the_json_are_the_scored_policys(cli):
    assert cli("evaluate", "send-at-once", "--json")["percentiles"] == {"50": 1, "99": 1, "99.999": 1}


@pytest.mark.slow
@pytest.mark.usefixtures("no_workers", "trio")
def test_bench_gives_the_range_as_each_run_ends(cli, monkeypatch):
    said = []
    monkeypatch.setattr("delaypower.cli.output.say", lambda text, **_: said.append(text))
    found = cli("bench", "--scenarios", "trio.toml", "--seeds", 1, "--steps", 64, "--out", "out", "--json")
    assert found["results"]
    for row in found["results"]:
        assert f"{row['algo']}: gap {percent(row['least_gap'])} to {percent(row['gap'])}" in " ".join(said)
