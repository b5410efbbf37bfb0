"""Two bounds at once, and the least loss for a power budget."""

import json
import re

import numpy as np
import pytest

import delaypower as dp
from helpers import ROOT, discrete

REFERENCE = json.loads((ROOT / "tests" / "support" / "bounds.json").read_text())
BURSTY = dp.Link.load("bursty")


@pytest.mark.parametrize("case", [0, 1])
@pytest.mark.parametrize("entry", REFERENCE, ids=lambda entry: entry["name"])
def test_the_reference_values(entry, case):
    given, expect = entry["cases"][case].values()
    best = dp.solve(entry["link"], **given)
    for name, value in expect.items():
        assert getattr(best, name) == pytest.approx(
            value, rel=2e-2 if name in ("lam", "drop_penalty") else 1e-4
        )
    assert best.lower_bound == pytest.approx(best.lagrangian, rel=1e-6)
    assert best.policy.link.drop_penalty == best.drop_penalty == best.multipliers[-1]


def test_a_bound_with_room_to_spare_has_no_price():
    by_loss, by_delay = (
        dp.solve(BURSTY, max_loss=0.003),
        dp.solve(BURSTY.replace(drop_penalty=0), max_delay=2.3),
    )
    for given, alone, prices in (
        ((50, 0.003), by_loss, (0, by_loss.drop_penalty)),
        ((2.3, 0.5), by_delay, (by_delay.lam, 0)),
    ):
        best = dp.solve(BURSTY, max_delay=given[0], max_loss=given[1])
        assert best.power == pytest.approx(alone.power, rel=1e-6)
        assert (best.lam, best.drop_penalty) == pytest.approx(prices, rel=1e-4, abs=0)


def test_with_discrete_gains_it_randomises_and_agrees_with_a_linear_program():
    from scipy.optimize import linprog

    link = BURSTY.replace(channel=discrete([0.5, 2, 6]), drop_penalty=0)
    best = dp.solve(link, max_delay=2, max_loss=0.003)
    assert isinstance(best.policy, dp.RandomizedPolicy) and min(best.multipliers) > 0
    mdp, priced = (dp.to_mdp(link.replace(drop_penalty=price), lam=0, bins=[1, 4]) for price in (0, 1))
    power, lost = -mdp.R.T.ravel(), (mdp.R - priced.R).T.ravel()
    queue, load = np.tile(mdp.observations[:, 0], 4), np.arange(7) @ link.arrivals
    balance = np.hstack([each.toarray().T - np.eye(len(mdp.R)) for each in mdp.P])
    program = linprog(
        power,
        [queue + 2 * lost, lost],
        [2 * load, 0.003 * load],
        [*balance, np.ones(len(power))],
        [0] * len(balance) + [1],
    )
    assert best.power == pytest.approx(program.fun, rel=1e-6)
    score = dp.evaluate(best.policy, link, max_delay=2, max_loss=0.003)
    assert (score.violation, score.bounded_gap) == pytest.approx((0, 0), abs=1e-6)


def test_each_broken_bound_is_fined_by_its_own_multiplier():
    bounds, policy = {"max_delay": 2.3, "max_loss": 0.003}, dp.solve(BURSTY).policy
    best, score, load = (
        dp.solve(BURSTY, **bounds),
        dp.evaluate(policy, BURSTY, **bounds),
        np.arange(7) @ BURSTY.arrivals,
    )
    late, lost = (score.delay - 2.3) * load * (1 - score.loss), (score.loss - 0.003) * load
    assert min(late, lost) > 0 and score.violation == pytest.approx(score.loss / 0.003 - 1)
    assert score.bounded_gap == pytest.approx(
        (score.power + 2 * (best.lam * late + best.drop_penalty * lost)) / best.power - 1
    )
    played = dp.simulate(policy, BURSTY, **bounds)
    assert played.bounded_gap == pytest.approx(score.bounded_gap, abs=np.ptp(played.bounded_gap_ci))


def test_a_cell_keeps_both_for_each_user(cli):
    bounds = {"max_delay": [2.5, 4], "max_loss": 0.002}
    best = dp.solve("cell-2", **bounds)
    assert (*best.delays, best.losses[1]) == pytest.approx((2.5, 4, 0.002), rel=1e-6)
    assert best.losses[0] < 0.002 and best.multipliers[2] == 0
    score = dp.evaluate(best.policy, "cell-2", **bounds)
    assert (score.violation, score.bounded_gap) == pytest.approx((0, 0), abs=1e-6)
    assert "Multiplier, loss" in cli("solve", "--link", "cell-2", "--max-delay", 2.5, 4, "--max-loss", 0.002)


@pytest.mark.slow
def test_bounds_that_cannot_be_met_say_what_can():
    with pytest.raises(dp.InputError, match=r"max_loss: .* attainable loss is 0\.00055"):
        dp.solve(BURSTY, max_delay=3, max_loss=1e-4)
    with pytest.raises(dp.InputError, match="cannot be met together") as error:
        dp.solve("cell-2", max_delay=1.2, max_loss=0.002)
    nearest = {name: float(value) for name, value in re.findall(r"(max_\w+)=([\d.]+)", str(error.value))}
    assert max(dp.solve("cell-2", **nearest).delays) <= nearest["max_delay"] * (1 + 1e-6)
    with pytest.raises(dp.InputError, match="cannot be met together"):
        dp.solve("cell-2", **{name: 0.98 * value for name, value in nearest.items()})


@pytest.mark.parametrize("link", [BURSTY, BURSTY.replace(channel=discrete([0.5, 2, 6]))])
def test_the_least_loss_for_a_power_undoes_the_least_power_for_a_loss(link):
    assert dp.solve(
        link, max_power=dp.solve(link, max_loss=0.01).power, minimize="loss"
    ).loss == pytest.approx(0.01)
    at_once = dp.evaluate(dp.classical_scheduler("send-at-once", link), link)
    assert dp.solve(link, max_power=99, minimize="loss").loss == pytest.approx(at_once.loss)
    assert dp.solve(link, max_power=0, minimize="loss").loss == 1


def test_the_commands(cli):
    assert "--minimize loss" in cli("solve", "--link", "urllc", "--max-power", 0.5, status=2)
    assert cli("solve", "--link", "bursty", "--max-power", 0.7, "--minimize", "loss", "--json")[
        "loss"
    ] == pytest.approx(0.0092725, rel=1e-4)
    both = ["--link", "bursty", "--max-delay", 9, "--max-loss", 0.003]
    assert "delay is slack" in cli("solve", *both)
    assert cli("evaluate", "optimal", *both, "--json")["bounded_gap"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dp.solve(BURSTY, minimize="loss"), "minimize: .*give max_power"),
        (lambda: dp.solve(BURSTY, max_power=1, minimize="speed"), "minimize: .*delay or loss"),
        (lambda: dp.solve(max_power=1, minimize="loss"), "minimize: this link never loses"),
        (lambda: dp.solve("cell-2", max_power=1, minimize="loss"), "max_power: .*not offered for a cell"),
        (lambda: dp.solve(BURSTY, max_power=1, max_delay=2), "one objective"),
        (lambda: dp.solve(BURSTY, max_power=1, minimize="loss", replay=[1, 2]), "max_power: .*recording"),
        (lambda: dp.solve(BURSTY, max_delay=2, max_loss=0.1, replay=[1, 2]), "max_loss: .*recording"),
        (lambda: dp.solve_lp(BURSTY, max_delay=2, max_loss=0.1), "solve_lp takes one bound"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(dp.InputError, match=message):
        call()


@pytest.mark.filterwarnings("error")
def test_a_loss_bound_with_room_is_not_taken_for_a_cheap_drop():
    bounds = {"max_delay": 2.6, "max_loss": 0.99}
    best = dp.solve("bursty", **bounds)
    assert best.loss > 0.01 and best.drop_penalty == 0
    assert dp.evaluate(best.policy, "bursty", **bounds).bounded_gap == pytest.approx(0, abs=1e-5)
