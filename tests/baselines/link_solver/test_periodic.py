"""The optimum under periodic traffic, against reference values and against the chain written out."""

import json

import numpy as np
import pytest

import delaypower as dp
from brute_force import written_out
from caveats import notes_of
from delaypower.baselines.chains import embedded
from delaypower.common import progress
from helpers import ROOT

REFERENCES = {each["name"]: each for each in json.loads((ROOT / "tests/support/periodic.json").read_text())}
VOICE = dp.Link.load("voice")


def flow(offset, period=3):
    return VOICE.replace(arrivals=dp.periodic_arrivals(period, 1, offset), deadline=3)


@pytest.mark.parametrize("name", REFERENCES)
def test_the_references(name):
    reference = REFERENCES[name]
    for case in reference["cases"]:
        best = dp.solve(reference["link"], **case["given"])
        for key, value in case["expect"].items():
            assert getattr(best, key) == pytest.approx(value, rel=1e-7 if key == "lagrangian" else 1e-5)
    if "states" in reference:
        bands = len(reference["link"]["channel"].get("edges", [])) + 1
        assert len(best.policy.states) * bands == reference["states"]
    if name in ("xr", "voice"):
        assert dp.Link.load(name) == dp.Link(**reference["link"])


def test_sweeps_agree_with_the_direct_solve(monkeypatch):
    monkeypatch.setattr(embedded, "MOST_FILL", 0)
    best = dp.solve(REFERENCES["overlapping"]["link"], lam=0.002)
    assert best.lagrangian == pytest.approx(0.4004985843, rel=1e-8)


@pytest.mark.parametrize("deadline", [None, 4])
def test_every_figure_is_that_of_the_chain_written_out(deadline):
    short = {"period": 2.25, "packets": [0, 0.5, 0.5]}
    chain = written_out(short)
    links = [
        VOICE.replace(arrivals=each, deadline=deadline)
        for each in (short, chain | {"transitions": chain["transitions"].tolist()})
    ]
    gains, figures = np.random.default_rng(0).exponential(size=50), []
    for link in links:
        best, blind = dp.solve(link), dp.classical_scheduler("channel-blind", link)
        replayed = dp.evaluate(best.policy, link, replay=gains)
        figures.append([*dp.latency(best.policy, link).late([1, 2, 4]), replayed.power, replayed.hindsight])
        figures[-1] += [dp.evaluate(blind, link).gap, dp.solve_lp(link, bins=3).lagrangian]
    assert figures[0] == pytest.approx(figures[1], rel=1e-7)


def test_the_longest_period_has_the_cost_of_a_lone_packet():
    """Packets never meet, so each is an optimal stopping problem: wait for the better of two gains."""
    link = {
        "arrivals": dp.periodic_arrivals(1_024, 1),
        "channel": {"kind": "discrete", "gains": [1, 4], "probs": [0.5, 0.5]},
    }
    assert dp.solve(link, lam=0.05).lagrangian * 1_024 == pytest.approx(0.25 + 2 * 0.05, rel=1e-9)


def test_a_recording_waits_for_the_offset():
    link = dp.Link(arrivals=dp.periodic_arrivals(5.5, 1, offset=3))
    score = dp.evaluate(lambda seen: 1, link, replay=[1, 2, 4, 8, 1])
    assert score.power == pytest.approx(1 / 8 / 5) and score.hindsight == pytest.approx(2 * 0.05 / 5)


def test_an_open_offset_is_averaged_over_and_said():
    costs = [dp.solve(dp.Cell(users=[flow(1), flow(offset)])).lagrangian for offset in range(3)]
    for users in ([flow(1), flow(2)], [flow(None), flow(None, period=4)]):  # these meet in every alignment
        assert not notes_of(dp.solve, dp.Cell(users=users))
    cell = dp.Cell(users=[flow(0), flow(None)])
    for call in (dp.solve, lambda cell: dp.evaluate(dp.classical_scheduler("index", cell), cell)):
        assert f"the optimum is from {min(costs):.6g} to {max(costs):.6g}" in notes_of(call, cell)
        found = call(cell)
        assert found.lagrangian / (1 + getattr(found, "gap", 0)) == pytest.approx(np.mean(costs), rel=1e-7)
    assert "users[1]: offset: " in notes_of(dp.solve, dp.Cell(users=[flow(0), flow(1, period=3.5)]))


@pytest.mark.slow
def test_many_flows_in_step_solve_and_play_as_solved():
    cell = dp.Cell(users=[flow(2 * user, period=16) for user in range(8)])  # 19^8 combinations
    best = dp.solve(cell)
    played = dp.simulate(best.policy, cell, steps=64_000)
    assert played.gap == pytest.approx(0, abs=1e-7) and played.power == pytest.approx(best.power, rel=0.05)
    assert len(dp.plot(best).axes) == 1
    shifted = dp.Cell(users=[flow(1, period=16), *cell.users[1:]])
    with pytest.raises(dp.InputError, match="solved for other offsets"):
        dp.evaluate(best.policy, shifted)


def test_a_large_policy_is_shown_by_packets_and_slots_left(cli):
    policy = dp.solve("xr").policy
    row = policy.states.tolist().index([5, *[0] * 12, 5, *[0] * 6, 13])  # five packets have waited 13 slots
    first, second = policy.thresholds()[row, :2]
    assert dp.plot(policy).axes[1].collections[0].get_array()[5 - 1, 7 - 1] == pytest.approx(second)
    lines = [line.split() for line in cli("solve", "--link", "xr").splitlines()]
    entry = next(line for line in lines if line[:1] == ["7"])
    assert entry[3] == f"{first:#.3g}" and ["Slots", "left", "1", "3", "5"] in [line[:5] for line in lines]


def test_a_long_solve_shows_progress_if_asked(capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    dp.solve("xr")
    assert capsys.readouterr().err == ""
    dp.solve("xr", progress=True)
    assert "Solving 354 states, round 1" in capsys.readouterr().err
