import numpy as np
import pytest

import delaypower as dp
from sleepers import VARIANTS


def test_under_a_bound_a_dropped_packet_counts_against_the_delay():
    # Drops are free here, so only the bound speaks against them. Ignoring that costs about 7% more power.
    link = {"buffer": 3, "overflow": "drop", "drop_penalty": 0}
    score = dp.learn("pds", link, max_delay=4, steps=6_000).score
    assert score.loss > 0.1
    assert score.power <= 1.005 * dp.solve(link, max_delay=score.delay).power


def test_the_policy_averages_out_the_noise_of_large_steps():
    # The step size stays above 1/4, at which the latest values alone leave a gap near 0.5%.
    runs = [dp.learn("pds", steps=3_000, seed=seed, settings={"patience": 100}) for seed in range(3)]
    assert np.mean([run.score.gap for run in runs]) < 0.001


@pytest.mark.parametrize("name", ["errors and a peak", "period and deadline", "radio"])
def test_it_learns_when_to_sleep(name):
    run = dp.learn("pds", VARIANTS[name], steps=4_000)
    assert run.score.gap < 0.003
    assert (
        run.score.asleep == pytest.approx(dp.evaluate(run.policy, run.link).asleep) and run.score.asleep > 0
    )
