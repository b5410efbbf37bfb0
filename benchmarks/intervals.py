"""How often `simulate`'s interval covers the exact gap, and how much narrower it is than the rewards' own."""

import gymnasium as gym
import numpy as np

import delaypower as dp

SCENARIOS = ("paper", "rayleigh", "correlated", "bursty", "wide")
SEEDS, SLOTS, COPIES = 200, 200_000, 32


def width_from_rewards(policy, link, optimum):
    envs = gym.make_vec("DelayPower-v0", COPIES, link=link, max_episode_steps=-1)
    seen, totals = envs.reset(seed=0)[0], np.zeros(COPIES)
    for _ in range(SLOTS // COPIES):
        seen, rewards, *_ = envs.step(policy.predict(seen)[0])
        totals += rewards
    return 2 * 2.04 * (totals * COPIES / SLOTS).std(ddof=1) / COPIES**0.5 / optimum


print("| Scenario | Exact gap | Half-width | Narrower by | Covered |")
for name in SCENARIOS:
    best = dp.solve(name)
    nearly = dp.ThresholdPolicy(name, best.policy.edges * 1.02, best.policy.rates)
    exact = dp.evaluate(nearly, name).gap
    low, high = np.transpose([dp.simulate(nearly, name, steps=SLOTS, seed=k).gap_ci for k in range(SEEDS)])
    width, covered = np.median(high - low), np.mean((low <= exact) & (exact <= high))
    narrower = width_from_rewards(nearly, name, best.lagrangian) / width
    print(f"| `{name}` | {exact:.3%} | {width / 2:.4%} | {narrower:.0f}x | {covered:.1%} |", flush=True)
