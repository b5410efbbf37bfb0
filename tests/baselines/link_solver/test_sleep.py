"""The optimum of a link that sleeps, and its classical schedulers."""

import numpy as np
import pytest

import delaypower as dp
from caveats import notes_of
from delaypower.baselines.classical.link_schedulers import drift_plus_penalty
from delaypower.baselines.policies.threshold_tables import deadline_table, threshold_table, when_it_switches
from helpers import discrete
from sleepers import REFERENCE, SLEEP, SMALL, VARIANTS, least_cost, rule

SENSOR = dp.Link.load("sensor")


def check_figures(found, expected):
    for name, value in expected.items():
        tolerance = {"rel": 2e-5} if name == "lagrangian" else {"rel": 3e-3, "abs": 1e-6}
        assert getattr(found, name) == pytest.approx(value, **tolerance), name


@pytest.mark.parametrize("name", REFERENCE)
def test_the_reference_figures(name):
    entry = REFERENCE[name]
    for case in entry["cases"]:
        best = dp.solve(entry["link"], **case["given"])
        check_figures(best, case["expect"])
        assert best.lagrangian * (1 - 1e-9) <= best.lower_bound <= best.lagrangian
    if "rule" in entry:
        check_figures(dp.evaluate(rule(dp.Link(**entry["link"])), entry["link"]), entry["rule"])


def test_sensor_is_the_reference_link():
    assert dp.Link(**REFERENCE["sensor"]["link"]) == SENSOR


@pytest.mark.parametrize("name", VARIANTS)
def test_it_agrees_with_value_iteration_on_the_plain_rules(name):
    best = dp.solve(VARIANTS[name], lam=0.1)
    assert best.lagrangian == pytest.approx(least_cost(VARIANTS[name], 0.1), rel=1e-8)
    assert 0 < best.asleep < 1


def test_an_optimum_that_never_sleeps_is_the_plain_one_plus_the_awake_power():
    best = dp.solve(SENSOR.replace(sleep={"awake_power": 0.02, "wake_energy": 50}))
    assert best.asleep == 0
    assert best.lagrangian == pytest.approx(dp.solve(SENSOR.replace(sleep=None)).lagrangian + 0.02, rel=1e-9)


def test_an_optimum_that_never_wakes_comes_with_a_note():
    best = dp.solve(link := SMALL.replace(sleep={"awake_power": 9, "wake_energy": 9}))
    assert "drop_penalty" in notes_of(dp.solve, link)
    assert (best.asleep, best.loss, best.power) == pytest.approx((1, 1, 0))
    assert best.lagrangian == pytest.approx(0.05 * 4 + 4 * 0.4)


@pytest.mark.parametrize(
    "bounds", [{"max_delay": 4}, {"max_delay": 10.5}, {"max_loss": 0.01}, {"max_delay": 4, "max_loss": 1e-3}]
)
def test_under_a_bound_it_mixes_two_policies_although_the_gains_are_continuous(bounds):
    best = dp.solve(SENSOR, **bounds)
    score = dp.evaluate(best.policy, SENSOR, **bounds)
    assert isinstance(best.policy, dp.RandomizedPolicy)
    assert (score.violation, score.bounded_gap) == pytest.approx((0, 0), abs=1e-6)
    assert best.lagrangian == pytest.approx(dp.solve(best.policy.link, lam=best.lam).lagrangian, rel=1e-6)


def test_the_mixture_lies_on_the_chord_across_the_jump():
    best = dp.solve(SENSOR, max_delay=4)
    fast, slow = (dp.solve(SENSOR, lam=best.lam * factor) for factor in (1 + 1e-6, 1 - 1e-6))
    assert fast.delay < 3.9 < 4.1 < slow.delay
    assert best.power == pytest.approx(np.interp(4, [fast.delay, slow.delay], [fast.power, slow.power]), 1e-6)
    assert when_it_switches(best.policy, 0) == ("always", "never")
    assert when_it_switches(best.policy, 3)[1].startswith("with probability 0.")
    assert when_it_switches(best.policy, 6) == ("never", "always")


def test_a_power_budget_counts_the_awake_power():
    best = dp.solve(SENSOR, max_power=0.3)
    assert best.power == pytest.approx(0.3)
    assert dp.solve(SENSOR, max_delay=best.delay).power == pytest.approx(0.3)


def test_two_bounds_are_met_when_being_awake_costs_most():
    link = SMALL.replace(sleep=SLEEP | {"awake_power": 40})
    best = dp.solve(link, max_delay=2, max_loss=0.01)
    assert best.delay <= 2 + 1e-6
    assert best.power > 10


@pytest.mark.parametrize("delay", [{}, {"max_delay": 1e3}])
def test_a_bound_between_never_sleeping_and_never_waking_is_all_but_met(delay):
    """Each slot awake costs 2 and delivers half a packet for 1 each, so half of them take 1.25 at least."""
    keys = {"arrivals": [0.5, 0.5], "buffer": 1, "max_rate": 1, "channel": discrete([1])}
    link = dp.Link(**keys, overflow="drop", sleep={"awake_power": 2, "wake_energy": 300})
    best = dp.solve(link, max_loss=0.5, **delay)
    score = dp.evaluate(best.policy, link, max_loss=0.5, **delay)
    assert best.power - best.excess == pytest.approx(1.25) and 0 < best.excess <= 1.2501e-3
    assert score.bounded_gap == pytest.approx(best.excess / 1.25, rel=1e-3)
    assert score.power == pytest.approx(best.power) and score.violation <= 1e-6


def test_two_bounds_cost_no_more_than_the_one_that_keeps_both():
    best, alone = dp.solve(SENSOR, max_delay=10, max_loss=0.01), dp.solve(SENSOR, max_delay=10)
    assert alone.loss < 0.01 and best.loss < 0.01 and best.delay == pytest.approx(10)
    assert alone.power * 0.999 < best.power - best.excess < best.power <= alone.power


def test_the_command_says_how_much_could_be_saved(cli):
    assert "could save up to 0.000212" in cli(
        "solve", "--link", "sensor", "--max-delay", 10, "--max-loss", 0.01
    )


def test_an_outage_that_no_optimum_wakes_from_is_still_mixed_in():
    keys = {"arrivals": [0.724, 0.193, 0.083], "buffer": 6, "max_rate": 3, "drop_penalty": 0.555}
    link = SENSOR.replace(**keys, sleep={"awake_power": 0.13, "wake_energy": 3.66, "wake_slots": 2})
    best = dp.solve(link, max_power=0.2256)
    assert best.excess and best.power + 0.555 * 0.359 * best.loss == pytest.approx(0.2256)


@pytest.mark.slow
def test_a_frontier_reaches_from_never_sleeping_towards_never_waking():
    link = SMALL.replace(sleep={"awake_power": 2, "wake_energy": 300}, deadline=3, drop_penalty=3)
    assert dp.frontier(link).delay[0] == pytest.approx(1)


def test_the_frontier_holds_the_optimum_of_each_lam():
    curve = dp.frontier(SMALL)
    for lam in (0.05, 0.2):
        costs = [dp.evaluate(policy, policy.link, lam=lam).lagrangian for policy in curve.policies]
        assert 1 - 1e-9 <= min(costs) / least_cost(SMALL, lam) <= 1.005


def test_a_toss_between_sleeping_and_sending_is_not_sure_to_send():
    policy = dp.RandomizedPolicy(SMALL, [1], [[0, 0.5, 0, 0.5], [0, 1, 0, 0]]).on(SMALL)
    assert threshold_table(policy)[0][0, 3].tolist() == [1, np.inf]
    assert when_it_switches(policy, 3) == (
        "with probability 0.5 at gains up to 1",
        "with probability 0.5 at gains up to 1, at gains above 1",
    )


@pytest.mark.parametrize("name", ["send-at-once", "channel-blind", "single-threshold", "drift-plus-penalty"])
def test_the_other_schedulers_never_sleep(name):
    plain = SMALL.replace(sleep=None)
    with_sleep, without = (dp.evaluate(dp.classical_scheduler(name, each), each) for each in (SMALL, plain))
    assert with_sleep.asleep == 0
    assert with_sleep.lagrangian == pytest.approx(without.lagrangian + 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("lam", [0.02, 0.3])
def test_n_policy_wakes_at_the_best_n(lam):
    link = SENSOR.replace(buffer=6, max_rate=2, sleep=SLEEP | {"wake_energy": 2})
    costs = [dp.evaluate(drift_plus_penalty(link, lam, n), link, lam=lam).lagrangian for n in range(1, 7)]
    policy = dp.classical_scheduler("n-policy", link, lam=lam)
    assert [when_it_switches(policy, 3 * queue) for queue in range(7)] == [
        ("never" if queue else "always", "always" if queue > np.argmin(costs) else "never")
        for queue in range(7)
    ]


@pytest.mark.parametrize(
    "call",
    [
        lambda: dp.solve_lp(SENSOR, bins=4),
        lambda: dp.to_mdp(SENSOR),
        lambda: dp.derandomize(rule(SENSOR), SENSOR, cells=2),
        lambda: dp.cells_for(0.1, SENSOR),
        lambda: dp.Cell(users=[SENSOR, SENSOR]),
        lambda: dp.classical_scheduler("n-policy", "paper"),
        lambda: dp.evaluate(dp.solve(SENSOR.replace(sleep=None)).policy, SENSOR),
        lambda: dp.evaluate(dp.solve(SENSOR).policy, SENSOR.replace(sleep=None)),
        lambda: dp.learn("ppo", SENSOR, steps=100),
        lambda: dp.learn("deep-pds", SENSOR, steps=100),
    ],
)
def test_what_knows_no_sleep_refuses_it_by_name(call):
    with pytest.raises(dp.InputError, match="sleep"):
        call()


def test_a_policy_keeps_its_modes_on_a_link_with_fewer_states():
    made_for = VARIANTS["period and deadline"]
    link, modes = (
        made_for.replace(arrivals={"period": 5, "packets": [0, 1]}),
        dp.solve(made_for).policy.states[:, -1:],
    )
    policy = dp.ThresholdPolicy(made_for, [], np.where(modes > 0, 0, 3), by_state=True)  # it sleeps and wakes
    asked = dp.evaluate(lambda seen: policy.predict(seen)[0], link)
    assert dp.evaluate(policy, link).lagrangian == pytest.approx(asked.lagrangian)


def test_the_deadline_table_is_of_the_awake_states():
    policy = dp.solve(REFERENCE["sleep with a deadline"]["link"]).policy
    lone = deadline_table(policy, policy).gains[0, 0]  # by the slots left
    for slots, gain in enumerate(lone, 1):
        waited = (np.arange(1, 6) == 6 - slots).tolist()
        below, above = policy.predict([[1, gain * each, *waited, 0] for each in (0.99, 1.01)])[0]
        assert below in (0, 4) and above == 1
