"""Each neural learner's wall time against 100,000 steps of stock PPO, all on one thread."""

from functools import partial

import gymnasium as gym
import stable_baselines3 as sb3
import torch
from timing import fastest, report

import delaypower as dp


def stock(steps: int) -> None:
    sb3.PPO("MlpPolicy", gym.make("DelayPower-v0"), seed=0, device="cpu").learn(steps)


if __name__ == "__main__":
    torch.set_num_threads(1)
    stock(1)  # torch finishes loading on first use
    (budget,) = fastest(partial(stock, 100_000), repeats=1)
    for algo in ("ppo", "maskable-ppo", "dqn"):
        (seconds,) = fastest(partial(dp.learn, algo), repeats=1)
        report(
            f"{algo}: time over stock PPO's",
            seconds / budget,
            f"{seconds:.0f} against {budget:.0f} s",
            most=1,
        )
