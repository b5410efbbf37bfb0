"""Brackets under bounds, and the scores that rest on them."""

import re

import numpy as np
import pytest

import delaypower as dp
from blocks import PLAIN, TRIO
from delaypower.baselines.averages import Flows
from delaypower.baselines.bracketing.multipliers import Lagrangian
from delaypower.baselines.cell_solver.joint_chain import joint_chain_of
from delaypower.baselines.results import figures, spend_of
from delaypower.baselines.trials import BROKEN, Trial, trial
from delaypower.envs.model.objective import objective_for

LINK = dp.Link.load("vehicle").replace(buffer=5, max_rate=2, drop_penalty=10)
MOBILE = dp.Cell([LINK.replace(arrivals=[0.75, 0.2, 0.05]), PLAIN])


@pytest.fixture
def effort(monkeypatch):
    return lambda share: monkeypatch.setattr("delaypower.baselines.bracketing.bracket.EFFORT", share)


def least(problem, **bounds):
    return spend_of(dp.solve(problem, **bounds), objective_for(problem, **bounds).charged(problem))


def random_case(seed):
    """A small cell, and limits that leave some room beside an optimum's own figures."""
    rng, users = np.random.default_rng(seed), []
    for _ in range(count := rng.integers(2, 4)):
        mean = rng.uniform(0.5, 4)
        channels = [
            {"kind": "rayleigh", "mean": mean, "low": 0.01 * mean, "high": 10 * mean},
            {"kind": "discrete", "gains": [0.3 * mean, mean, 3 * mean], "probs": [0.3, 0.4, 0.3]},
            dp.markov_rayleigh(20, 0.001, bands=2, mean=mean),
        ]
        keys = {"arrivals": rng.dirichlet([8 * count, 4, 2]), "buffer": rng.integers(3, 6)}
        keys |= {"drop_penalty": rng.uniform(3, 20), "error_rate": rng.choice([0, 0.1])}
        keys |= {"deadline": 3} if rng.random() < 0.2 else {}
        users.append(dp.Link(**keys, max_rate=2, overflow="drop", channel=channels[rng.integers(3)]))
    best = dp.solve(cell := dp.Cell(users), lam=rng.uniform(0.05, 0.3))
    delay = {"max_delay": np.multiply(best.delays, rng.uniform(1.02, 1.15, count)).tolist()}
    loss = {"max_loss": (np.maximum(best.losses, 0.005) * rng.uniform(1.3, 2, count)).tolist()}
    return cell, [delay, loss, delay | loss][seed % 3]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_it_traps_the_least_spend_of_a_random_cell(seed, effort, monkeypatch):
    """Tuned by simulation, as a cell that cannot be solved is."""
    monkeypatch.setattr("delaypower.baselines.bracketing.least_spend.exact_trial", lambda *_: None)
    effort(0.15)
    cell, bounds = random_case(seed)
    found, best = dp.bracket(cell, **bounds), least(cell, **bounds)
    assert 0.75 * best < found.lower <= best <= found.upper < 1.25 * best
    assert dp.evaluate(found.policy).violation <= 0


@pytest.mark.slow
@pytest.mark.parametrize(("name", "limits", "width"), [("cell-2", [2.5, 4], 0.03), ("cell-4", 3, 0.05)])
def test_it_traps_the_least_spend_of_the_scenarios(name, limits, width, effort):
    effort(1.0)
    found, cell = dp.bracket(name, max_delay=limits), dp.Cell.load(name)
    assert found.lower <= least(cell, max_delay=limits) <= found.upper and found.width < width
    assert -0.03 < dp.evaluate(found.policy).violation <= 0


@pytest.mark.parametrize("seed", range(6))
def test_the_lagrangian_is_an_ordinary_cost_at_other_prices(seed):
    """For any policy and any multipliers. With a deadline it may only be lower."""
    (cell, bounds), rng = random_case(seed), np.random.default_rng(seed)
    lagrangian = Lagrangian(cell, objective := objective_for(cell, **bounds))
    places, policy = rng.normal(size=len(bounds) * len(cell.users)), dp.classical_scheduler("index", cell)
    priced, lam = lagrangian.problem(places)
    averages = (chain := joint_chain_of(cell, ())).averages(chain.behaviour(policy, lambda *_: None))
    excess = [np.subtract(*bound.sides(Flows.of(averages.users))) for bound in objective.bounds]
    spend = figures(objective.charged(cell), averages, 0)["lagrangian"]
    wanted = spend + np.vdot(lagrangian.multipliers(places), excess)
    found = figures(priced, averages, lam)["lagrangian"] - lagrangian.allowance(places)
    assert found == pytest.approx(wanted) or (found < wanted and any(user.deadline for user in cell.users))


def test_on_a_constant_channel_it_traps_the_links_least_spend():
    link = LINK.replace(channel={"kind": "recording", "gains": [1.5]})
    best = least(link.replace(channel={"kind": "discrete", "gains": [1.5], "probs": [1]}), max_delay=1.25)
    found = dp.bracket(link, max_delay=1.25)
    assert 0.99 * best < found.lower <= best * (1 + 1e-9) <= found.upper and found.multipliers == (found.lam,)


@pytest.mark.slow
@pytest.mark.parametrize(
    "bounds", [{"max_delay": 2}, {"max_loss": 0.02}, {"max_delay": 2.5, "max_loss": 0.02}], ids=str
)
@pytest.mark.parametrize("problem", [LINK, TRIO, MOBILE], ids=["link", "blocks", "mobile"])
def test_its_policy_keeps_every_limit_on_fresh_slots(problem, bounds, tmp_path):
    found = dp.bracket(problem, **bounds)
    found.policy.save(tmp_path / "policy.json")
    score = dp.simulate(dp.load_policy(tmp_path / "policy.json"), steps=100_000, seed=7)
    assert score.violation < 0 and len(found.multipliers) == len(bounds) * len(problem.users)
    spend = spend_of(score, objective_for(problem, **bounds).charged(problem))
    assert found.lower < spend < 1.03 * found.upper
    assert score.bounded_gap == pytest.approx(spend / found.lower - 1, abs=0.04)


@pytest.mark.slow
def test_breaking_a_limit_is_fined_at_the_brackets_multipliers():
    found = dp.bracket(TRIO, max_delay=1.4)
    score = dp.simulate(dp.classical_scheduler("index", TRIO, lam=0.01), TRIO, max_delay=1.4)
    entered = np.array([np.dot(user.arrivals, range(len(user.arrivals))) for user in TRIO.users])
    excess = entered * (1 - np.array(score.losses)) * np.maximum(np.array(score.delays) - 1.4, 0)
    wanted = (spend_of(score, TRIO) + 2 * excess @ found.multipliers) / found.lower - 1
    assert score.violation == pytest.approx(max(score.delays) / 1.4 - 1) and score.violation > 0.1
    assert score.bounded_gap == pytest.approx(wanted, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [LINK, TRIO, MOBILE], ids=["link", "blocks", "mobile"])
def test_limits_that_nothing_keeps_get_the_nearest_that_were_kept(problem):
    with pytest.raises(dp.InputError, match=r"max_delay: no scheduler .* nearest limits") as raised:
        dp.bracket(problem, max_delay=0.9)
    nearest = list(map(float, re.search(r"=([\d.,]+)$", str(raised.value))[1].split(",")))
    assert 1 <= min(nearest) <= max(nearest) < 1.7
    assert dp.simulate(dp.bracket(problem, max_delay=nearest).policy, steps=50_000).violation < 0


def test_a_lam_does_not_go_with_a_bound():
    with pytest.raises(dp.InputError, match="lam and max_delay: give one objective only"):
        dp.bracket(TRIO, lam=0.1, max_delay=2)


@pytest.mark.slow
def test_the_commands(cli, few_checkpoints, monkeypatch):
    """The benchmark's worker is another process, where a second search would be at full effort."""
    TRIO.save("trio.toml")
    given = "--link", "trio.toml", "--max-delay", "2,2,2.5"
    found = cli("solve", *given, "--out", "best.json", "--json")
    assert "keeps every limit" in cli("solve", *given) and len(found["multipliers"]) == 3
    assert cli("evaluate", "best.json", "--json")["violation"] < 0
    assert "bracket(cell)" in cli("evaluate", "optimal", *given, status=2)
    run = cli("train", "--algo", "shared-ppo", *given, "--steps", 2_000, "--out", "run", "--json")
    assert run["bounded_gap"] > 0 and run["online_violation"] is not None and run["online_gap"] is None
    monkeypatch.setattr("delaypower.train.benchmark.planning.classical_kinds", lambda _: ["congestion-index"])
    result = dp.bench(["trio.toml"], [], max_delay=[2, 2, 2.5], out="out", workers=1)
    (row,) = result.results
    assert row["optimal_spend"] == found["lower"] and row["violation"] < 0
    assert dp.load_policy(f"out/{row['policy']}").to_dict() == dp.load_policy("best.json").to_dict()


def test_evaluate_refuses_before_any_search(monkeypatch):
    monkeypatch.setattr("delaypower.eval.goals.bracket", None)
    with pytest.raises(dp.InputError, match=r"blocks: .* simulate"):
        dp.evaluate(dp.classical_scheduler("index", TRIO), max_delay=2.01)


def test_a_trial_adds_its_margins_to_each_figure():
    signs, ones = np.resize([1.0, -1.0], (100, 1)), np.ones((100, 1))
    played = Trial(ones[:, 0], Flows(2 + 0.1 * signs, ones, 0 * ones, ones), unseen=0.001)
    cost, shares = played.judged(PLAIN, objective_for(PLAIN, max_delay=2.02, max_loss=0.01))
    assert shares[:, 0] == pytest.approx([(2 + 4.5 * 0.1 / 10) / 2.02, 0.1]) and cost > BROKEN


def test_a_queue_that_is_still_filling_does_not_pass_for_one_that_loses_nothing():
    link = LINK.replace(buffer=1_000)
    played = trial(dp.ThresholdPolicy(link, [], [0]), link, 16, 200, 0)
    assert (
        not played.flows.dropped.any() and played.judged(link, objective_for(link, max_loss=0.1))[0] > BROKEN
    )
    assert played.unseen == pytest.approx(0.5, abs=0.1)
