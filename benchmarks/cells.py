"""Solving a cell: error against time beside value iteration on binned gains, and growth with the users."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import reduce

import numpy as np
import timing  # noqa: F401

import delaypower as dp
from delaypower.baselines.cell_solver.joint_chain import JointChain
from delaypower.envs.model.dynamics import dynamics_of

LAM = 0.05


def binned(cell: dp.Cell, bins: int) -> float:
    """The usual way: equally likely bins for each gain, and the best action for every combination."""
    chain, users = JointChain(cell, ()), [dynamics_of(user) for user in cell.users]
    sharing, laws = chain.sharing, [user.fading.laws[0] for user in users]
    means = [1 / (bins * law.pieces(law.quantile(np.arange(1, bins) / bins))[1]) for law in laws]
    powers = [user.actions.energy[1:, None] / gains for user, gains in zip(users, means, strict=True)]
    holding = chain.total([LAM * user.states.queue[:, None] for user in users])
    drops = chain.total([user.drop_penalty * user.refusals[:, None] for user in users])
    failures = sharing.failures(np.array([user.error_rate for user in cell.users]))
    values, change = np.zeros(sharing.size), np.array([0, 1.0])
    while np.ptp(change) > 1e-7:
        ahead = (chain.onward @ values + drops)[chain.left]
        savings = sharing.savings(chain.pairs, ahead, failures)
        best = [
            (savings[:, span, None] - power).max(1).clip(0)
            for span, power in zip(sharing.spans, powers, strict=True)
        ]
        joint = reduce(lambda a, b: np.maximum(a[:, :, None], b[:, None, :]).reshape(len(a), -1), best)
        change = holding + ahead[:, 0] - joint.mean(axis=1) - values
        values += change - change[0]
    return float(change.mean())


def solved(users: int) -> tuple[float, float, float]:
    """Seconds, the process's peak in MB, and the certificate. Six unlike users share the load of `cell-4`."""
    four = dp.Cell.load("cell-4").users
    lighter = [
        user.replace(arrivals=[0.84, 0.12, 0.04], drop_penalty=5 + 1e-9 * k)
        for k, user in enumerate((four * 2)[:users])
    ]
    dp.solve("cell-2")
    began = time.perf_counter()
    best = dp.solve("crowd-32" if users == 32 else dp.Cell(users=four if users == 4 else lighter))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return time.perf_counter() - began, peak, 1 - best.lower_bound / best.lagrangian


if __name__ == "__main__":
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        four, six, crowd = (pool.submit(solved, users).result() for users in (4, 6, 32))
    print(f"32 alike users: {crowd[0]:.0f} s, {crowd[0] / six[0]:.2g} times six unlike; {crowd[1]:.0f} MB")
    print(f"six users: {six[0]:.0f} s, {six[0] / four[0]:.0f} times four's; {six[1]:.0f} MB")
    print(f"| `solve` | none | {four[2]:.1e} | {four[0]:.2g} |")
    cell = dp.Cell.load("cell-4")
    for bins in (2, 4, 8):
        began = time.perf_counter()
        cost = binned(cell, bins)
        seconds = time.perf_counter() - began
        print(
            f"| value iteration | {bins} | {cost / dp.solve(cell).lower_bound - 1:.1e} | {seconds:.2g} |",
            flush=True,
        )
