"""Scores on a link that sleeps, against a plain slot-by-slot simulation."""

import numpy as np
import pytest

import delaypower as dp
from sleepers import SMALL, VARIANTS, played, rule, sleep_action

SLOTS = 60_000
NEVER = 99


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIANTS)
def test_evaluate_simulate_and_latency_agree_with_a_plain_simulation(name):
    link, policy = VARIANTS[name], rule(VARIANTS[name])
    gains = np.random.default_rng(1).choice(link.channel.gains, SLOTS, p=link.channel.probs)
    means, delays = played(link, policy, gains.tolist(), seed=0)
    exact, estimate = dp.evaluate(policy, link), dp.simulate(policy, link, steps=SLOTS)
    cost = means["power"] + 0.05 * means["queue"] + 4 * means["dropped"]
    for score in (exact, estimate):
        assert (score.power, score.lagrangian) == pytest.approx((means["power"], cost), rel=0.05)
        assert (score.asleep, score.loss) == pytest.approx(
            (means["asleep"], means["dropped"] / means["arrived"]), abs=0.02
        )
    assert (estimate.bler, estimate.blocks_used) == pytest.approx((exact.bler, exact.blocks_used), abs=0.02)
    late = [1 - np.count_nonzero(delays <= slots) / SLOTS / means["arrived"] for slots in range(1, 12)]
    assert dp.latency(policy, link).late(range(1, 12)) == pytest.approx(late, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain", "deadline", "period"])
def test_a_policy_that_never_wakes(name):
    link, policy = VARIANTS[name], rule(VARIANTS[name], NEVER)
    means = played(link, policy, [1.5] * 20_000, seed=0)[0]
    exact, estimate, found = (call(policy, link) for call in (dp.evaluate, dp.simulate, dp.diagnose))
    for score in (exact, estimate):
        assert (score.power, score.loss, score.asleep) == pytest.approx((0, 1, 1), abs=1e-9)
        assert score.lagrangian == pytest.approx(0.05 * means["queue"] + 4 * means["dropped"], rel=0.04)
    assert exact.delay == pytest.approx(link.deadline or np.inf)
    assert found.wrong_sleep == pytest.approx(exact.gap)
    assert dp.latency(policy, link).quantile(0.01) == np.inf


def test_closed_classes_are_weighed_from_the_awake_start():
    """With no packet at the start it sleeps for good. Otherwise it keeps one for ever, and stays awake."""

    def policy(seen):
        stays_awake = (seen[:, 0] > 0) & (seen[:, -1] == 0)
        return np.where(stays_awake, np.clip(seen[:, 0] - 1, 0, 2), 3).astype(int)

    score = dp.evaluate(policy, SMALL)
    assert (score.asleep, score.loss) == pytest.approx((0.7, 0.7))
    assert dp.diagnose(policy, SMALL).by_queue.sum() == pytest.approx(score.gap)


@pytest.mark.parametrize("name", VARIANTS)
def test_the_four_mistakes_sum_to_the_gap_of_a_policy_that_draws(name):
    link = VARIANTS[name]
    chances = np.random.default_rng(0).dirichlet(np.ones(sleep_action(link) + 1))
    table = dp.diagnose(dp.RandomizedPolicy(link, [], [chances]), link)
    asked = dp.diagnose(lambda seen: np.tile(chances, (len(seen), 1)), link, sampled=True)
    parts = [[each.too_little, each.too_much, each.wrong_power, each.wrong_sleep] for each in (table, asked)]
    assert parts[0] == pytest.approx(parts[1])
    assert sum(parts[0]) == pytest.approx(table.gap)
    assert 0 < table.wrong_sleep < table.gap


def test_each_mistake_gets_its_own_part():
    link = dp.Link.load("sensor")
    best = dp.solve(link).policy

    def eager(seen):
        return np.where(seen[:, -1] > 0, 0, best.predict(seen)[0])

    def timid(seen):
        actions = best.predict(seen)[0]
        return np.where(actions < 5, np.minimum(actions, 1), actions)

    wakes, sends = dp.diagnose(eager, link), dp.diagnose(timid, link)
    assert (wakes.wrong_sleep, sends.too_little) == pytest.approx((wakes.gap, sends.gap), rel=1e-4)
    assert min(wakes.gap, sends.gap) > 0.01
    assert "100% of it comes from sleeping or waking" in str(wakes)
    assert dp.structure(best, link).agreement == pytest.approx(1)
    assert dp.structure(best, link).threshold_error == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("wake_at", [2, NEVER])
@pytest.mark.parametrize("name", ["errors and a peak", "period", "radio"])
def test_a_recording_is_the_mean_of_many_plain_passes(name, wake_at):
    link, gains = VARIANTS[name], [0.3, 2.0, 4.0, 0.9, 1.2, 6.0, 3.0, 0.5] * 2
    policy = rule(link, wake_at)
    runs = [played(link, policy, gains, seed)[0] for seed in range(600)]
    score = dp.evaluate(policy, link, replay=gains)
    for found, own in (
        (score.power, [run["power"] for run in runs]),
        (score.asleep, [run["asleep"] for run in runs]),
        (score.lagrangian, [run["power"] + 0.05 * run["queue"] + 4 * run["dropped"] for run in runs]),
    ):
        assert found == pytest.approx(np.mean(own), abs=4.5 * np.std(own) / len(own) ** 0.5 + 1e-12)
    assert score.gap > 0


@pytest.mark.parametrize("name", ["errors and a peak", "radio"])
def test_on_a_constant_recording_hindsight_is_the_optimum(name):
    link = VARIANTS[name].replace(channel={"kind": "discrete", "gains": [3], "probs": [1]})
    best = dp.solve(link)
    short, long = (
        dp.evaluate(best.policy, link, replay=[3] * slots).hindsight * slots for slots in (400, 800)
    )
    assert (long - short) / 400 == pytest.approx(best.lagrangian, rel=1e-6)


def test_a_recording_refuses_an_offset_into_a_fractional_period():
    link = SMALL.replace(arrivals={"period": 3.5, "packets": [0, 1], "offset": 3})
    with pytest.raises(dp.InputError, match="sleep"):
        dp.evaluate(rule(link), link, replay=[1.0] * 9)


def test_the_picture_shows_when_it_sleeps_and_when_it_wakes():
    figure = dp.plot(dp.solve("sensor"))
    awake, asleep = (axes.collections[0].get_array() for axes in figure.axes[:2])
    colour = asleep[0, 0]
    assert np.isclose(awake, colour).all(axis=(1, 2)).tolist()[:3] == [True, False, False]
    sleeps = dp.solve("sensor").policy.predict([[queue, 1, 2] for queue in range(17)])[0] == 5
    assert np.isclose(asleep, colour).all(axis=(1, 2)).tolist() == sleeps.tolist()
