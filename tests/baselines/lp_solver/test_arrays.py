import gymnasium as gym
import numpy as np
import pytest
from mdptoolbox.mdp import RelativeValueIteration

import delaypower as dp


def mean_cost(mdp):
    """By pymdptoolbox. Staying put half the time changes no mean, and lets it converge on a cycle."""
    lazy = [(each.toarray() + np.eye(len(mdp.R))) / 2 for each in mdp.P]
    solver = RelativeValueIteration(
        [each / each.sum(axis=1, keepdims=True) for each in lazy], mdp.R, 1e-12, 10**5
    )
    solver.run()
    return -solver.average_reward


def test_another_solver_finds_the_reference():
    mdp = dp.to_mdp("paper", bins=8)
    assert mean_cost(mdp) == pytest.approx(0.281566946817, abs=1e-10)
    assert mdp.observations.shape == (88, 2) and mdp.feasible[[0, 87]].tolist() == [[1, 0, 0], [0, 0, 1]]


@pytest.mark.parametrize("name", ["urllc", "correlated", "bursty", "frames"])
def test_it_is_the_linear_programs_problem(name):
    link = dp.Link.load(name).replace(buffer=6, **{"deadline": 2} if name == "urllc" else {})
    mdp = dp.to_mdp(link, lam=0.2, bins=3)
    assert all(np.allclose(each.sum(axis=1), 1, atol=1e-13) for each in mdp.P)
    assert mean_cost(mdp) == pytest.approx(dp.solve_lp(link, lam=0.2, bins=3).lagrangian, rel=1e-7)


@pytest.mark.parametrize(
    ("link", "bins", "message"),
    [("wide", 4_000, "bins: .* limit"), ("nr", 4, "powers"), ("cell-2", 4, "cell")],
)
def test_what_it_cannot_hold_is_refused(link, bins, message):
    with pytest.raises(dp.InputError, match=message):
        dp.to_mdp(link, bins=bins)


@pytest.mark.parametrize("name", ["correlated", "urllc", "outdated"])
def test_q_values_meet_the_bellman_equation_in_the_environment(name):
    best, envs = dp.solve(name, lam=0.2), gym.make_vec("DelayPower-v0", 20_000, link=name, lam=0.2)
    seen, actions = (
        envs.reset(seed=0, options={"queue": 2})[0],
        np.arange(20_000) % envs.single_action_space.n,
    )
    values = best.q_values(seen)
    taken, (after, rewards, *_) = values[np.arange(20_000), actions], envs.step(actions)
    errors = rewards + best.lagrangian + best.q_values(after).max(axis=1) - taken
    assert abs(errors.mean()) < 4 * errors.std() / 20_000**0.5
    assert values.max(axis=1) - taken == pytest.approx(dp.regret(seen, actions, name, lam=0.2), abs=1e-9)
    assert best.q_values(seen[0]).tolist() == values[0].tolist()


def test_the_observations_hold_each_bins_harmonic_mean():
    """The paper's gains are uniform on [0.5, 10], so 1/gain has the mean log(high / low) / (high - low)."""
    mdp, edges = dp.to_mdp("paper", bins=4), np.linspace(0.5, 10, 5)
    expected = [[queue, gain] for queue in range(11) for gain in np.diff(edges) / np.diff(np.log(edges))]
    assert mdp.observations == pytest.approx(np.array(expected), rel=1e-6)
