"""The optimum with deadlines, phases, errors and power limits."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import delaypower as dp
from helpers import RADIOS, STATES, discrete, radios, random_policy

CASES = [(entry["name"], case["given"], case["expect"]) for entry in STATES for case in entry["cases"]]


@pytest.mark.parametrize(("name", "objective", "expected"), CASES)
def test_the_reference_optima(name, objective, expected):
    best = dp.solve(RADIOS[name], **objective)
    assert {key: getattr(best, key) for key in expected} == pytest.approx(expected, rel=1e-8)
    assert 0 <= 1 - best.lower_bound / best.lagrangian <= 1e-9
    assert dp.evaluate(best.policy, best.policy.link, lam=best.lam).gap == pytest.approx(0, abs=1e-9)


def test_the_scenarios_are_the_reference_links():
    assert all(dp.Link.load(name) == RADIOS[name] for name in ("urllc", "frames"))


def test_the_least_power_for_each_hard_deadline():
    powers = [dp.solve({"deadline": slots}, lam=0).power for slots in (1, 2, 3, 4, 6)]
    assert powers == pytest.approx([0.378408287, 0.257361681, 0.217798963, 0.198724919, 0.180901875])


def test_a_long_deadline_costs_almost_nothing():
    excess = dp.solve({"deadline": 10, "buffer": 20}).lagrangian / dp.solve({"buffer": 20}).lagrangian - 1
    assert 0 < excess < 1e-6


@pytest.mark.parametrize("deadline", [None, 9])
def test_a_tiny_loss_keeps_its_relative_accuracy(deadline):
    # One packet a slot at most, sent at once: it is lost only if `deadline` blocks fail, or the buffer is
    # full.
    link = {"arrivals": [0.5, 0.5], "buffer": 9, "max_rate": 9, "error_rate": 0.1}
    link |= {"overflow": "drop", "drop_penalty": 0}
    link |= {"deadline": deadline, "energy": list(range(10))}
    least = dp.evaluate(dp.ThresholdPolicy(link, [], [9]), link).loss
    if deadline:
        assert least == pytest.approx(1e-9, rel=1e-10, abs=0)
    best = dp.solve(link, max_loss=1.5e-9)
    assert best.loss == pytest.approx(1.5e-9, rel=1e-9, abs=0) and best.lower_bound >= best.lagrangian * (
        1 - 1e-9
    )
    with pytest.raises(dp.InputError, match=f"attainable loss is {least:.12g}"):
        dp.solve(link, max_loss=least / 2)


@pytest.mark.parametrize(
    ("link", "bound", "message"),
    [("paper", 0.1, "never loses"), ("urllc", 2, "at most 1"), ("urllc", 0, "cannot be met")],
)
def test_a_loss_bound_that_makes_no_sense(link, bound, message):
    with pytest.raises(dp.InputError, match=f"max_loss: .*{message}"):
        dp.solve(link, max_loss=bound)


@given(radios(), st.sampled_from([0.01, 0.3]), st.integers(0, 99))
def test_no_policy_beats_the_certificate(link, lam, seed):
    best = dp.solve(link, lam=lam)
    assert best.lower_bound >= best.lagrangian * (1 - 1e-9)
    assert dp.evaluate(best.policy, link, lam=lam).lagrangian == pytest.approx(best.lagrangian, rel=1e-7)
    assert dp.evaluate(random_policy(link, seed), link, lam=lam).lagrangian >= best.lower_bound


@pytest.mark.slow
@given(radios(kinds=("discrete",)), st.sampled_from(["lam", "max_delay", "max_power", "max_loss"]))
def test_the_linear_program_agrees_on_atoms(link, name):
    assume(min(link.traffic.phases[0]) > 0 and (name != "max_loss" or link.overflow == "drop"))
    middle, fast = dp.solve(link, lam=0.02), dp.evaluate(dp.ThresholdPolicy(link, [], [link.max_rate]), link)
    assume(middle.loss < 0.9 and fast.loss < 0.9)
    spent = [
        each.lagrangian - each.lam * each.policy.averages(link).queue
        for each in (middle, dp.solve(link, lam=9))
    ]
    values = {
        "lam": 0.02,
        "max_delay": (middle.delay + fast.delay) / 2 + 0.01,
        "max_power": np.mean(spent) * 1.001,
    }
    objective = {name: values.get(name, (middle.loss + fast.loss) / 2 + 0.01)}
    best, planned = (
        dp.solve(link, **objective),
        dp.solve_lp(link, bins=sorted(link.channel.gains), **objective),
    )

    def aim(found):
        spending = found.power + link.drop_penalty * found.policy.averages(link).dropped
        return {"lam": found.lagrangian, "max_delay": spending, "max_power": found.delay}.get(
            name, found.power
        )

    assert aim(best) == pytest.approx(aim(planned), rel=1e-6)


@pytest.mark.parametrize("name", ["everything", "frames", "peak_and_errors"])
def test_finer_bins_close_on_the_optimum(name):
    link, best = RADIOS[name], dp.solve(RADIOS[name]).lagrangian
    coarse, fine = (
        dp.solve_lp(link, bins=np.geomspace(0.1, 12, bins)).lagrangian / best - 1 for bins in (6, 30)
    )
    assert 0 < fine < min(coarse / 4, 2e-3)


def test_a_chain_that_never_mixes_is_solved_directly():
    # A packet almost every slot. Holding one back lasts until a gap, and starts at one pair in 10,000.
    link = {"arrivals": [3e-4, 1 - 4e-4, 1e-4], "deadline": 3, "channel": discrete([1])}
    held = dp.evaluate(lambda seen: 1, link)
    assert held.delay == pytest.approx(
        dp.evaluate(lambda seen: np.where(seen[:, 0] > 3, 2, 1), link | {"deadline": None}).delay, rel=1e-3
    )
    assert 1.3 < held.delay < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["everything", "urllc", "frames"])
def test_playing_agrees_and_the_classical_schedulers_are_worse(name):
    link, policy = RADIOS[name], dp.classical_scheduler("drift-plus-penalty", RADIOS[name])
    exact, played = dp.evaluate(policy, link), dp.simulate(policy, link, steps=60_000)
    for measure in ("power", "delay", "loss", "gap"):
        assert abs(getattr(played, measure) - getattr(exact, measure)) <= np.ptp(
            getattr(played, f"{measure}_ci")
        )
    assert dp.evaluate(lambda seen: policy.predict(seen)[0], link).gap == pytest.approx(exact.gap, rel=1e-5)
    blind, at_once = (
        dp.evaluate(dp.classical_scheduler(each, link), link).gap
        for each in ("channel-blind", "send-at-once")
    )
    assert exact.gap > 0 and 0 < blind <= at_once


def test_drawing_respects_the_peak_and_the_circuit_power():
    link, probs = RADIOS["everything"], [0.1, 0.2, 0.3, 0.4]
    drawn = dp.evaluate(lambda seen: np.tile(probs, (len(seen), 1)), link, sampled=True)
    assert drawn.lagrangian == pytest.approx(
        dp.evaluate(dp.RandomizedPolicy(link, [], [probs]), link).lagrangian
    )


def test_a_policy_by_queue_plays_anywhere_and_one_by_state_does_not():
    by_queue, link = dp.solve().policy, dp.Link(deadline=4)
    asked = dp.evaluate(lambda seen: by_queue.predict(seen)[0], link)
    assert dp.evaluate(by_queue, link).gap == pytest.approx(asked.gap, rel=1e-5) and asked.gap > 0
    with pytest.raises(dp.InputError, match="a row for each state"):
        dp.evaluate(dp.solve(link).policy, {"deadline": 3})


def test_as_many_states_as_queue_lengths_are_not_confused(tmp_path):
    link = dp.Link(arrivals=[0.5, 0.5], deadline=2, buffer=3)
    best = dp.solve(link)
    best.policy.save(tmp_path / "policy.json")
    assert best.policy.states.tolist() == [[0, 0], [1, 0], [1, 1], [2, 1]]
    assert dp.evaluate(dp.load_policy(tmp_path / "policy.json"), link).gap == pytest.approx(0, abs=1e-12)
    assert dp.evaluate(dp.ThresholdPolicy(link, [], [[0], [1], [0], [0]]), link).delay == 1


def test_the_loss_frontier_passes_through_the_reference():
    curve = dp.frontier("urllc", loss=True)
    assert (np.diff(curve.loss) < 0).all() and (np.diff(curve.power) > 0).all() and curve.loss[-1] < 1e-5
    assert np.interp(-np.log(1e-3), -np.log(curve.loss), curve.power) == pytest.approx(0.5716589677, rel=2e-3)


def test_derandomizing_keeps_the_delay_under_a_peak():
    link = RADIOS["everything"]
    policy = random_policy(link, 0)
    assert dp.evaluate(dp.derandomize(policy, link, cells=5), link).delay == pytest.approx(
        dp.evaluate(policy, link).delay
    )
