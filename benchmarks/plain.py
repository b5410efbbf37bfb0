"""How many times as long one learner takes as another, with the defaults and scoring included."""

from functools import partial

from timing import fastest

import delaypower as dp

# One turn is enough for the cell, where a run takes minutes.
PAIRS = [("plain-ppo", "ppo", "paper", 2), ("shared-ppo", "plain-ppo", "crowd-32", 1)]

if __name__ == "__main__":
    dp.learn("ppo", steps=1)  # torch finishes loading on first use
    for algo, other, name, turns in PAIRS:
        dp.evaluate(dp.solve(name).policy, name)  # or the first run would pay for the optimum
        own, others = fastest(*(partial(dp.learn, each, name) for each in (algo, other)), repeats=turns)
        print(f"{name}: {algo} takes {own:.0f} s, {own / others:.2g} times as long as {other}", flush=True)
