"""A real radio is solved and scored exactly."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import delaypower as dp
from helpers import discrete, links
from radios import REFERENCES, rule_for, simulated

OUTDATED, NR = dp.Link.load("outdated"), dp.Link.load("nr")


def check(found, expected):
    for name, value in expected.items():
        assert getattr(found, name) == pytest.approx(value, rel=1e-6 if name == "lagrangian" else 1e-3, abs=0)


@pytest.mark.parametrize("name", REFERENCES)
def test_the_references(name):
    link = dp.Link(**REFERENCES[name]["link"])
    for case in REFERENCES[name]["cases"]:
        best = dp.solve(link, **case["given"])
        check(best, case["expect"])
        assert 0 <= 1 - best.lower_bound / best.lagrangian <= 1e-9
    check(dp.evaluate(rule_for(link), link), REFERENCES[name]["rule"])
    assert name not in ("outdated", "nr") or dp.Link.load(name) == link


@pytest.mark.parametrize("name", ["outdated", "nr", "one power"])
def test_a_plain_simulation_agrees(name):
    link, rng = dp.Link(**REFERENCES[name]["link"]), np.random.default_rng(0)
    shape = getattr(link.channel, "m", 1)
    reports = rng.gamma(shape, link.channel.mean / shape, 40_000)
    best = dp.solve(link, lam=0.3)
    table = [
        best.policy.predict(np.column_stack([0 * reports + queue, reports]))[0].tolist()
        for queue in range(link.buffer + 1)
    ]
    power, queue, bler, _ = simulated(link, lambda queue, slot: table[queue][slot], reports.tolist())
    assert (power, bler, power + 0.3 * queue) == pytest.approx(
        (best.power, best.bler, best.lagrangian), rel=0.04
    )


@pytest.mark.parametrize("name", ["nr", "noisy deadline", "bands", "one power", "levels"])
def test_the_environment_agrees(name):
    link = dp.Link(**REFERENCES[name]["link"])
    exact, played = dp.evaluate(rule_for(link), link), dp.simulate(rule_for(link), link, steps=40_000)
    for figure in ("gap", "power", "delay"):
        assert abs(getattr(played, figure) - getattr(exact, figure)) < np.ptp(getattr(played, f"{figure}_ci"))
    assert played.bler == pytest.approx(exact.bler, abs=0.01)


@given(
    links(spare=3),
    st.sampled_from([None, 0.3, 4]),
    st.sampled_from([None, {"error_db": 2}, {"correlation": 0.8, "mean": 2}]),
)
def test_no_action_beats_the_optimums_at_any_gain(link, width, csi):
    link = link.replace(overflow="drop", drop_penalty=8, powers=[0.5, 3], bler_scale_db=width, csi=csi)
    best, law = dp.solve(link), getattr(link.channel, "base", link.channel)
    gains = getattr(law, "gains", None) or np.geomspace(law.low, law.high, 402)[1:-1]
    if law.kind == "discrete":
        gains = [gain for gain, chance in zip(gains, law.probs, strict=True) if chance]
    visited = np.flatnonzero(best.policy.averages(link).occupancy.sum(axis=1) > 1e-6)
    seen = np.array([(queue, gain) for queue in visited for gain in gains])
    assert dp.regret(seen, best.policy.predict(seen)[0], link).max() < 1e-4
    assert dp.evaluate(best.policy, link).gap == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("link", [OUTDATED, dp.Link(**REFERENCES["atoms"]["link"])], ids=["density", "atoms"])
def test_each_bound_is_met_by_the_optimum_of_its_multiplier(link):
    fast, lossless = dp.solve(link, max_delay=2.2), dp.solve(link, max_loss=1e-3)
    assert (fast.delay, lossless.loss) == pytest.approx((2.2, 1e-3), rel=1e-8)
    assert dp.evaluate(lossless.policy, lossless.policy.link, lam=0).gap == pytest.approx(0, abs=1e-8)
    spend = fast.power + link.drop_penalty * fast.loss * np.dot(link.arrivals, range(3))
    assert dp.solve(link, max_power=spend).delay == pytest.approx(2.2, rel=1e-6)
    for bound in ({"max_delay": 1}, {"max_loss": 1e-12}):
        with pytest.raises(dp.InputError, match="cannot be met"):
            dp.solve(link, **bound)


def test_the_least_loss_is_not_that_of_the_highest_rate():
    link = OUTDATED.replace(csi=None, powers=[1], channel=discrete([1.5]), arrivals=[0.5, 0.5])
    assert dp.solve(link, max_loss=0).power == pytest.approx(0.5)


def test_a_block_at_exactly_its_need_gets_through():
    link = dp.Link(
        arrivals=[0, 1],
        overflow="drop",
        drop_penalty=9,
        energy=[0, 0.9, 0.9],
        powers=[0.3],
        channel=discrete([3]),
    )
    assert (dp.solve(link, lam=1).bler, dp.evaluate(dp.classical_scheduler("illa", link), link).delay) == (
        0,
        1,
    )


def test_equal_energies_are_solved_without_levels_too():
    link = dp.Link(max_rate=4, energy=[0, 1, 1, 4, 4], overflow="drop", drop_penalty=2, buffer=5)
    atoms = link.replace(channel=discrete([0.5, 2, 8]))
    assert dp.solve(atoms).lagrangian == pytest.approx(dp.solve_lp(atoms, bins=[1, 4]).lagrangian, rel=1e-7)
    assert dp.solve(link).lagrangian == pytest.approx(dp.solve(dp.Cell(users=[link])).lagrangian, rel=1e-6)
    assert dp.solve(link, max_loss=1e-4).loss == pytest.approx(1e-4)


def test_latency_structure_and_the_frontier():
    best = dp.solve(OUTDATED)
    assert dp.latency(best.policy, OUTDATED).mean == pytest.approx(best.delay)
    assert dp.structure(best.policy, OUTDATED).agreement == pytest.approx(1)
    louder = dp.ThresholdPolicy(
        OUTDATED, best.policy.edges, np.where(best.policy.rates > 0, (best.policy.rates - 1) % 3 + 7, 0)
    )
    assert dp.structure(louder, OUTDATED).agreement < 0.7
    curve = dp.frontier(OUTDATED.replace(buffer=3), loss=True)
    assert (np.diff(curve.loss) < 0).all() and (np.diff(curve.power) > 0).all()


def test_a_policy_that_draws_is_scored_as_its_table_is():
    chances = np.random.default_rng(0).dirichlet(np.ones(10))
    drawn = dp.evaluate(lambda seen: np.tile(chances, (len(seen), 1)), OUTDATED, sampled=True)
    table = dp.evaluate(dp.RandomizedPolicy(OUTDATED, [], [chances]), OUTDATED)
    assert (drawn.lagrangian, drawn.bler) == pytest.approx((table.lagrangian, table.bler), rel=1e-6)


@pytest.mark.slow
def test_a_recording_with_late_reports():
    trace, rule = dp.clarke_trace(0.05, 1, 30_004, mean=20, seed=0), rule_for(NR)
    exact = dp.evaluate(rule, NR, replay=trace, lag=4)
    actions = rule(np.column_stack([trace, trace])).tolist()
    power, queue, bler, lost = simulated(NR, lambda _, slot: actions[slot], trace[:-4], trace[4:])
    found = power, bler, power + 0.05 * queue + 10 * lost
    assert found == pytest.approx((exact.power, exact.bler, exact.lagrangian), rel=0.03)
    assert exact.bler > 1.3 * dp.evaluate(rule, NR, replay=trace[:3_000], lag=0).bler and exact.gap > 0


def test_the_first_gains_serve_only_as_reports():
    link = dp.Link(arrivals=[0, 1], max_rate=1, overflow="drop", drop_penalty=0, powers=[1])
    score = dp.evaluate(lambda seen: seen[:, 1] > 1, link, replay=[5, 5, 0.6, 5, 5], lag=2)
    assert (score.power, score.bler) == pytest.approx((2 / 3, 1 / 2))


@pytest.mark.parametrize(
    ("call", "key"),
    [
        (lambda: dp.solve_lp(NR), "powers"),
        (lambda: dp.frontier(NR, bins=4), "powers"),
        (lambda: dp.solve(NR, replay=[1, 2]), "powers"),
        (lambda: dp.derandomize(rule_for(NR), NR, cells=2), "powers"),
        (lambda: dp.cells_for(0.1, NR), "powers"),
        (lambda: dp.fit_channel(np.arange(1, 99) % 7 + 1, bands="auto", link=NR), "powers"),
        (lambda: dp.learn("ppo", NR), "powers"),
        (lambda: dp.classical_scheduler("send-at-once", NR), "with powers"),
        (lambda: dp.evaluate(dp.solve(NR).policy, NR.replace(powers=[1])), "powers"),
        (lambda: dp.evaluate(rule_for(NR), NR, replay=[1, 2]), "lag: "),
        (lambda: dp.evaluate(rule_for(NR), NR, replay=[1, 2], lag=2), "lag: "),
        (lambda: dp.evaluate(rule_for(NR), NR, lag=1), "lag: "),
        (lambda: dp.evaluate(dp.solve().policy, replay=[1, 2], lag=1), "lag: "),
        (lambda: dp.simulate(rule_for(NR), NR, replay=[1, 2]), "lag: .* csi"),
    ],
)
def test_nothing_takes_it_for_an_ordinary_link(call, key):
    with pytest.raises(dp.InputError, match=key):
        call()


def test_hindsight_knows_which_blocks_would_fail():
    link = dp.Link(arrivals=[0, 1], max_rate=1, overflow="drop", drop_penalty=0, powers=[1])
    score = dp.evaluate(lambda seen: np.ones(len(seen), int), link, lam=2, replay=[5, 0.6, 0.6])
    assert score.hindsight == pytest.approx((1 + 2 * (1 + 1 + 2)) / 3)


def test_the_command_takes_a_lag(cli, tmp_path):
    gains = dp.clarke_trace(0.05, 1, 300, mean=4, seed=0)
    (tmp_path / "log.csv").write_text("gain\n" + "\n".join(map(str, gains)))
    found = cli(
        "evaluate",
        "olla",
        "--link",
        "outdated",
        "--trace",
        "log.csv",
        "--unit",
        "linear",
        "--lag",
        3,
        "--json",
    )
    exact = dp.evaluate(dp.classical_scheduler("olla", OUTDATED), OUTDATED, replay=gains, lag=3)
    assert found["recording"]["bler"] == pytest.approx(exact.bler)


def test_a_cells_bler_is_over_all_its_blocks():
    user = dp.Link(arrivals=[0.8, 0.2], max_rate=1, buffer=4, overflow="drop", drop_penalty=50)
    blocks = 0.2 + 0.2 / 0.75
    found = dp.solve(dp.Cell(users=[user, user.replace(error_rate=0.25)]), lam=1)
    assert found.bler == pytest.approx(1 - 0.4 / blocks, rel=0.01)
