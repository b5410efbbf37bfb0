"""Steps a second against Gymnasium's CartPole-v1, and the time to import."""

import subprocess
import sys
from collections.abc import Callable

import gymnasium as gym
import numpy as np
from timing import fastest, report

IDS = ("delaypower:DelayPower-v0", "CartPole-v1")
STEPS, COPIES, VECTOR_STEPS = 30_000, 4_096, 1_000


def single(name: str) -> Callable[[], None]:
    env = gym.make(name)
    actions = list(np.random.default_rng(0).integers(env.action_space.n, size=STEPS))

    def play() -> None:
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return play


def vector(name: str) -> Callable[[], None]:
    env = gym.make_vec(name, COPIES, "vector_entry_point")
    actions = np.random.default_rng(0).integers(env.single_action_space.n, size=(50, COPIES))

    def play() -> None:
        env.reset(seed=0)
        for step in range(VECTOR_STEPS):
            env.step(actions[step % len(actions)])

    return play


def importing(module: str) -> Callable[[], object]:
    return lambda: subprocess.run([sys.executable, "-c", f"import {module}"], check=True)


if __name__ == "__main__":
    for what, task, steps in (("gym.make", single, STEPS), ("gym.make_vec", vector, COPIES * VECTOR_STEPS)):
        ours, theirs = fastest(*map(task, IDS))
        detail = f"{steps / ours:,.0f} against {steps / theirs:,.0f} steps/s"
        report(f"{what} speed over CartPole's", theirs / ours, detail, least=2.5)
    ours, theirs = fastest(importing("delaypower"), importing("gymnasium"))
    report("import time over Gymnasium's", ours / theirs, f"{ours:.3f} against {theirs:.3f} s", most=2)
