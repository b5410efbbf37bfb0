import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from hypothesis import given
from hypothesis import strategies as st

import delaypower as dp
from delaypower.baselines.policies.cell_policies import SeparatePolicy
from delaypower.baselines.solving import comparators
from delaypower.common import limits
from delaypower.train import DelayPowerVecEnv
from helpers import discrete, links, random_policy

BEST = dp.solve().policy
NEARLY = dp.ThresholdPolicy(None, BEST.edges * 1.02, BEST.rates)


def test_regret_is_the_distance_from_the_reference_threshold():
    # The marginal value of a lone packet is 1 / 2.718663950, the energy of sending it at its threshold.
    value = 1 / 2.718663950
    regrets = dp.regret([[1, 2], [1, 2], [1, 4], [1, 4], [1, 4], [0, 4]], [0, 1, 0, 1, 2, 2])
    assert regrets == pytest.approx([0, 1 / 2 - value, value - 1 / 4, 0, 0, 0])
    assert dp.regret([1, 2], 1).shape == ()


@given(links(kinds=("discrete",)), st.integers(0, 1_000), st.sampled_from([0.01, 0.3]))
def test_its_mean_is_the_excess_cost_of_any_policy(link, seed, lam):
    policy = random_policy(link, seed)
    shape = (link.buffer + 1, len(link.channel.gains), link.max_rate + 1)
    queue, atom, request = np.indices(shape)
    gain = np.array(link.channel.gains)[atom]
    regrets = dp.regret(np.stack([queue, gain], axis=-1), request, link, lam=lam)
    chances = policy.probabilities(queue[..., 0], gain[..., 0])
    mean = np.einsum(
        "q,h,qhs,qhs", policy.averages(link).occupancy[:, 0], link.channel.probs, chances, regrets
    )
    best = dp.solve(link, lam=lam).lagrangian
    assert regrets.min() >= 0
    assert mean + best == pytest.approx(dp.evaluate(policy, link, lam=lam).lagrangian, rel=1e-7)


@pytest.mark.parametrize(
    ("observations", "actions", "message"),
    [
        ([[0.5, 1]], [0], "whole queue"),
        ([[1, -3]], [0], "at least 0"),
        ([[1, 0]], [0], "above 0"),
        ([[1, 1]], [0, 1], "expected 1"),
    ],
)
def test_wrapped_observations_are_refused(observations, actions, message):
    with pytest.raises(dp.InputError, match=message):
        dp.regret(observations, actions)


def test_the_interval_is_a_hundredth_of_the_rewards_own():
    exact, estimate = dp.evaluate(NEARLY), dp.simulate(NEARLY)
    assert 5e-5 < exact.gap < 2e-4 and abs(estimate.gap - exact.gap) < np.ptp(estimate.gap_ci)
    assert np.ptp(estimate.gap_ci) < np.ptp(estimate.power_ci) / exact.lagrangian / 100


@pytest.mark.slow
def test_the_interval_covers_the_exact_gap():
    exact = dp.evaluate(NEARLY).gap
    intervals = [dp.simulate(NEARLY, steps=10_000, seed=seed).gap_ci for seed in range(200)]
    assert 180 <= sum(low <= exact <= high for low, high in intervals) <= 197


def separate(mode):
    return gym.make_vec(
        "DelayPower-v0", 4, "sync", vector_kwargs={"autoreset_mode": mode}, lam=0.01, **PROBLEM
    )


PROBLEM = {"link": "bursty", "max_episode_steps": 20}
ENVS = {
    "single": lambda lam=0.01: gym.make("DelayPower-v0", lam=lam, **PROBLEM),
    "native": lambda lam=0.01: gym.make_vec("DelayPower-v0", 8, lam=lam, **PROBLEM),
    "sb3": lambda lam=0.01: DelayPowerVecEnv(8, lam=lam, **PROBLEM),
} | {mode.value: lambda mode=mode: separate(mode) for mode in AutoresetMode}


@pytest.mark.parametrize("kind", ENVS)
def test_short_episodes_of_any_environment_give_the_long_run_score(kind):
    def policy(seen):
        return np.where(seen[:, 0] > 8, 2, 0)

    exact, estimate = (
        dp.evaluate(policy, "bursty", lam=0.01),
        dp.simulate(policy, env=ENVS[kind](), steps=10_000),
    )
    assert estimate.lam == 0.01
    for name in ("gap", "delay"):
        assert abs(getattr(estimate, name) - getattr(exact, name)) < np.ptp(getattr(estimate, f"{name}_ci"))
    assert np.ptp(estimate.delay_ci) < 0.2 * exact.delay


def test_a_function_gets_a_batch_of_what_the_environment_emits():
    env = gym.make("DelayPower-v0", link={"arrivals": [0, 1], "channel": discrete([1, 4])})
    stacked = gym.wrappers.FrameStackObservation(env, 2)
    estimate = dp.simulate(lambda seen: 2 * (seen[:, -1, 1] > 2), env=stacked, steps=10_000)
    exact = dp.evaluate(lambda seen: 2 * (seen[:, 1] > 2), env.unwrapped.link)
    assert abs(estimate.gap - exact.gap) < np.ptp(estimate.gap_ci) < exact.gap


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"link": "wide"}, "link: with env"),
        ({"lam": 1}, "lam: with env"),
        ({"replay": [1]}, "replay: with env"),
    ],
)
def test_the_problem_is_the_environments_own(keywords, message):
    with pytest.raises(dp.InputError, match=message):
        dp.simulate(BEST, env=gym.make("DelayPower-v0"), **keywords)


def test_a_foreign_environment_is_refused():
    with pytest.raises(dp.InputError, match="no DelayPower environment beneath"):
        dp.simulate(BEST, env=gym.make("CartPole-v1"))


@pytest.mark.parametrize("kind", ["single", "native", "sb3"])
def test_an_assignment_takes_effect_or_is_refused(kind):
    def rewards(env):
        env.seed(0) if kind == "sb3" else None
        env.reset(**({} if kind == "sb3" else {"seed": 0}))
        return sum(np.sum(env.step(0 if kind == "single" else np.zeros(8, int))[1]) for _ in range(9))

    assigned, made_so, plain = (ENVS[kind](lam=lam).unwrapped for lam in (0.01, 0.03, 0.01))
    assigned.lam = 0.03
    assert rewards(assigned) == rewards(made_so) < rewards(plain)
    with pytest.raises(dp.InputError, match=r"link: .*make a new environment"):
        assigned.link = "paper"


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"circuit_power": 0.3, "error_rate": 0.2}], ids=str)
def test_against_a_cells_bound_its_mean_is_still_the_excess_cost(keys, monkeypatch):
    """The slot is dear here, and the policy often leaves it idle."""
    user = dp.Link(
        arrivals=[0.6, 0.4], buffer=2, overflow="drop", drop_penalty=9, channel=discrete([1, 4]), **keys
    )
    cell = dp.Cell(users=[user] * 3, weights=[1, 2, 3])
    policy = SeparatePolicy(cell, 0.31, [np.tile([0, 0.5, 0.9], (3, 1))] * 3)
    exact = dp.evaluate(policy, lam=0.31).lagrangian
    monkeypatch.setattr(limits, "CELL_STATES", 1)
    monkeypatch.setattr(comparators, "_KNOWN", {})
    played = dp.simulate(policy, lam=0.31, steps=100_000)
    assert played.at_most and abs(played.lagrangian - exact) < np.ptp(played.lagrangian_ci) < 0.02 * exact
