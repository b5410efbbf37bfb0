"""Steps a second on every scenario, over Gymnasium's CartPole-v1, and the time to import."""

import subprocess
import sys
from collections.abc import Callable

import gymnasium as gym
import numpy as np
from timing import fastest

from delaypower.envs.model.system import as_system
from delaypower.envs.scenarios import FILES

# Many short turns, so that both environments meet a quiet moment.
STEPS, COPIES, VECTOR_STEPS, TURNS = 2_000, 4_096, 32, 25


def choices(space: gym.Space) -> np.ndarray:
    return space.nvec if isinstance(space, gym.spaces.MultiDiscrete) else space.n


def single(name: str, **keywords: str) -> Callable[[], None]:
    env = gym.make(name, **keywords)
    actions = list(
        np.random.default_rng(0).integers(choices(env.action_space), size=(STEPS, *env.action_space.shape))
    )
    env.reset(seed=0)

    def play() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return play


def vector(name: str, **keywords: str) -> Callable[[], None]:
    env = gym.make_vec(name, COPIES, "vector_entry_point", **keywords)
    space = env.single_action_space
    actions = np.random.default_rng(0).integers(choices(space), size=(50, COPIES, *space.shape))
    env.reset(seed=0)

    def play() -> None:
        for step in range(VECTOR_STEPS):
            env.step(actions[step % len(actions)])

    return play


def importing(module: str) -> Callable[[], object]:
    return lambda: subprocess.run([sys.executable, "-c", f"import {module}"], check=True)


if __name__ == "__main__":
    cart_pole: dict[str, list[float]] = {"single": [], "vector": []}
    print("| Scenario | One copy | 4,096 copies |")
    for scenario in sys.argv[1:] or FILES:
        users = len(as_system(scenario).users)
        name, cells = "DelayPowerCell-v0" if users > 1 else "DelayPower-v0", []
        for task, steps in ((single, STEPS), (vector, COPIES * VECTOR_STEPS)):
            ours, theirs = fastest(task(name, link=scenario), task("CartPole-v1"), repeats=TURNS)
            cells.append(f"{users * theirs / ours:.1f}x")
            cart_pole[task.__name__].append(steps / theirs)
        print(f"| `{scenario}` | {' | '.join(cells)} |", flush=True)
    for kind, speeds in cart_pole.items():
        print(f"CartPole, {kind}: {min(speeds):,.0f} to {max(speeds):,.0f} steps a second")
    for task in (single, vector):
        many, one = fastest(
            *(task("DelayPowerCell-v0", link=each) for each in ("blocks-64", "cell-16")), repeats=TURNS
        )
        print(
            f"{task.__name__}, per user: blocks-64 is {64 / many / (16 / one):.2f} times as fast as cell-16"
        )
    ours, theirs = fastest(importing("delaypower"), importing("gymnasium"))
    print(f"import: {ours / theirs:.2f} times Gymnasium's")
