"""Cells with real fading. The first tests are of the lower bound, which must never be above the optimum."""

import itertools
import json
import math
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import delaypower as dp
from delaypower.baselines.bracketing import by_hindsight
from delaypower.baselines.classical.by_name import classical_kinds
from delaypower.baselines.policies.predictive import Planner
from delaypower.baselines.real_fading.predictor import fit_planner
from delaypower.baselines.real_fading.relaxation import relaxation_of
from delaypower.baselines.real_fading.samples import warm_up_of
from delaypower.baselines.real_fading.slot_fees import Stretches
from delaypower.baselines.trials import trial
from helpers import ROOT, SAMPLES

USER = dp.Cell.load("mobile-8").users[2].replace(buffer=4, max_rate=2)
MARKOV = USER.replace(channel={"kind": "gauss-markov", "correlation": 0.5, "mean": 2})
INDEPENDENT = USER.replace(channel={"kind": "rayleigh", "mean": 1})
LATE = USER.replace(peak_power=None, powers=[0.5, 4], csi={"lag": 2})
PAIR = dp.Cell([USER, USER])
CELLS = {
    "mixed": dp.Cell([USER, INDEPENDENT.replace(deadline=3), MARKOV], blocks=2),
    "late": dp.Cell([LATE, LATE.replace(channel=INDEPENDENT.channel, csi={"error_db": 2})], weights=[1, 2]),
    "gauss-markov": dp.Cell([MARKOV] * 2),
}


def tiny(seed):
    """Loops whose lengths share no factor, so that all their places meet."""
    rng = np.random.default_rng(seed)
    users = [
        USER.replace(
            arrivals=rng.dirichlet([4, 3, 1]),
            buffer=2,
            peak_power=None,
            drop_penalty=rng.uniform(2, 8),
            error_rate=rng.choice([0, 0.2]),
            channel={"kind": "recording", "gains": rng.exponential(1, length) + 0.05},
        )
        for length in [(3, 4), (2, 3, 1), (1, 2, 5)][seed % 3]
    ]
    return dp.Cell(users, weights=rng.uniform(1, 4, len(users)).tolist(), blocks=1 + (seed % 3 == 2))


def joint_optimum(cell, lam=0.05):
    """Relative value iteration over the place in the loops and all queues, for one who knows that place."""
    users = cell.users
    gains, queues = [np.asarray(u.channel.gains) for u in users], list(np.ndindex((3,) * len(users)))
    period, choices = math.prod(map(len, gains)), []
    for place, held in enumerate(queues):
        for sent in itertools.product(*(range(each + 1) for each in held)):
            if np.count_nonzero(sent) > cell.blocks:
                continue
            cost, following = np.zeros(period), np.ones(1)
            for user, weight, loop, queue, rate in zip(users, cell.weights, gains, held, sent, strict=True):
                cost += (2**rate - 1) / np.resize(loop, period) + lam * weight * queue
                own = np.zeros(3)
                for left, through in ((queue - rate, 1 - user.error_rate), (queue, user.error_rate)):
                    for arrived, chance in enumerate(user.arrivals):
                        own[min(left + arrived, 2)] += through * chance
                        cost += user.drop_penalty * through * chance * max(left + arrived - 2, 0)
                following = np.kron(following, own)
            choices.append((place, cost, following))
    places, costs, moves = map(np.array, zip(*choices, strict=True))
    values = np.zeros((len(queues), period))
    for _ in range(20_000):
        best = np.minimum.reduceat(
            costs + moves @ np.roll(values, -1, axis=1), places.searchsorted(range(len(queues)))
        )
        if np.ptp(best - values) < 1e-10:
            return (best - values).mean()
        values = (values + best) / 2
    raise AssertionError("it did not converge")


@pytest.mark.parametrize("seed", [0, *(pytest.param(each, marks=pytest.mark.slow) for each in range(1, 18))])
def test_on_tiny_recordings_it_traps_the_joint_optimum(seed):
    found, best = dp.bracket(cell := tiny(seed)), joint_optimum(cell)
    assert 0.8 * best < found.lower <= best + 1e-9 and best <= found.upper
    assert dp.lower_bound(cell) <= found.lower


@pytest.mark.parametrize("seed", range(3))
def test_it_holds_with_bad_fees(seed):
    cell, rng = tiny(seed), np.random.default_rng(seed)
    stretches, best = Stretches(relaxation_of(cell, 0.05), 4, 240, rng), joint_optimum(cell)
    shape = stretches.fees.shape
    for fees in (
        0,
        50,
        rng.exponential(1, shape),
        5 * (rng.random(shape) < 0.1),
        np.arange(240)[:, None] / 99,
    ):
        assert stretches.dual(fees + np.zeros(shape))[0].mean() / 240 < best
    assert stretches.own.mean() - 1e-9 < stretches.bound(12).mean() < 240 * best + 1e-7


def test_the_blocks_that_are_taken_are_the_slope_of_the_bound():
    stretches = Stretches(relaxation_of(cell := tiny(1), 0.05), 2, 40, rng := np.random.default_rng(0))
    fees, change = rng.exponential(1, (2, 40, 2))
    (bound, excess), (moved, _) = stretches.dual(fees), stretches.dual(fees + 1e-7 * change)
    assert (moved - bound) / 1e-7 == pytest.approx((excess * change).sum(axis=0), rel=1e-4)
    assert excess.max() <= len(cell.users) - cell.blocks + 1e-9


def test_with_a_block_for_each_user_it_is_the_sum_of_their_hindsights():
    cell = tiny(0).replace(blocks=2)
    alone = [dp.lower_bound(user, lam=0.05 * w) for user, w in zip(cell.users, cell.weights, strict=True)]
    assert dp.bracket(cell).lower == pytest.approx(sum(alone), rel=1e-9)
    assert sum(alone) == pytest.approx(joint_optimum(cell), rel=1e-6)


@pytest.mark.slow
def test_the_same_on_clarke_fading(monkeypatch):
    monkeypatch.setattr("delaypower.baselines.bracketing.bracket.EFFORT", 0.2)
    users = [USER, USER, LATE]
    alone = sum(dp.bracket(user).lower for user in users)
    assert dp.bracket(dp.Cell(users, blocks=3)).lower == pytest.approx(alone, rel=0.01)


@pytest.mark.slow
def test_gauss_markov_users_get_whittles_bound():
    def bound(fee):
        return 3 * dp.solve(MARKOV.replace(circuit_power=fee)).lagrangian - fee

    best = max(map(bound, np.linspace(0, 0.4, 21)))
    assert dp.bracket(dp.Cell([MARKOV] * 3)).lower == pytest.approx(best, rel=0.002)


@pytest.mark.slow
def test_mobile_8(monkeypatch):
    monkeypatch.setattr("delaypower.baselines.bracketing.bracket.EFFORT", 1.0)
    cases = json.loads((ROOT / "tests/support/fading.json").read_text())
    (case,) = (each for each in cases if each["name"] == "mobile-8")
    found = dp.bracket(cell := dp.Cell.from_dict(case["link"]))
    assert cell == dp.Cell.load("mobile-8") and found.scheduler == "predictive"
    assert found.width < 0.065 and found.gap == pytest.approx(case["predictive"], abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", CELLS)
def test_the_gap_is_the_mean_cost_above_the_lower_end(name):
    """The plain mean of the rewards is noisy, but shares no code with the regrets."""
    found = dp.bracket(cell := CELLS[name])
    score = dp.simulate(found.policy, steps=40_000)
    envs = gym.make_vec("DelayPowerCell-v0", 500, link=cell, max_episode_steps=-1)
    seen, memory, paid = envs.reset(seed=0)[0], None, np.zeros(500)
    for slot in range(450):
        actions, memory = found.policy.predict(seen, memory)
        seen, rewards, *_ = envs.step(actions)
        paid -= rewards * (slot >= 150) / 300
    error = 4 * paid.std() / 500**0.5
    assert score.lagrangian_ci[0] - error < paid.mean() < score.lagrangian_ci[1] + error
    assert found.lower < paid.mean() + error and paid.mean() - error < found.upper
    assert score.lagrangian == pytest.approx(found.ends[0] * (1 + score.gap))
    assert score.at_most and score.gap_ci[1] > 0 and abs(score.least_gap) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("scheduler", classical_kinds(PAIR))
@pytest.mark.parametrize("name", CELLS)
def test_every_scheduler_is_stored_whole_and_is_above_the_lower_end(name, scheduler, tmp_path):
    policy = dp.classical_scheduler(scheduler, CELLS[name])
    policy.save(tmp_path / "policy.json")
    score, again = (
        dp.simulate(each, steps=10_000) for each in (policy, dp.load_policy(tmp_path / "policy.json"))
    )
    assert score == again and score.gap_ci[1] > 0


def test_version_6_of_a_mixed_cells_schedulers():
    for name, most in (("predictive", 0.15), ("congestion-index", 0.3)):
        assert (
            0
            < dp.simulate(dp.load_policy(SAMPLES / f"policy-mobile-{name}-v6.json"), steps=10_000).gap
            < most
        )


@pytest.mark.parametrize(
    "cell", [*CELLS.values(), tiny(0), tiny(0).users[0]], ids=[*CELLS, "loops", "a loop"]
)
@pytest.mark.filterwarnings("ignore:.*WARN")
def test_the_environment(cell):
    name = "DelayPowerCell-v0" if isinstance(cell, dp.Cell) else "DelayPower-v0"
    check_env(gym.make(name, link=cell).unwrapped, skip_render_check=True)


def test_each_user_has_fading_of_its_own():
    seen = gym.make_vec("DelayPowerCell-v0", 4_000, link=PAIR).reset(seed=0)[0]
    assert abs(np.corrcoef(seen[:, 1], seen[:, 3])[0, 1]) < 0.07


def test_its_tables_have_no_exact_score_on_another_cell():
    plain = INDEPENDENT.replace(peak_power=None)
    policy = dp.classical_scheduler("index", dp.Cell([USER.replace(peak_power=None)] * 2))
    with pytest.raises(dp.InputError, match="use simulate"):
        dp.evaluate(policy, dp.Cell([plain] * 2))


@pytest.mark.parametrize("call", [dp.solve, lambda cell: dp.regret([[1, 1, 1, 1]], [0], cell)])
def test_what_needs_an_optimum_points_to_bracket_and_simulate(call):
    with pytest.raises(dp.InputError, match=r"users\[1\]: channel: .* use bracket\(cell\) and simulate"):
        call(dp.Cell([INDEPENDENT, MARKOV]))


def test_too_large_a_cell_is_refused_at_once():
    with pytest.raises(dp.InputError, match=r"users: .* states \* actions is .* above the limit of 40,000"):
        dp.bracket(dp.Cell([USER.replace(buffer=100)] * 200))


@pytest.mark.slow
def test_the_commands(cli, no_workers, few_checkpoints, monkeypatch):
    monkeypatch.setattr("delaypower.eval.scoring.simulation.STEPS", 10_000)
    PAIR.save("pair.toml")
    found = cli("solve", "--link", "pair.toml", "--out", "best.json", "--json")
    assert cli("evaluate", "best.json", "--json")["gap"] == pytest.approx(found["gap"], abs=0.05)
    run = dp.learn("shared-ppo", PAIR, steps=1_000, settings={"frames": 3}, out="run")
    assert dp.simulate(dp.load_policy("run"), steps=20_000).gap == pytest.approx(run.score.gap, rel=0.01)
    result = dp.bench({"pair": PAIR}, ["plain-dqn", "pds"], steps=200, seeds=1, out="out")
    assert result.ranking[0].algo == "predictive" and not result.failed
    assert {row.algo for row in result.ranking} == {"plain-dqn", *classical_kinds(PAIR)}
    assert dp.plot(dp.bracket(PAIR)).axes[0].get_title() == "user 0 of 2"


def test_short_stretches_gain_nothing_from_their_ends():
    """Over one period of the loops, the search has every chance to exploit a flaw there."""
    stretches = Stretches(relaxation_of(cell := tiny(0), 0.05), 24, 12, np.random.default_rng(0))
    assert stretches.bound(60).mean() / 12 <= joint_optimum(cell)


def test_where_blocks_are_scarce_the_fee_is_paid_back():
    cell = tiny(1)
    assert relaxation_of(cell, 0.05).fee > 0.1 and dp.lower_bound(cell) <= joint_optimum(cell)
    played = relaxation_of(cell, 0.05).play(policy := dp.classical_scheduler("index", cell), 64, 600, 0)
    plain = trial(policy, cell, 64, 600, warm_up_of(cell), 0)
    cost = plain.spend(cell) + 0.05 * plain.flows.queue @ cell.weights
    regrets, own = relaxation_of(cell, 0.05).regrets(*played) / 600
    assert np.mean(regrets + own) == pytest.approx(cost.mean(), abs=4 * cost.std() / 8)


def test_the_gain_from_fees_gives_up_its_sampling_error(monkeypatch):
    def stretches(relaxation, copies, *_):
        return SimpleNamespace(own=np.ones(copies), bound=lambda _: 1.1 + 0.01 * np.resize([1, -1], copies))

    monkeypatch.setattr(by_hindsight, "Stretches", stretches)
    # Student's t at 99.9%, with 15 degrees of freedom.
    assert by_hindsight.lift_of(tiny(0), 0.05, 0, 1e-6) == pytest.approx(
        0.1 - 3.733 * 0.01 / 15**0.5, abs=1e-5
    )


def test_a_plan_that_pays_for_later_blocks_wants_this_one_more():
    reports, slots = np.ones((1, 256)), np.ones(1, int)
    free, dear = (Planner(USER, [0], **fit_planner(USER, 0.05, 0) | {"fee": fee}) for fee in (0, 1))
    claims = [-np.diff(each.costs(np.array([1]), reports, slots)[:2, 0]) for each in (free, dear)]
    assert claims[1] > claims[0] + 0.1
