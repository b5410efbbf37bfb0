"""Real fading: its speed as ratios, a check of the grid, and the brackets' widths.

    python benchmarks/real_fading.py [speed] [check] [widths] [LOG=COLUMN ...]

Each log of gains in decibels adds a row to the widths.
"""

import sys
import time
import tracemalloc
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
from timing import fastest

import delaypower as dp

SCENARIOS = "pedestrian", "vehicle", "late-reports"
COPIES = 4_096


def seconds(task):
    began = time.perf_counter()
    task()
    return time.perf_counter() - began


def stepper(name):
    envs, actions = gym.make_vec("DelayPower-v0", COPIES, link=name), np.ones(COPIES, int)
    envs.reset(seed=0)
    return lambda: [envs.step(actions)[1][0] for _ in range(1_001)]


def speed():
    banded, real = fastest(stepper("correlated"), stepper("vehicle"))
    tracemalloc.start()
    stepper("vehicle")()
    print(
        f"vehicle steps {banded / real:.2g} times as fast as correlated, in",
        tracemalloc.get_traced_memory()[1] >> 20,
        "MB",
    )
    tracemalloc.stop()
    crowd, link = seconds(partial(dp.solve, "crowd-32")), dp.Link.load("gauss-markov")
    for correlation in (0.6, 0.95, 0.99):
        own = link.replace(channel={"kind": "gauss-markov", "correlation": correlation})
        print(f"solve at {correlation}: {seconds(partial(dp.solve, own)) / crowd:.2g} of crowd-32")
    for name in SCENARIOS:
        print(f"bracket of {name}: {seconds(partial(dp.bracket, name)) / crowd:.2g} of crowd-32")


def check():
    """The plain mean cost of 100 million slots, which owes nothing to the grid."""
    best, envs = (
        dp.solve("gauss-markov"),
        gym.make_vec("DelayPower-v0", COPIES, link="gauss-markov", max_episode_steps=-1),
    )
    seen, paid, warm_up, slots = envs.reset(seed=0)[0], np.zeros(COPIES), 500, 10**8 // COPIES + 1
    for slot in range(warm_up + slots):
        seen, rewards, *_ = envs.step(best.policy.predict(seen)[0])
        paid -= rewards * (slot >= warm_up) / slots
    print(f"solved {best.lagrangian:.5f}, played {paid.mean():.5f} ± {paid.std() / COPIES**0.5:.5f}")


def widths():
    vehicle, late = dp.Link.load("vehicle"), dp.Link.load("late-reports")
    links = {f"`{name}`": name for name in SCENARIOS} | {
        "`late-reports`, with `error_db = 1`": late.replace(csi={"lag": 4, "error_db": 1}),
        "`late-reports`, with `period = 8`": late.replace(csi={"lag": 4, "period": 8}),
        "`late-reports`, on Gauss-Markov fading of 0.99": late.replace(
            channel={"kind": "gauss-markov", "correlation": 0.99, "mean": 4}
        ),
        "`vehicle`, with `deadline = 4`": vehicle.replace(deadline=4),
        "`vehicle`, with the `sleep` of `sensor`": vehicle.replace(sleep=dp.Link.load("sensor").sleep),
    }
    for log, column in (each.split("=") for each in sys.argv[1:] if "=" in each):
        gains = np.asarray(dp.read_trace(log, column=column, unit="db"))
        links[f"`vehicle`, on {Path(log).name}"] = vehicle.replace(
            channel={"kind": "recording", "gains": gains / gains.mean()}
        )
    for name, link in links.items():
        found = dp.bracket(link)
        scores = (dp.simulate(dp.classical_scheduler(each, link)) for each in ("memoryless", "predictive"))
        gaps = " | ".join(f"{each.gap:.2%}" for each in scores)
        print(f"| {name} | {found.lower:.3f} | {found.upper:.3f} | {found.width:.1%} | {gaps} |", flush=True)


if __name__ == "__main__":
    for part in (speed, check, widths):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
