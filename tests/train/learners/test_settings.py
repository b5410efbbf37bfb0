import numpy as np
import pytest

import delaypower as dp
from delaypower.train.settings import settings_for


def discounted_gap(gamma):
    """Of the best discounted policy on the paper's link, by plain value iteration."""
    queue, rate = np.arange(11)[:, None], np.arange(3)
    sent = np.clip(rate, np.maximum(queue - 8, 0), np.minimum(queue, 2))
    gains, values = 0.5 + 9.5 * (np.arange(1_000) + 0.5) / 1_000, np.zeros(11)
    for _ in range(300):
        later = gamma * np.correlate(values, [0.4, 0.3, 0.3])[queue - sent]
        values = ((2.0**sent - 1)[..., None] / gains + later[..., None]).min(axis=1).mean(
            axis=1
        ) + 0.05 * queue[:, 0]

    def policy(seen):
        rows = seen[:, 0].astype(int)
        return ((2.0 ** sent[rows] - 1) / seen[:, 1:] + later[rows]).argmin(axis=1)

    return dp.evaluate(policy).gap


def test_a_short_horizon_costs_what_it_is_known_to():
    assert [discounted_gap(0.9), discounted_gap(0.99)] == pytest.approx([0.078, 0.00037], rel=0.02)


@pytest.mark.parametrize("algo", ["ppo", "maskable-ppo", "dqn"])
def test_the_default_discount_costs_next_to_nothing(algo):
    assert discounted_gap(settings_for(algo).gamma) < 1e-5


def test_a_rollout_that_version_1_took_is_still_taken():
    assert settings_for("ppo", {"version": 1, "n_steps": 64}).episode_slots == 64
