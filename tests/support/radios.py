"""Links with power levels, and a slot-by-slot simulation of them that shares no code with the package."""

import json
import math
import random
from pathlib import Path

import numpy as np

REFERENCES = {each["name"]: each for each in json.loads(Path(__file__).with_name("radio.json").read_text())}


def rule_for(link):
    """Above gain 3, rate 2 at the highest level; above gain 1, rate 1 at the lowest; otherwise silence."""
    strongest = 2 + (len(link.powers) - 1) * link.max_rate
    return lambda seen: np.where(seen[:, 1] > 3, strongest, 1 * (seen[:, 1] > 1))


def true_gain(link, report, rng):
    if link.csi is None:
        return report
    if link.csi.error_db is not None:
        return report * 10 ** (link.csi.error_db * rng.gauss(0, 1) / 10)
    kept, noise = link.csi.correlation, complex(rng.gauss(0, 1), rng.gauss(0, 1)) / 2**0.5
    return abs(kept * report**0.5 + ((1 - kept**2) * link.channel.mean) ** 0.5 * noise) ** 2


def simulated(link, decide, reports, gains=None):
    """`decide(queue, slot)` gives an action. Returns the power, queue and BLER, and the packets lost."""
    rng, queue, sums = random.Random(0), 0, np.zeros(5)
    for slot, report in enumerate(reports):
        queue += rng.choices(range(len(link.arrivals)), link.arrivals)[0]
        lost, queue = max(queue - link.buffer, 0), min(queue, link.buffer)
        level, rate = divmod(decide(queue, slot) - 1, link.max_rate)
        rate, power, fails = min(rate + 1, queue) * (level >= 0), 0, False
        if rate:
            power = link.powers[level]
            gain = true_gain(link, report, rng) if gains is None else gains[slot]
            margin = 10 * math.log10(power * gain / link.energy[rate])
            width = (
                link.bler_scale_db[rate - 1] if isinstance(link.bler_scale_db, tuple) else link.bler_scale_db
            )
            chance = 1 / (1 + 9 * math.exp(min(margin / width, 99))) if width else margin < 0
            fails = rng.random() < chance or rng.random() < link.error_rate
        sums += power + link.circuit_power * (rate > 0), queue, rate > 0, fails, lost
        queue -= 0 if fails else rate
    power, queued, blocks, failures, lost = sums / len(reports)
    return power, queued, failures / blocks, lost
