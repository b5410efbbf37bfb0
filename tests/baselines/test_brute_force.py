"""`solve` against a solver that shares neither its code nor its tables."""

import ast
import json
import os
from pathlib import Path

import numpy as np
import pytest

import brute_force
import delaypower as dp
from brute_force import BruteForce
from helpers import ROOT
from small_problems import FAMILIES, awkward_cell, awkward_link, small_cell, small_link

SEEDS = range(int(os.environ.get("BRUTE_FORCE_SEEDS", 40)))
AWKWARD = {each["name"]: each for each in json.loads((ROOT / "tests/support/awkward.json").read_text())}


def close(value):
    return pytest.approx(value, rel=1e-6, abs=1e-9)


def spend(solution, brute):
    losses = zip(brute.users, solution.losses, strict=True)
    return solution.power + sum(user.drop_penalty * user.load * loss for user, loss in losses)


def test_it_imports_nothing_of_the_product_and_matches_the_reference():
    source = ast.parse(Path(brute_force.__file__).read_text("utf-8"))
    assert "delaypower" not in "".join(map(ast.unparse, source.body[1:]))
    assert BruteForce(AWKWARD["least delay under a deadline"]["link"]).delay_within(5) == close(2.499305866)


@pytest.mark.parametrize("name", AWKWARD)
def test_the_awkward_references(name):
    (case,) = AWKWARD[name]["cases"]
    best = dp.solve(AWKWARD[name]["link"], **case["given"])
    assert {key: getattr(best, key) for key in case["expect"]} == pytest.approx(case["expect"], rel=1e-6)


@pytest.mark.slow
def test_the_frontier_runs_from_the_least_delay_to_the_least_spend():
    link = AWKWARD["least delay under a deadline"]["link"]
    curve, brute = dp.frontier(link), BruteForce(link)
    assert curve.delay[0] == close(2.499305866)
    assert curve.power[-1] + 20 * 0.9 * curve.loss[-1] == close(brute.lagrangian(0))
    assert dp.frontier(link, loss=True).loss[-1] == close(brute.least(brute.lost[0]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("make", [small_link, small_cell])
def test_under_a_multiplier(make, seed):
    problem = make(np.random.default_rng(seed))
    brute = BruteForce(problem)
    for lam in (0.02, 0.7):
        assert dp.solve(problem, lam=lam).lagrangian == close(brute.lagrangian(lam))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the long-run cost depends", "ignore:.*its offset changes no")
@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 4])
@pytest.mark.parametrize("make", [awkward_link, awkward_cell])
@pytest.mark.parametrize("family", FAMILIES)
def test_awkward_families_under_a_multiplier(family, make, seed):
    problem = make(family, np.random.default_rng(seed))
    brute = BruteForce(problem)
    for lam in (0.02, 0.7):
        expected = brute.lagrangian_by_howard(lam) if family == "light" else brute.lagrangian(lam)
        assert dp.solve(problem, lam=lam).lagrangian == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS[: len(SEEDS) // 4])
@pytest.mark.parametrize("family", ["periodic", "on-off", "unpausing"])
def test_awkward_links_under_each_bound(family, seed):
    """The queue can be drained, and that pays. Otherwise no stationary policy need meet a bound."""
    link = awkward_link(family, np.random.default_rng(seed))
    check_each_bound(link | {"max_rate": 3, "energy": [0, 0.5, 1.2, 2], "drop_penalty": 20})


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_link_under_each_bound(seed):
    check_each_bound(small_link(np.random.default_rng(seed)))


def check_each_bound(link):
    brute = BruteForce(link)
    least, cheapest = brute.delay_within(), brute.lagrangian(0)
    if least is None:  # the peak power bars every rate, and the buffer stays full
        assert dp.solve(link, max_power=1e3).delay == np.inf
        return
    fastest = dp.solve(link, max_power=1e3)
    assert fastest.delay == close(least)
    with pytest.raises(dp.InputError, match="attainable delay") as refusal:
        dp.solve(link, max_delay=0.999 * least)
    assert float(str(refusal.value).split()[-3]) == close(least)
    assert spend(dp.solve(link, max_delay=fastest.delay), brute) == close(spend(fastest, brute))

    for bound in (1.02 * least, 1.4 * least):
        best = dp.solve(link, max_delay=bound)
        assert spend(best, brute) == close(brute.spend_within(bound)) and best.delay <= bound * (1 + 1e-8)
    for share in (0.3, 0.9):
        budget = cheapest + share * (spend(fastest, brute) - cheapest) + 1e-7
        best = dp.solve(link, max_power=budget)
        assert best.delay == close(brute.delay_within(budget)) and spend(best, brute) <= budget * (1 + 1e-8)
    with pytest.raises(dp.InputError, match="cannot be met"):
        dp.solve(link, max_power=0.999 * cheapest)

    if link.get("overflow") == "drop":
        fewest = brute.least(brute.lost[0])
        for bound in fewest + np.array([0.02, 0.5]) * (1 - fewest):
            best = dp.solve(link, max_loss=min(bound, 1))
            assert best.power == close(brute.power_within(bound)) and best.loss <= bound * (1 + 1e-8)
        if fewest > 1e-6:
            with pytest.raises(dp.InputError, match="cannot be met"):
                dp.solve(link, max_loss=0.999 * fewest)
