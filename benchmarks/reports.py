"""The Lagrangian that two models of an old report predict for `outdated`, beside that on a Clarke trace."""

import numpy as np
from scipy.special import j0

import delaypower as dp

print("| Speed, lag | Independent reports: model, trace | Bands in decibels: model, trace |")
for speed, lag in ((0.1, 1), (0.03, 2), (0.03, 4), (0.008, 4), (0.008, 8), (0.008, 47), (0.002, 32)):
    link = dp.Link.load("outdated").replace(csi={"correlation": j0(2 * np.pi * speed * lag)})
    banded = link.replace(channel=dp.markov_rayleigh(speed, 1, mean=4, spacing="db"))
    trace, cells = dp.clarke_trace(speed, 1, 200_000, mean=4, seed=0), []
    for model in (link, banded):
        best = dp.solve(model)
        played = dp.evaluate(best.policy, model, replay=trace, lag=lag)
        cells.append(f"{best.lagrangian:.2f}, {played.lagrangian:.2f}")
    print(f"| {speed}, {lag} | {' | '.join(cells)} |", flush=True)
