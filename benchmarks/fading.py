"""The loss that Markov bands predict, over the loss that their optimum suffers on a Clarke trace."""

import warnings

import delaypower as dp

SPEEDS, FADES = (0.002, 0.005, 0.02, 0.05), 2_000
RADIO = dp.Link(
    arrivals=dp.periodic_arrivals(100 / 3, [0] * 8 + [0.25, 0.5, 0.25]),
    deadline=20,
    max_rate=4,
    energy=dp.blocklength_energy(4, bits=12_000, uses=10_000, error_rate=0.1),
    error_rate=0.1,
    overflow="drop",
    drop_penalty=1,
    peak_power=0.2,
    circuit_power=0.01,
)
# The link, its mean gain and lam.
CASES = {
    "`urllc`": (dp.Link.load("urllc"), 1, 0.05),
    "`slow`": (dp.Link.load("slow"), 1, 0.05),
    "the tutorial's radio": (RADIO, 100, 0),
}

warnings.filterwarnings("ignore", "channel: its bands")
print("| Link | `spacing` |", " | ".join(map(str, SPEEDS)), "|")
for name, (link, mean, lam) in CASES.items():
    for spacing in ("probability", "db"):
        ratios = []
        for speed in SPEEDS:
            banded = link.replace(channel=dp.markov_rayleigh(speed, 1, mean=mean, spacing=spacing))
            best, trace = dp.solve(banded, lam=lam), dp.clarke_trace(speed, 1, int(FADES / speed), mean, 0)
            ratios.append(best.loss / dp.evaluate(best.policy, banded, lam=lam, replay=trace).loss)
        print(f"| {name} | {spacing} |", " | ".join(f"{ratio:.2g}" for ratio in ratios), "|", flush=True)
