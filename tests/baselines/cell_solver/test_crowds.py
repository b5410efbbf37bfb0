"""Alike users counted together: against reference values, and against counting them apart."""

import json
import tomllib

import numpy as np
import pytest

import delaypower as dp
from brute_force import BruteForce
from delaypower.baselines.policies.cell_policies import SeparatePolicy
from delaypower.common import limits
from delaypower.envs.model.joint_states import groups_of
from helpers import ROOT, discrete
from small_problems import small_link

REFERENCES = json.loads((ROOT / "tests/support/crowds.json").read_text())
BY_NAME = {each["name"]: each for each in REFERENCES}
CROWD_8 = dp.Cell(**BY_NAME["crowd-8"]["link"])
TOLERANCES = {"lagrangian": 1e-7, "multipliers": 1e-3}


@pytest.mark.slow
@pytest.mark.parametrize("reference", REFERENCES, ids=lambda each: each["name"])
def test_the_references(reference):
    (case,) = reference["cases"]
    best = dp.solve(reference["link"], **case["given"])
    for key, value in case["expect"].items():
        assert getattr(best, key) == pytest.approx(value, rel=TOLERANCES.get(key, 1e-5))
    assert 0 <= 1 - best.lower_bound / best.lagrangian <= 1e-6
    if "states" in reference:
        assert len(best.policy.to_dict()["parts"]["values"]) == reference["states"]
    if reference["name"] in ("crowd-16", "crowd-32"):
        assert dp.Cell.load(reference["name"]) == dp.Cell(**reference["link"])


def random_users(rng):
    """Three or four users of two kinds in any order, with every feature that a group may have."""
    kinds = []
    for _ in range(2):
        link = small_link(rng, user=True)
        link["arrivals"] = (
            link["arrivals"]["phases"][0] if isinstance(link["arrivals"], dict) else link["arrivals"]
        )
        kinds.append(link | {"channel": link["channel"].get("base", link["channel"])})
    return [kinds[each] for each in rng.permutation([0, 0, 0, 1][rng.integers(2) :])]


def told_apart(cell):
    return dp.Cell(users=cell.users, weights=list(1 + 1e-13 * np.arange(len(cell.users))))


@pytest.mark.parametrize("seed", range(12))
def test_counting_together_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    cell = dp.Cell(
        users=[
            user | {"channel": {"kind": "uniform", "low": 0.2, "high": 1 + user["channel"]["gains"][-1]}}
            for user in random_users(rng)
        ]
    )
    apart = told_apart(cell)
    assert groups_of(cell) and not groups_of(apart)
    together, separate = dp.solve(cell), dp.solve(apart)
    index = dp.classical_scheduler("index", cell)
    for one, other in ((together, separate), (dp.evaluate(index, cell), dp.evaluate(index, apart))):
        assert one.lagrangian == pytest.approx(other.lagrangian, rel=1e-8)
        assert [one.power, *one.delays, *one.losses] == pytest.approx(
            [other.power, *other.delays, *other.losses], rel=1e-5
        )
    # Each table also plays in the other's numbering.
    assert dp.evaluate(together.policy, apart).gap == pytest.approx(0, abs=1e-7)
    assert dp.evaluate(separate.policy, cell).gap == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_discrete_gains_counted_together_against_brute_force(seed, monkeypatch):
    users = random_users(np.random.default_rng(seed))[:3]
    users = [user | {"deadline": None, "drop_penalty": user["drop_penalty"] + 0.125} for user in users]
    cell = dp.Cell(users=users)
    monkeypatch.setattr(limits, "CELL_STATES", np.prod([user.buffer + 1 for user in cell.users]) - 1)
    best = dp.solve(cell)
    assert best.policy.groups and best.lagrangian == pytest.approx(
        BruteForce({"users": users}).lagrangian(0.05)
    )


@pytest.mark.slow
def test_a_tie_among_many_is_drawn_fairly():
    user = CROWD_8.users[0].replace(channel=discrete([0.5, 2]), buffer=3)
    cell = dp.Cell(users=[user] * 10)
    best = dp.solve(cell)
    played = dp.simulate(best.policy, cell, steps=100_000)
    assert played.delays == pytest.approx(best.delays, rel=0.04) and played.gap == pytest.approx(0, abs=1e-7)
    assert played == dp.simulate(best.policy, cell, steps=100_000)


@pytest.mark.slow
def test_a_policy_that_tells_alike_users_apart_is_sampled_against_the_optimum():
    index = dp.classical_scheduler("index", CROWD_8)
    exact, played = dp.evaluate(index, CROWD_8), dp.simulate(index, CROWD_8, steps=64_000)
    assert played.gap_ci[0] < exact.gap < played.gap_ci[1] < 1.15 * exact.gap and not played.at_most
    tables = np.array(index.to_dict()["parts"]["tables"])
    tables[0] *= 2
    partial = SeparatePolicy(CROWD_8, 0.05, tables)
    with pytest.raises(dp.InputError, match="tells alike users apart"):
        dp.evaluate(partial, CROWD_8)
    favoured = dp.simulate(partial, CROWD_8, steps=64_000)
    assert favoured.gap > exact.gap and favoured.delays[0] < 0.7 * min(favoured.delays[1:])


def test_a_count_is_so_many_users_and_equal_users_are_saved_with_one(tmp_path):
    user = CROWD_8.users[0].to_dict()
    cell = dp.Cell(users=[user | {"count": 3}, user], weights=[2, 1])
    written_out = dp.Cell(users=[user] * 4, weights=[2, 2, 2, 1])
    assert cell == written_out == dp.Cell(users=[user | {"count": 4}], weights=[2, 2, 2, 1])
    for each in (cell, written_out):
        each.save(tmp_path / "cell.toml")
        stored = tomllib.loads((tmp_path / "cell.toml").read_text())
        assert [user.get("count") for user in stored["users"]] == [3, None]
        assert dp.Cell.load(tmp_path / "cell.toml") == cell


@pytest.mark.parametrize(
    ("count", "weights", "message"),
    [
        (0, None, r"users\[0\]: count: must be a whole number from 1 to 256"),
        (2.5, None, "count: must be a whole"),
        (3, [1, 1], "weights: needs one for each of the 3 users, or one for each of the 1 entries"),
        (30, None, "joint states number 1,947,792, above the limit of 300,000"),
    ],
)
def test_bad_crowds(count, weights, message):
    with pytest.raises(dp.InputError, match=message):
        dp.solve(dp.Cell(users=[CROWD_8.users[0].to_dict() | {"count": count}], weights=weights))


def test_the_commands_show_a_group_once(cli):
    CROWD_8.save("crowd.toml")
    for command in (["solve", "--out", "best.json"], ["evaluate", "best.json"]):
        rows = [line.split() for line in cli(*command, "--link", "crowd.toml").splitlines()]
        assert [row[:4] for row in rows if "5.8722" in row] == [["0", "to", "7", "5.8722"]]
