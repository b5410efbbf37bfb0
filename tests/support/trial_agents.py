"""Agents for the benchmark's tests. They talk to the test through files in the working folder."""

import os
import time
from pathlib import Path

import numpy as np


def sampled(make_env, steps, seed):
    print("an agent may print")
    with Path("calls").open("a") as calls:
        calls.write(f"{seed}\n")
    envs = make_env(4)
    gains = [envs.step([0] * 4)[0][:, 1] for _ in range(steps // 4)]
    threshold = np.mean(gains) / 2 + np.random.random()  # noqa: NPY002
    return lambda observations: 2 * (observations[:, 1] > threshold)


def fragile(make_env, steps, seed):
    if seed == 1 and Path("raise").exists():
        raise RuntimeError("<b>no luck</b>")
    if seed == 2 and Path("hang").exists():
        Path("pid.part").write_text(str(os.getpid()))
        Path("pid.part").rename("pid")
        time.sleep(120)
    return sampled(make_env, steps, seed)


def tossing(make_env, steps, seed):
    """Sends 2 packets or none, by a coin. It learns nothing, so that its gap is known."""
    rng, envs = np.random.default_rng(seed), make_env(64)

    def policy(observations):
        return 2 * rng.integers(2, size=len(observations))

    yield lambda observations: 2 * (observations[:, 1] > 3)
    envs.step([0] * 64)
    yield policy, envs
