"""Error against time on the paper's link: solve, the linear program, and pymdptoolbox.

Then the time that two bounds take, against one, and that sleep takes, against none.
"""

from functools import partial

import numpy as np
from mdptoolbox.mdp import RelativeValueIteration
from timing import fastest

import delaypower as dp
from delaypower.baselines.chains.chain import chain_of
from delaypower.baselines.policies.bins import Bins
from delaypower.envs.model.dynamics import dynamics_of

LAM = 0.05
SOLVES = 50
BOTH_BIND = {"bursty": (2.3, 0.003), "urllc": (1.7, 0.001), "outdated": (3.0, 0.001)}  # delay and loss


def value_iteration(count: int) -> float:
    """The usual way: a dense MDP on (queue, gain bin), handed to a general solver."""
    link = dp.Link()
    dynamics, bins = dynamics_of(link), Bins(link, count)
    arriving = chain_of(link).arriving.toarray()
    moves = np.array([np.kron(arriving[left], np.tile(bins.mass, (count, 1))) for left in dynamics.left.T])
    power = dynamics.actions.energy[dynamics.clipped][:, None, :] * bins.inverse[:, None]
    costs = dynamics.cost(power, dynamics.states.queue[:, None, None], 0, LAM).reshape(-1, link.max_rate + 1)
    solver = RelativeValueIteration(moves / moves.sum(axis=2, keepdims=True), -costs, 1e-9, 10_000)
    solver.run()
    rates = np.reshape(solver.policy, (-1, count))
    return dp.evaluate(dp.ThresholdPolicy(link, bins.edges, rates), lam=LAM).lagrangian


def linear_program(count: int) -> float:
    return dp.solve_lp(bins=count, lam=LAM).lagrangian


def solve_many() -> float:
    """One call is too short to time beside the others."""
    return [dp.solve(lam=LAM) for _ in range(SOLVES)][-1].lagrangian


def two_bounds_against_one(link: dp.Link, delay: float, loss: float) -> str:
    objectives = {"max_delay": delay, "max_loss": loss}, {"max_delay": delay}, {"max_loss": loss}
    both, *alone = fastest(*(partial(dp.solve, link, **each) for each in objectives))
    return f"{both:.2g} s, {both / alone[0]:.1f} times max_delay's and {both / alone[1]:.1f} times max_loss's"


if __name__ == "__main__":
    methods = {"solve": solve_many}
    for label, method in (("solve_lp", linear_program), ("pymdptoolbox", value_iteration)):
        methods |= {f"{label}, {count} bins": partial(method, count) for count in (16, 64, 256)}
    seconds = dict(zip(methods, fastest(*methods.values()), strict=True))
    seconds["solve"] /= SOLVES
    for name, task in methods.items():
        excess = task() / dp.solve(lam=LAM).lower_bound - 1
        print(f"{name}: {excess:.1e} above the lower bound, in {seconds[name]:.2g} s", flush=True)
    ratio = seconds["solve_lp, 256 bins"] / seconds["solve"]
    print(f"solve is {ratio:.0f} times as fast as HiGHS at 256 bins")
    for name, limits in BOTH_BIND.items():
        print(f"two bounds on {name}: {two_bounds_against_one(dp.Link.load(name), *limits)}", flush=True)
    sensor = dp.Link.load("sensor")
    asleep, awake = fastest(partial(dp.solve, sensor), partial(dp.solve, sensor.replace(sleep=None)))
    print(f"sensor: {asleep:.2g} s, {asleep / awake:.1f} times the same link without sleep")
