"""The time that our learners take to reach a gap of 0.1%, and stock PPO's gap after the same time."""

import sys
import time

import gymnasium as gym
import stable_baselines3 as sb3
import timing  # noqa: F401
import torch
from stable_baselines3.common.callbacks import BaseCallback

import delaypower as dp

TARGET = 1e-3
SCENARIOS = ("paper", "rayleigh", "correlated", "bursty", "wide", "urllc", "frames")


class StopAfter(BaseCallback):
    def __init__(self, seconds: float) -> None:
        super().__init__()
        self._end = time.perf_counter() + seconds

    def _on_step(self) -> bool:
        return time.perf_counter() < self._end


def time_to_target(algo: str, link: str) -> tuple[float | None, float]:
    """Until the checkpoint from which the gap stays within the target, and for the whole run."""
    curve = dp.learn(algo, link).curve
    settled = [
        point for index, point in enumerate(curve) if max(each.gap for each in curve[index:]) <= TARGET
    ]
    return settled[0].seconds if settled else None, curve[-1].seconds


def stock_gap(link: str, seconds: float) -> float:
    model = sb3.PPO("MlpPolicy", gym.make("DelayPower-v0", link=link), seed=0, device="cpu")
    return dp.evaluate(model.learn(10**9, StopAfter(seconds)), link).gap


if __name__ == "__main__":
    torch.set_num_threads(1)
    stock_gap("paper", 0.1)  # torch finishes loading on first use
    print("| Scenario | `pds` to 0.1% | `ppo` to 0.1% | `ppo` in all | Stock PPO's gap by then |")
    for name in sys.argv[1:] or SCENARIOS:
        (tabular, _), (neural, total) = time_to_target("pds", name), time_to_target("ppo", name)
        times = " | ".join("never" if each is None else f"{each:.2g} s" for each in (tabular, neural, total))
        print(f"| `{name}` | {times} | {100 * stock_gap(name, neural or total):.3g}% |", flush=True)
