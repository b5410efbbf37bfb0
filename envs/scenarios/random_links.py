"""Three families that nobody has tuned on. docs/reference/random.md describes them.

A seed must give the same link in every release, so nothing here may change. Every figure is rounded, and
every draw is Python's `random()`, the one stream that is promised to stay.
"""

import math
from random import Random
from typing import Any


class _Draws(Random):
    def between(self, low: float, high: float) -> float:
        """Log-uniform, to two digits."""
        return float(f"{low * (high / low) ** self.random():.2g}")

    def pick(self, *choices: Any) -> Any:
        return choices[int(self.random() * len(choices))]


def _binomial(trials: int, chance: float) -> list[float]:
    return [
        round(math.comb(trials, k) * chance**k * (1 - chance) ** (trials - k), 12) for k in range(trials + 1)
    ]


def random_radio_fields(seed: int) -> dict[str, Any]:
    """The keys of the scenario `random-radio-<seed>`."""
    draws = _Draws(f"radio {seed}")
    between, pick = draws.between, draws.pick
    max_rate, levels, ratio = pick(2, 3, 4, 6), pick(2, 3, 4, 5), pick(2, 3, 4)
    mean = between(2, 30)
    # At the mean gain, the highest level has 2 to 8 times the SNR that half the largest rate needs.
    highest = between(2, 8) * (2 ** (max_rate / 2) - 1) / mean
    return {
        "arrivals": _binomial(max_rate, between(0.1, 0.3)),
        "buffer": round(max_rate * between(3, 6)),
        "max_rate": max_rate,
        "overflow": "drop",
        "drop_penalty": between(3 * highest, 12 * highest),
        "powers": [float(f"{highest / ratio**level:.3g}") for level in reversed(range(levels))],
        "bler_scale_db": between(0.3, 1.5),
        "csi": pick({"correlation": round(1 - between(0.02, 0.2), 3)}, {"error_db": between(1, 4)}),
        "circuit_power": pick(0, between(0.02 * highest, 0.1 * highest)),
        "channel": {
            "kind": "rayleigh",
            "mean": mean,
            "low": round(mean / 100, 6),
            "high": round(mean * 10, 6),
        },
    }


def random_fading_fields(seed: int) -> dict[str, Any]:
    """The keys of the scenario `random-fading-<seed>`."""
    draws = _Draws(f"fading {seed}")
    between, pick = draws.between, draws.pick
    max_rate, mean, speed = pick(2, 3, 4), between(0.5, 8), between(0.01, 0.2)
    clarke = {"kind": "clarke", "doppler": round(speed * 1_000, 6), "slot": 0.001, "mean": mean}
    markov = {"kind": "gauss-markov", "correlation": round(1 - between(0.01, 0.3), 3), "mean": mean}
    fields = {
        "arrivals": _binomial(max_rate, between(0.1, 0.3)),
        "buffer": round(max_rate * between(3, 6)),
        "max_rate": max_rate,
        "overflow": "drop",
        "channel": pick(clarke, clarke, clarke, markov),
    }
    if pick("inversion", "radio") == "inversion":
        return fields | {
            "drop_penalty": between(15 / mean, 80 / mean),
            "peak_power": between(20 / mean, 200 / mean),
        }
    highest = between(2, 8) * (2 ** (max_rate / 2) - 1) / mean
    return fields | {
        "drop_penalty": between(highest, 6 * highest),
        "powers": [float(f"{highest / 4**level:.3g}") for level in (2, 1, 0)],
        "bler_scale_db": pick(None, between(0.3, 1)),
        "csi": {"lag": pick(1, 2, 4), "period": pick(1, 1, 2), "error_db": pick(0, 0, between(0.3, 2))},
    }


def random_fields(seed: int) -> dict[str, Any]:
    """The keys of the scenario `random-<seed>`."""
    draws = _Draws(seed)
    between, pick = draws.between, draws.pick
    deadline = pick(None, None, None, pick(3, 4, 5))
    burst = pick(1, 2) if deadline else pick(1, 2, 3, 4, 6)
    chance = between(0.15, 0.7)
    if pick("binomial", "all at once") == "binomial":
        arrivals = _binomial(burst, chance)
    else:
        arrivals = [round(1 - chance, 12), *[0.0] * (burst - 1), chance]
    max_rate = max(math.ceil(round(burst * chance * between(1.5, 4), 6)), 2)
    buffer = burst * deadline if deadline else round(max(burst, max_rate) * between(2.5, 8))

    mean = between(0.5, 8)
    laws = (
        {"kind": "rayleigh", "mean": mean},
        {"kind": "nakagami", "m": between(0.8, 4), "mean": mean},
        {"kind": "rician", "k": between(1, 10), "mean": mean},
        {"kind": "lognormal", "mean_db": round(10 * math.log10(mean), 1), "sigma_db": between(3, 8)},
    )
    channel = pick(*laws) | {"low": round(mean / 100, 6), "high": round(mean * 10, 6)}
    if edges := pick((), (), (), (0.8,), (0.5, 1.2), (0.4, 0.8, 1.5)):
        move, last = between(0.01, 0.3), len(edges)
        transitions = [
            [
                move * (abs(to - band) == 1) + round(1 - move * (1 + (0 < band < last)), 12) * (to == band)
                for to in range(last + 1)
            ]
            for band in range(last + 1)
        ]
        channel = {
            "kind": "markov",
            "base": channel,
            "edges": [round(mean * edge, 6) for edge in edges],
            "transitions": transitions,
        }

    fields = {
        "arrivals": arrivals,
        "buffer": buffer,
        "max_rate": max_rate,
        "channel": channel,
        "deadline": deadline,
    }
    if max_rate < burst or pick(True, True, False):
        fields |= {"overflow": "drop", "drop_penalty": between(10 * 2**chance / mean, 80 * 2**chance / mean)}
        fields["error_rate"] = pick(0, 0, 0.01, 0.1)
        fields["peak_power"] = pick(None, None, between(2**max_rate / mean, 4 * 2**max_rate / mean))
    return fields | {"circuit_power": pick(0, 0, 0, between(0.05 / mean, 0.5 / mean))}
