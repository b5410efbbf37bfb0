import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import delaypower as dp
from helpers import LINKS, OPTIMA, brute_force, discrete, links

CASES = [
    pytest.param(each["link"], case, id=f"{each['name']}-{case['given']}")
    for each in OPTIMA
    for case in each["cases"]
]
ALTERNATING = {"kind": "markov", "base": discrete([1, 4]), "edges": [2], "transitions": [[0, 1], [1, 0]]}


def assert_certified(best, link):
    assert 0 <= best.lagrangian - best.lower_bound <= 1e-9 * best.lagrangian
    if best.lagrangian:
        assert dp.evaluate(best.policy, link, lam=best.lam).lagrangian == pytest.approx(
            best.lagrangian, rel=1e-9
        )


@pytest.mark.parametrize(("link", "case"), CASES)
def test_the_reference_optima(link, case):
    best = dp.solve(link, **case["given"])
    for name, expected in case["expect"].items():
        assert getattr(best, name) == pytest.approx(expected, rel=1e-6 if name == "lam" else 1e-8)
    assert isinstance(best.policy, dp.ThresholdPolicy)
    assert_certified(best, link)


def test_the_reference_thresholds():
    expected = {
        1: (2.718663950, np.inf),
        2: (2.161007487, 5.437327900),
        3: (1.848676463, 4.322014973),
        5: (1.469178991, 3.262803486),
        8: (1.056200918, 2.427283498),
        9: (0, 2.112401836),
    }
    assert dp.solve().policy.thresholds()[list(expected)] == pytest.approx(
        np.array(list(expected.values())), rel=1e-8
    )


@pytest.mark.parametrize("lam", [0, 0.05, 1])
@pytest.mark.parametrize(
    "keys",
    [
        {"arrivals": [0.5, 0.3, 0.2], "buffer": 3},
        {"arrivals": [0, 1], "buffer": 2},
        {"arrivals": [0.5, 0, 0.5], "buffer": 3, "energy": [0, 3, 4]},
        {"arrivals": [0.5, 0.2, 0, 0.3], "buffer": 2, "overflow": "drop", "drop_penalty": 1.5},
        {"arrivals": [0.5, 0.5], "buffer": 4, "channel": discrete([2])},
    ],
    ids=str,
)
def test_no_policy_of_a_tiny_link_does_better(keys, lam):
    link = dp.Link(**{"channel": discrete([0.5, 3])} | keys)
    assert dp.solve(link, lam=lam).lagrangian == pytest.approx(brute_force(link, lam), rel=1e-9)


def test_a_periodic_channel_is_waited_out():
    # One packet a slot: hold it at gain 1, and send two at gain 4.
    best = dp.solve({"arrivals": [0, 1], "channel": ALTERNATING}, lam=0.01)
    assert (best.power, best.delay) == pytest.approx((3 / 4 / 2, 1.5))


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_unit_of_gain_does_not_matter(scale):
    link = LINKS["rayleigh"] | {
        "channel": {"kind": "rayleigh", "mean": scale, "low": scale / 100, "high": 10 * scale}
    }
    assert dp.solve(link, max_delay=2).power * scale == pytest.approx(1.18761987097, rel=1e-8)
    assert dp.solve(link, lam=0.05 / scale).lagrangian * scale == pytest.approx(1.1155892054, rel=1e-8)


@pytest.mark.parametrize("solver", [dp.solve, dp.solve_lp])
def test_bounds_at_and_beyond_the_ends(solver):
    cheapest = solver(lam=0)
    assert solver(max_delay=1).power == pytest.approx(0.378408287186)
    assert solver(max_power=5).delay == pytest.approx(1)
    assert solver(max_delay=1e6).power == pytest.approx(cheapest.power)
    assert solver(max_power=cheapest.power * (1 + 1e-7)).delay == pytest.approx(cheapest.delay, rel=0.02)
    with pytest.raises(dp.InputError, match=r"max_delay: .*attainable delay is 1 or more"):
        solver(max_delay=0.99)
    with pytest.raises(dp.InputError, match=r"max_power: .*attainable power is 0\.17"):
        solver(max_power=0.1)


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        ({"lam": 1, "max_delay": 2}, "lam and max_delay: give one"),
        ({"lam": -1}, "lam:"),
        ({"max_power": np.nan}, "max_power:"),
    ],
)
def test_a_bad_objective(objective, message):
    with pytest.raises(dp.InputError, match=message):
        dp.solve(**objective)


@pytest.mark.parametrize("overflow", [{}, {"overflow": "drop", "drop_penalty": 3, "buffer": 5}], ids=str)
@pytest.mark.parametrize("objective", [{"max_delay": 1.7}, {"max_power": 0.42}], ids=str)
def test_with_atoms_a_bound_is_met_by_randomising_as_the_lp_does(objective, overflow):
    link = LINKS["three_gains"] | overflow
    best, program = dp.solve(link, **objective), dp.solve_lp(link, bins=[1, 4], **objective)
    assert isinstance(best.policy, dp.RandomizedPolicy)
    assert (best.power, best.delay, best.loss) == pytest.approx(
        (program.power, program.delay, program.loss), rel=1e-7
    )


def test_a_buffer_of_10000():
    link = LINKS["long_buffer"] | {"buffer": 10_000}
    assert dp.solve(link, lam=0.0001).lagrangian == pytest.approx(0.160712132106, rel=1e-8)


@given(st.data(), st.sampled_from([1e-12, 1.0, 1e12]), st.sampled_from([0, 1e-6, 0.05, 1e6]))
def test_random_links_solve_with_a_certificate(data, scale, lam):
    link = data.draw(links(scale=scale))
    assert_certified(dp.solve(link, lam=lam / scale), link)


@given(links(), st.floats(1, 6))
def test_a_delay_bound_is_met_or_refused(link, bound):
    try:
        best = dp.solve(link, max_delay=bound)
    except dp.InputError:
        assert dp.evaluate(dp.classical_scheduler("send-at-once", link), link).delay > bound
    except dp.SolverError as error:
        assert "separate queue lengths" in str(error)
    else:
        assert best.delay <= bound * (1 + 1e-9) or best.loss == 1
        assert best.lower_bound == pytest.approx(best.lagrangian, rel=1e-9)


@pytest.mark.parametrize("energy", [[0.5, 1, 3], [2, 5, 6]], ids=str)
def test_energy_spent_while_idle_is_not_charged_to_sending(energy):
    link = dp.Link(arrivals=[0.5, 0.3, 0.2], buffer=3, energy=energy, channel=discrete([0.5, 3]))
    assert dp.solve(link, lam=0.7).lagrangian == pytest.approx(brute_force(link, 0.7), rel=1e-9)
