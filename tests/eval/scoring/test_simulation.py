import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from mo_gymnasium.wrappers import LinearReward
from stable_baselines3.common.vec_env import VecNormalize

import delaypower as dp
from delaypower.eval.scoring import appraisal, intervals, simulation
from delaypower.train import DelayPowerVecEnv
from wrapped import Decibels


@pytest.fixture
def short_runs(monkeypatch):
    monkeypatch.setattr(simulation, "FEWEST_STEPS", 0)


def above_three(seen):
    return 2 * (seen[:, 1] > 3)


def single(name="DelayPower-v0", **keywords):
    return gym.make(name, disable_env_checker=True, **keywords)


class PaysForDrops(gym.Wrapper):
    def step(self, action):
        seen, reward, *rest, info = self.env.step(action)
        return seen, reward - info["dropped"], *rest, info


@pytest.mark.parametrize(
    "make",
    [
        lambda: wrappers.TransformReward(single(), lambda reward: -(reward**2)),
        lambda: wrappers.NormalizeReward(PaysForDrops(single(link="bursty"))),
        lambda: VecNormalize(DelayPowerVecEnv(4, "urllc"), norm_obs=False),
        lambda: wrappers.vector.ClipReward(gym.make_vec("DelayPower-v0", 4), -0.5),
        lambda: LinearReward(single("MODelayPower-v0"), np.array([1, 0.2])),
    ],
)
def test_a_changed_reward_is_not_passed_off_as_the_one_scored(make, caplog, short_runs):
    dp.simulate(above_three, env=make(), lam=0.05, steps=400)
    assert "change the reward. The score is for the reward inside them" in caplog.text


@pytest.mark.parametrize(
    "make",
    [
        lambda: PaysForDrops(single()),
        lambda: Decibels(single(link="bursty")),
        lambda: VecNormalize(DelayPowerVecEnv(4, "urllc"), norm_obs=False, norm_reward=False),
        lambda: gym.make_vec("DelayPowerCell-v0", 4, link=dp.Cell(users=["bursty"] * 2, weights=[1, 3])),
        lambda: LinearReward(single("MODelayPower-v0"), np.array([1, 0.05])),
        lambda: single("MODelayPower-v0"),
    ],
)
def test_the_same_objective_draws_no_note(make, caplog, short_runs):
    dp.simulate(above_three, env=make(), lam=0.05, steps=400)
    assert "reward" not in caplog.text


def test_tensors_from_a_vector_environment_score_as_arrays_do():
    plain, wrapped = gym.make_vec("DelayPower-v0", 8), gym.make_vec("DelayPower-v0", 8)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "env")
        found = dp.simulate(above_three, env=wrappers.vector.NumpyToTorch(wrapped), steps=800)
    assert found == dp.simulate(above_three, env=plain, steps=800)


def test_a_short_run_is_played_on_until_its_intervals_hold(caplog):
    assert dp.simulate(above_three, steps=64) == dp.simulate(above_three, steps=10_000)
    assert len(caplog.messages) == 1 and "10,000 slots are played" in caplog.text


def test_a_grid_that_is_not_needed_changes_nothing(caplog):
    table = dp.ThresholdPolicy("paper", [3], [0, 2])
    assert dp.evaluate(table, grid=16) == dp.evaluate(table) and "grid: it has no effect" in caplog.text


def silent(seen):
    return 0 * seen[:, 0]


def test_a_queue_that_is_still_filling_is_played_until_it_has_settled():
    link = {"buffer": 2_000}
    played = dp.simulate(silent, link, steps=20_000)
    assert played.delay == pytest.approx(dp.evaluate(silent, link).delay, rel=0.02)


def test_one_that_does_not_settle_is_refused_unless_the_score_may_be_rough(monkeypatch):
    monkeypatch.setattr(simulation, "MOST_DOUBLINGS", 1)
    with pytest.raises(dp.InputError, match="steps: the queue has not settled"):
        dp.simulate(silent, {"buffer": 2_000}, steps=10_000)
    rough = appraisal.played(silent, False, False, link={"buffer": 2_000})
    assert rough.is_rough and rough.score.steps < 2 * appraisal.CHECKPOINT_SLOTS


@pytest.mark.slow
def test_the_interval_allows_for_rare_costly_slots():
    best = dp.solve("urllc").policy
    nearly = dp.ThresholdPolicy("urllc", best.edges * 1.02, best.rates)  # it loses a packet in 200,000 slots
    for policy in (nearly, dp.classical_scheduler("drift-plus-penalty", "urllc")):
        exact = dp.evaluate(policy, "urllc").gap
        low, high = np.transpose(
            [dp.simulate(policy, "urllc", steps=10_000, seed=k).gap_ci for k in range(15)]
        )
        assert ((low <= exact) & (exact <= high)).sum() >= 14
    assert dp.simulate(best, "urllc", steps=10_000).gap_ci == pytest.approx((0, 0), abs=1e-9)


def test_one_costly_group_stretches_the_interval_to_the_poisson_limit():
    """Of an event seen once, up to 5.57 may be expected. The plain t interval ends at 3."""
    _, (low, high) = intervals.ratio(np.eye(32)[0], np.full(32, 1 / 32))
    assert low == 0 and 4.4 < high < 5.57
