"""The figures of docs/traces.md: a delay bound on public logs, and the speed of an exact pass.

The argument is the folder that holds the logs.
"""

import sys
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from timing import fastest

import delaypower as dp

LOGS = {
    "cicv5g_w2s.txt": {"column": "sinr(db)"},
    "mtu5g_drive.csv": {"column": "nr_rsrp(dBm)", "missing": 0},
    "lora_ufjf_car_rssi.csv": {"column": "GW RSSI", "unit": "dbm"},
    "phone_drive_snr.csv": {"column": "SNR", "unit": "db"},
    "phone_mmwave_sinr.csv": {"column": "nr_ssSinr", "unit": "db"},
}
BOUNDS = (1.2, 2, 4)

warnings.simplefilter("ignore")
print(
    "| Log | Bands | Delay, model's bound | Delay, `--trace` | Power | Power / predicted | Gap to hindsight |"
)
reached, slack = [], []
for name, reading in LOGS.items():
    gains = dp.read_trace(Path(sys.argv[1]) / name, **reading)
    gains /= gains.mean()
    for bands in (1, "auto"):
        link = dp.Link(channel=dp.fit_channel(gains, bands=bands))
        plain = dp.evaluate(dp.solve(link, max_delay=2).policy, link, lam=1, replay=gains)
        met = {bound: dp.solve(link, max_delay=bound, replay=gains) for bound in BOUNDS}
        reached += [best.recording.delay / bound for bound, best in met.items() if best.lam]
        slack += [
            (name, bands, bound, round(met[bound].recording.delay, 3)) for bound in met if not met[bound].lam
        ]
        played, count = met[2].recording, len(getattr(link.channel, "edges", ())) + 1
        print(
            f"| `{name}` | {'auto: ' * (bands == 'auto')}{count} | {plain.delay:.3f} | {played.delay:.3f} | "
            f"{played.power:.4g} | {played.power / met[2].power:.2f} | {played.gap:.1%} |"
        )
print(f"Recorded delay / bound, at {BOUNDS}: {min(reached):.5f} to {max(reached):.5f}")
print("Slack:", *slack, sep="\n")

for scenario, rows in (("paper", 20_000), ("wide", 5_000), ("urllc", 5_000)):
    gains, policy = np.random.default_rng(0).uniform(0.5, 10, rows), dp.solve(scenario).policy
    tasks = (partial(score, policy, scenario, replay=gains) for score in (dp.evaluate, dp.simulate))
    exact, sampled = (1e6 * seconds / rows for seconds in fastest(*tasks, repeats=2))
    print(f"{scenario}: {exact:.1f} µs a row exactly, {sampled:.1f} by sampling")

for rows in (10_000, 100_000):
    gains, policy = np.random.default_rng(0).uniform(0.5, 10, rows), dp.solve().policy
    tracemalloc.start()
    dp.evaluate(policy, replay=gains)
    print(
        f"{rows:,} rows: {(tracemalloc.get_traced_memory()[1] - gains.nbytes) / 1e6:.1f} MB besides the gains"
    )
    tracemalloc.stop()
