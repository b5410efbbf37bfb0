"""How many times as long as `ppo` `plain-ppo` takes, with the defaults and scoring included."""

import sys
from functools import partial

from timing import fastest

import delaypower as dp

if __name__ == "__main__":
    dp.learn("ppo", steps=1)  # torch finishes loading on first use
    for name in sys.argv[1:] or ["paper"]:
        shaped, plain = fastest(*(partial(dp.learn, algo, name) for algo in ("ppo", "plain-ppo")), repeats=3)
        print(f"{name}: plain-ppo takes {plain:.0f} s, {plain / shaped:.2g} times as long as ppo", flush=True)
