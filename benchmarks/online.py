"""The share of a run's time that goes on its `online_gap`."""

import sys
import time

import timing  # noqa: F401

import delaypower as dp
from delaypower.train.agents.regret_meter import RegretMeter

RUNS = [("pds", "paper"), ("ppo", "paper"), ("dqn", "wide"), ("deep-pds", "nr"), ("plain-dqn", "xr")]
RUNS += [("deep-pds", "cell-4"), ("deep-pds", "crowd-32"), ("plain-ppo", "crowd-16")]
spent, add = [0.0], RegretMeter.add


def timed(meter: RegretMeter, played: list) -> None:
    began = time.perf_counter()
    add(meter, played)
    spent[0] += time.perf_counter() - began


RegretMeter.add = timed
for algo, link in [each.split(",") for each in sys.argv[1:]] or RUNS:
    spent[0] = 0.0
    seconds = dp.learn(algo, link, steps=30_000 if algo == "pds" else 600_000).curve[-1].seconds
    print(f"{algo} on {link}: the online gap adds {spent[0] / (seconds - spent[0]):.1%}", flush=True)
