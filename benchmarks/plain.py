"""How many times as long as `ppo` `plain-ppo` takes, with the defaults and scoring included."""

import sys

import delaypower as dp

TURNS = 3  # the ratio of a single pair moves by a quarter

if __name__ == "__main__":
    dp.learn("ppo", steps=1)  # torch finishes loading on first use
    for name in sys.argv[1:] or ["paper"]:
        turns = [
            [dp.learn(algo, name).curve[-1].seconds for algo in ("ppo", "plain-ppo")] for _ in range(TURNS)
        ]
        shaped, plain = map(min, zip(*turns, strict=True))
        print(f"{name}: plain-ppo takes {plain:.0f} s, {plain / shaped:.2g} times as long as ppo", flush=True)
