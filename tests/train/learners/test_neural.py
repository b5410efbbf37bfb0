import numpy as np
import pytest
import torch

import delaypower as dp
from delaypower.train.learners import dqn
from delaypower.train.learners.deep_pds import DeepPdsLearner
from helpers import TINY

NEURAL = ["ppo", "maskable-ppo", "dqn", "deep-pds"]
QUICK = {"copies": 128, "episode_slots": 32}


def trained(algo, link, steps, **aim):
    """PPO uses each slot once, and is noisy on few. More copies play three times as many, as quickly."""
    steps, settings = (3 * steps, {"copies": 512}) if "ppo" in algo else (steps, QUICK)
    return dp.learn(algo, link, steps=steps, settings=settings, **aim)


@pytest.fixture(autouse=True)
def few_checkpoints(monkeypatch):
    monkeypatch.setattr("delaypower.train.learners.rounds.CHECKPOINTS", 3)


@pytest.mark.slow
@pytest.mark.parametrize("algo", NEURAL)
def test_each_learns_far_beyond_the_classical_schedulers_in_any_unit(algo):
    link = {"channel": {"kind": "uniform", "low": 0.5e-12, "high": 10e-12}}
    run = trained(algo, link, 160_000, lam=0.05e12)
    assert 0 < run.score.gap < 0.0334 / 10 and run.curve[-1].monotone_in_gain


@pytest.mark.slow
def test_the_plain_head_still_learns():
    plain = {
        "head": "plain",
        "copies": 256,
        "episode_slots": 64,
        "n_steps": 32,
        "n_epochs": 3,
        "batch_size": 1_024,
    }
    assert 0 < dp.learn("ppo", steps=200_000, settings=plain | {"learning_rate": 5e-3}).score.gap < 0.0334


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "dqn", "deep-pds"])
def test_each_meets_a_delay_bound(algo):
    """The multiplier moves once a round, so it needs many rounds, and many copies to measure each."""
    steps, copies, slots = (300_000, 128, 8) if algo == "deep-pds" else (1_000_000, 512, 16)
    run = dp.learn(algo, max_delay=1.5, steps=steps, settings={"copies": copies, "episode_slots": slots})
    assert run.score.delay == pytest.approx(1.5, rel=0.03) and 0 <= run.excess_power < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "deep-pds"])
def test_a_short_run_beats_the_index_policy_on_a_cell(algo):
    assert 0 < trained(algo, "cell-2", 200_000).score.gap < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "dqn", "deep-pds"])
def test_each_beats_drift_plus_penalty_under_a_deadline(algo):
    link = dp.Link.load("urllc").replace(deadline=3, buffer=6, drop_penalty=10)
    classical = dp.evaluate(dp.classical_scheduler("drift-plus-penalty", link), link).gap
    gap = trained(algo, link, 120_000).score.gap
    assert 0 < gap < classical / 2


@pytest.mark.slow
@pytest.mark.parametrize(("link", "seed", "settings"), [("paper", 0, {}), ("correlated", 101, QUICK)])
def test_deep_pds_learns_to_send_the_last_packet(link, seed, settings):
    run = dp.learn("deep-pds", link, seed=seed, steps=100_000, settings=settings)
    assert run.policy.predict([1, 10.0])[0] == 1 and run.score.gap < 0.02


def test_dqn_is_not_swamped_by_a_state_of_outlying_value(monkeypatch):
    """Such as a restart just before a deadline. Its squared error weighs little more than a usual state's."""
    values = torch.tensor([*np.linspace(-1, 1, 99), -1_000])[:, None]
    *usual, outlying = dqn._weights(values).ravel().tolist()
    assert usual == [1] * 99 and 1 < outlying * 1_000**2 < 20
    learning = dp.learn("dqn", steps=500, settings=TINY).curve
    monkeypatch.setattr(dqn, "_weights", torch.zeros_like)
    weightless = dp.learn("dqn", steps=500, settings=TINY).curve
    assert weightless[-1].gap == weightless[0].gap == learning[0].gap != learning[-1].gap


def test_deep_pds_is_not_swamped_by_slow_fading(monkeypatch):
    """The bands' values then lie far apart, so an offset for each band must leave the gradient as it is."""
    fit, gradients = DeepPdsLearner._fit, []

    def fit_twice(learner, features, targets):
        learner._optimizer.param_groups[0]["lr"] = 0
        (user,) = learner._env.users
        for offset in (0, 100):
            fit(learner, features, targets + offset * user.dynamics.fading.band_of(user.played.gain) ** 2)
            gradients.append(learner._network[-1].weight.grad.numpy().copy())

    monkeypatch.setattr(DeepPdsLearner, "_fit", fit_twice)
    dp.learn("deep-pds", "slow", steps=6_400, settings={"copies": 256, "episode_slots": 1})
    plain, shifted = np.array(gradients[::2]), np.array(gradients[1::2])
    assert np.abs(shifted - plain).max() < 1e-3 * np.abs(plain).max()


def test_the_scenario_slow_is_rayleigh_fading_at_10_hertz():
    assert dp.Link.load("slow").channel.transitions == pytest.approx(
        np.array(dp.markov_rayleigh(10, 0.001, spacing="probability").transitions)
    )


def test_a_short_last_minibatch_raises_no_warning(recwarn):
    dp.learn("ppo", steps=1, settings={"copies": 2, "n_steps": 8, "episode_slots": 8, "batch_size": 5})
    assert not [each for each in recwarn if "mini-batch" in str(each.message)]
