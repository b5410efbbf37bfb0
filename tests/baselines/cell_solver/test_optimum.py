"""A cell's optimum, against reference values, brute force and a link."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import delaypower as dp
from helpers import CELLS, RADIOS, discrete, radios


def small(channel, **keys):
    return {
        "buffer": 2,
        "arrivals": [0.6, 0.3, 0.1],
        "overflow": "drop",
        "drop_penalty": 3,
        "channel": channel,
    } | keys


def brute_force(cell, lam):
    """Value iteration over every queue and gain of users with atoms, and every action."""
    users = cell.users
    values = np.zeros([user.buffer + 1 for user in users])
    draws = list(product(*(zip(user.channel.gains, user.channel.probs, strict=True) for user in users)))
    arrivals = list(product(*(enumerate(user.arrivals) for user in users)))
    for _ in range(400):
        future, new = np.zeros(values.shape), np.zeros(values.shape)
        for left, outcome in product(np.ndindex(values.shape), arrivals):
            offered = np.add(left, [count for count, _ in outcome])
            kept = np.minimum(offered, [user.buffer for user in users])
            penalty = (offered - kept) @ [user.drop_penalty for user in users]
            future[left] += np.prod([prob for _, prob in outcome]) * (penalty + values[tuple(kept)])
        for queues, draw in product(np.ndindex(values.shape), draws):
            options = [future[queues]]
            for index, (user, (gain, _)) in enumerate(zip(users, draw, strict=True)):
                for rate in range(1, min(queues[index], user.max_rate) + 1):
                    left = (*queues[:index], queues[index] - rate, *queues[index + 1 :])
                    if user.energy[rate] / gain <= (user.peak_power or np.inf):
                        options.append(user.energy[rate] / gain + user.circuit_power + future[left])
            new[queues] += np.prod([prob for _, prob in draw]) * (
                lam * np.dot(queues, cell.weights) + min(options)
            )
        if np.ptp(new - values) < 1e-11:
            return new.flat[0]
        values = new - new.flat[0]
    raise AssertionError("it did not converge")


@pytest.mark.parametrize("name", CELLS)
def test_the_reference_cells(name):
    cell, expected = CELLS[name]["link"], dict(CELLS[name]["cases"][0]["expect"])
    best = dp.solve(cell)
    assert dp.lower_bound(cell) == pytest.approx(expected.pop("relaxed_bound"), rel=1e-8)
    for key, value in expected.items():
        assert getattr(best, key) == pytest.approx(value, rel=1e-8)
    assert 0 < 1 - best.lower_bound / best.lagrangian < 1e-7
    assert dp.evaluate(best.policy).gap == pytest.approx(0, abs=1e-9)
    assert name == "mixed" or dp.Cell.load(name) == dp.Cell(**cell)


@pytest.mark.parametrize(
    "users",
    [
        [small(discrete([1, 3]))] * 2,
        [small(discrete([1, 3]), buffer=1)] * 3,
        [small(discrete([0.5, 1, 3]), peak_power=3), small(discrete([1, 3]), circuit_power=0.2, buffer=3)],
    ],
)
def test_brute_force_agrees_where_users_tie(users):
    cell = dp.Cell(users=users)
    best = dp.solve(cell, lam=0.2)
    assert best.lagrangian == pytest.approx(brute_force(cell, 0.2), rel=1e-9)
    played = dp.simulate(best.policy, lam=0.2, steps=60_000)
    assert played.gap == pytest.approx(0, abs=1e-9) and played.delays == pytest.approx(best.delays, rel=0.03)


def test_atoms_close_on_a_density_beside_one():
    def cost(second):
        return dp.solve(
            {"users": [small({"kind": "uniform", "low": 1, "high": 5}), small(second)]}
        ).lagrangian

    fine = discrete(list(np.linspace(1, 5, 401)[1::2]))
    assert cost(fine) == pytest.approx(cost({"kind": "uniform", "low": 1, "high": 5}), rel=2e-5)


@given(radios(), st.sampled_from([0.01, 0.3]))
def test_a_cell_of_one_user_is_its_link(link, lam):
    link = link.replace(
        overflow="drop", drop_penalty=link.drop_penalty or 5, energy=np.add(link.energy, 0.25)
    )
    alone, shared = dp.solve(link, lam=lam), dp.solve(dp.Cell(users=[link], weights=[2]), lam=lam / 2)
    assert (
        shared.lagrangian == pytest.approx(alone.lagrangian, rel=1e-8)
        and shared.lower_bound <= alone.lagrangian
    )


@pytest.mark.parametrize(
    "channel",
    [
        {"kind": "lognormal", "mean_db": 3, "sigma_db": 0.05, "low": 0.1, "high": 50},
        {"kind": "rayleigh", "mean": 1, "low": 1e-9, "high": 30},
        {
            "kind": "scipy",
            "distribution": {"name": "triang", "c": 0.3, "loc": 0.5, "scale": 4},
            "low": 0.5,
            "high": 4.5,
        },
    ],
)
def test_narrow_deep_and_kinked_laws_are_integrated_as_well(channel):
    link = small(channel, drop_penalty=1e3)
    assert dp.solve({"users": [link]}).lagrangian == pytest.approx(dp.solve(link).lagrangian, rel=1e-8)


@pytest.mark.slow
def test_users_with_everything_are_played_as_they_are_scored():
    cell = dp.Cell(users=[RADIOS["everything"], small(discrete([1, 2]), error_rate=0.3)], weights=[1, 3])
    policy = dp.classical_scheduler("index", cell)
    exact, played = dp.evaluate(policy), dp.simulate(policy, steps=100_000)
    for name in ("power", "delay", "loss", "gap"):
        assert abs(getattr(played, name) - getattr(exact, name)) < np.ptp(getattr(played, f"{name}_ci"))
    assert dp.lower_bound(cell) < dp.solve(cell).lagrangian < exact.lagrangian


@pytest.mark.filterwarnings("ignore:the long-run cost depends")
def test_periodic_users_cost_the_mean_over_how_their_frames_align():
    def framed(*laws):
        return small(discrete([1]), arrivals={"phases": laws, "transitions": [[0, 1], [1, 0]]})

    # Out of step, each sends its packet at once. In step, one of them waits a slot.
    assert dp.solve({"users": [framed([0, 1], [1])] * 2}).lagrangian == pytest.approx(1 + 0.05 * 1.25)
    alternating = {"kind": "markov", "base": discrete([1, 4]), "edges": [2], "transitions": [[0, 1], [1, 0]]}
    assert dp.solve(framed([0, 1], [1]) | {"channel": alternating}).lagrangian == pytest.approx(
        0.125 + 0.05 * 0.75
    )


def test_long_buffers_are_solved_too():
    user = small({"kind": "uniform", "low": 0.5, "high": 10}, buffer=40, arrivals=[0.5, 0.3, 0.2])
    best = dp.solve({"users": [user] * 2}, lam=1e-3)
    assert best.delays[0] == pytest.approx(best.delays[1]) and best.delay > 5


@pytest.mark.slow
@pytest.mark.parametrize(("name", "index", "drift"), [("cell-2", 0.020, 0.116), ("cell-4", 0.056, 0.164)])
def test_the_classical_gaps(name, index, drift):
    gaps = [dp.evaluate(dp.classical_scheduler(each, name)).gap for each in ("index", "drift-plus-penalty")]
    assert gaps[0] == pytest.approx(index, abs=1e-3) and drift - 0.02 < gaps[1] <= drift


@pytest.mark.parametrize(
    ("name", "served"),
    [("longest-queue-first", [1, 1]), ("best-channel-first", [0, 0]), ("round-robin", [0, 1])],
)
def test_a_rule_picks_its_user_and_is_sampled(name, served, tmp_path):
    dp.classical_scheduler(name, "cell-2").save(tmp_path / "policy.json")
    policy, memory, actions = dp.load_policy(tmp_path / "policy.json"), None, []
    for _ in served:
        action, memory = policy.predict([[4, 9, 7, 4]], memory)
        actions.append((action[0] - 1) // 3)
    assert actions == served
    with pytest.raises(dp.InputError, match=r"use simulate\(policy, cell\)"):
        dp.evaluate(policy)


def test_past_the_limit_there_is_a_bound_and_a_gap_of_at_most():
    with pytest.raises(dp.InputError, match=r"users: .*above the limit of 300,000; bracket\(cell\)"):
        dp.solve("cell-16")
    assert dp.lower_bound("cell-16") == pytest.approx(1.3087398, rel=1e-7)
    played = dp.simulate(dp.classical_scheduler("index", "cell-16"), steps=20_000)
    plain = played.power + sum(
        0.1 * (0.05 * d * (1 - x) + 5 * x) for d, x in zip(played.delays, played.losses, strict=True)
    )
    assert played.at_most and played.lagrangian == pytest.approx(plain, rel=0.03)
    assert played.gap == pytest.approx(played.lagrangian / dp.bracket("cell-16").lower - 1)
    assert played.lagrangian > 1.1 * dp.lower_bound("cell-16")
    many = dp.Cell(users=[dp.Cell.load("cell-16").users[0]] * 256)
    assert dp.lower_bound(many) > 256 * dp.solve(many.users[0]).lagrangian


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dp.Cell(users=[]), "users: must be a list of at least one"),
        (lambda: dp.Cell(users=["bursty", "paper"]), r'users\[1\]: overflow: must be "drop"'),
        (lambda: dp.Cell(users=["bursty", {"buffer": 0}]), r"users\[1\]: buffer:"),
        (lambda: dp.Cell(users=["bursty"], weights=[1, 2]), "weights: needs one for each of the 1"),
        (lambda: dp.Cell(users=["bursty"], weights=[-1]), r"weights\[0\]:"),
        (lambda: dp.Cell(users=["bursty"] * 257), "above the limit of 256"),
        (lambda: dp.solve("cell-2", max_power=3), "max_power: .* not .*a cell"),
        (lambda: dp.frontier("cell-2"), "one link, not a cell"),
        (lambda: dp.latency(dp.solve("cell-2").policy), "one link, not a cell"),
        (lambda: dp.evaluate(dp.solve().policy, "cell-2"), "does not fit"),
        (lambda: dp.evaluate(dp.solve("cell-2").policy, "cell-4"), "does not fit"),
        (lambda: dp.evaluate(dp.solve("cell-2").policy, "paper"), "does not fit"),
        (lambda: dp.classical_scheduler("index"), "name: .* for one link"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(dp.InputError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("lam", [0, 0.01])
def test_when_dropping_is_free_and_waiting_cheap_nobody_sends(lam):
    best = dp.solve({"users": [dp.Link.load("bursty").replace(drop_penalty=0)] * 2}, lam=lam)
    assert (best.power, best.delay, best.lagrangian) == pytest.approx((0, np.inf, 24 * lam))
