"""How often `simulate`'s interval covers the exact gap, and how much narrower it is than the rewards' own."""

import gymnasium as gym
import numpy as np

import delaypower as dp

SCENARIOS = ("paper", "rayleigh", "correlated", "bursty", "wide", "urllc")
SEEDS, SLOTS, SHORT, COPIES = 200, 200_000, 10_000, 32


def width_from_rewards(policy, link, optimum):
    envs = gym.make_vec("DelayPower-v0", COPIES, link=link, max_episode_steps=-1)
    seen, totals = envs.reset(seed=0)[0], np.zeros(COPIES)
    for _ in range(SLOTS // COPIES):
        seen, rewards, *_ = envs.step(policy.predict(seen)[0])
        totals += rewards
    return 2 * 2.04 * (totals * COPIES / SLOTS).std(ddof=1) / COPIES**0.5 / optimum


def intervals(policy, name, slots):
    """The exact gap, the median width, and the share of the seeds whose interval holds that gap."""
    exact = dp.evaluate(policy, name).gap
    low, high = np.transpose([dp.simulate(policy, name, steps=slots, seed=k).gap_ci for k in range(SEEDS)])
    return exact, np.median(high - low), np.mean((low <= exact) & (exact <= high))


print("| Scenario | Covered, in the shortest run |")
for name in (*SCENARIOS, "slow", "frames", "xr", "voice", "outdated", "nr", "cell-2", "crowd-16"):
    covered = intervals(dp.classical_scheduler("drift-plus-penalty", name), name, SHORT)[2]
    print(f"| `{name}` | {covered:.1%} |", flush=True)

print("| Scenario | Exact gap | Half-width | Narrower by | Covered |")
for name in SCENARIOS:
    best = dp.solve(name)
    nearly = dp.ThresholdPolicy(name, best.policy.edges * 1.02, best.policy.rates)
    exact, width, covered = intervals(nearly, name, SLOTS)
    narrower = width_from_rewards(nearly, name, best.lagrangian) / width
    print(f"| `{name}` | {exact:.3%} | {width / 2:.4%} | {narrower:.0f}x | {covered:.1%} |", flush=True)
