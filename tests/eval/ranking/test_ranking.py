import numpy as np
import pytest

from delaypower.eval.ranking import ranks
from delaypower.eval.ranking.ranks import interquartile_mean
from delaypower.eval.records.jobs import Job, Outcome, Record
from outcomes import outcome_with


def rank(records):
    return ranks.rank([each.row() for each in records])


def test_the_outer_quarters_do_not_count():
    assert interquartile_mean([[0, 1, 2, 3, 4, 5, 600, 700]])[0] == 3.5
    assert interquartile_mean([[1.0]]) == (1, None, None)


def test_the_interval_has_the_width_that_theory_gives():
    # The 25% trimmed mean of n standard normals has a variance near 1.195 / n.
    _, low, high = interquartile_mean([np.random.default_rng(1).normal(size=900)])
    assert high - low == pytest.approx(2 * 1.96 * (1.195 / 900) ** 0.5, rel=0.15)


def test_a_failed_run_neither_counts_nor_lightens_its_problem():
    def record(scenario, algo, seed, gap):
        outcome = Outcome("died") if gap is None else outcome_with(gap=gap)
        return Record(Job(scenario, {}, 0.05, algo, seed, {}), outcome, "")

    runs = [("easy", "a", 0, 1), ("easy", "a", 1, 1), ("hard", "a", 0, 9), ("hard", "a", 1, None)]
    runs += [("easy", "b", 0, 0.5), ("hard", "b", 0, None)]
    ranking = [(row.scenario, row.algo, row.gap, row.failed) for row in rank([record(*run) for run in runs])]
    assert ranking[:4] == [
        ("all", "a", 5, 1),
        ("all", "b", None, 1),
        ("easy", "b", 0.5, 0),
        ("easy", "a", 1, 0),
    ]


def test_sampling_noise_widens_the_interval_even_when_the_seeds_agree():
    def ranked(seeds):
        outcome = outcome_with(gap=1.0, gap_low=0.8, gap_high=1.2)
        return rank([Record(Job("s", {}, 0.05, "a", seed, {}), outcome, "") for seed in range(seeds)])[0]

    assert (ranked(1).low, ranked(1).high, ranked(1).sampled) == (0.8, 1.2, True)
    assert ranked(3).high - ranked(3).low == pytest.approx(0.4 / 3**0.5, rel=0.05)


def test_the_overall_row_lacks_a_figure_that_one_of_its_problems_lacks():
    def online_gaps(**by_scenario):
        outcomes = {name: outcome_with(gap=0.1, online_gap=each) for name, each in by_scenario.items()}
        ranking = rank([Record(Job(name, {}, 0.05, "a", 0, {}), own, "") for name, own in outcomes.items()])
        return [row.online_gap for row in ranking]

    assert online_gaps(solved=0.25, bracketed=None) == [None, 0.25, None]
    assert online_gaps(solved=0.25, other=0.75) == [0.5, 0.25, 0.75]


def finished(gap, seed=0, scenario="s", algo="a", steps=1, seconds=1):
    outcome = outcome_with(gap=gap, steps=steps, seconds=seconds)
    return Record(Job(scenario, {}, 0.05, algo, seed, {}), outcome, "")


def test_the_worst_run_has_the_largest_gap_and_the_costs_are_medians():
    runs = [(0.2, 10, 7), (0.9, 20, 1), (0.1, 90, 2)]
    [row] = rank([finished(gap, seed, steps=n, seconds=time) for seed, (gap, n, time) in enumerate(runs)])
    assert (row.worst, row.steps, row.seconds, row.runs, row.failed) == (0.9, 20, 2, 3, 0)
    assert row.gap == pytest.approx(0.4)


def test_the_interval_leaves_out_a_fortieth_of_the_bootstrap_on_each_side():
    rng, outside = np.random.default_rng(2), []
    for seeds in range(20, 60, 4):
        gaps = rng.exponential(size=seeds)
        [row] = rank([finished(gap, seed) for seed, gap in enumerate(gaps)])
        middles = np.sort(rng.choice(gaps, (10_000, seeds)))[:, seeds // 4 : -seeds // 4].mean(axis=1)
        outside.append([(middles < row.low).mean(), (middles > row.high).mean()])
    # Each mean has a standard error near 0.0012.
    assert np.mean(outside, axis=0) == pytest.approx([0.025, 0.025], abs=0.004)


def test_under_a_bound_the_worst_run_is_that_with_the_largest_bounded_gap():
    outcomes = [outcome_with(gap=gap, bounded_gap=bounded) for gap, bounded in ((9, 1), (2, 3))]
    jobs = [Job("s", {}, 0.05, "a", seed, {}, max_delay=2) for seed in range(2)]
    (row,) = rank(map(Record, jobs, outcomes, ["", ""]))
    assert (row.gap, row.bounded_gap, row.worst) == (5.5, 2, 3)


@pytest.mark.parametrize(("ends", "slots"), [((0, 0, 1), 200), ((0, 1, 1), None)])
def test_a_run_that_never_gets_within_one_percent_counts_as_the_slowest(ends, slots):
    curves = [[(0, 1.0), (100 * (seed + 1), gap)] for seed, gap in enumerate(ends)]
    outcomes = [outcome_with(curve, gap=curve[-1][1]) for curve in curves]
    jobs = [Job("s", {}, 0.05, "a", seed, {}) for seed in range(3)]
    (row,) = rank(map(Record, jobs, outcomes, [""] * 3))
    assert row.slots_to_1pct == slots


def test_only_a_policy_with_probabilities_has_a_randomness():
    job = Job("s", {}, 0.05, "a", 0, {})
    outcomes = [outcome_with(gap=1, sampled_gap=gap, randomness=0.0) for gap in (None, 1)]
    assert [Record(job, each).row()["randomness"] for each in outcomes] == [None, 0]


def test_an_algorithm_is_on_the_track_of_its_run_that_was_told_most():
    outcomes = [outcome_with(gap=1, track=track) for track in ("black-box", "model", "rules")]
    jobs = [Job("s", {}, 0.05, "a", seed, {}) for seed in range(3)]
    (row,) = rank(map(Record, jobs, outcomes, [""] * 3))
    assert row.track == "model"
