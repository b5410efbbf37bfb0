"""The rules of a slot, packet by packet, written from their description alone."""

from collections import Counter, deque

import numpy as np


class Queue:
    def __init__(self, link):
        self.link, self.ages, self.delays, self.lost, self.arrived = link, deque(), Counter(), 0, 0

    def admit(self, count):
        fitting = min(count, self.link.buffer - len(self.ages))
        self.ages.extend([0] * fitting)
        self.arrived, self.lost = self.arrived + count, self.lost + count - fitting

    def observation(self, gain, phase):
        waited = [self.ages.count(age) for age in range(1, self.link.deadline or 1)]
        return [len(self.ages), gain, *waited, *([] if isinstance(self.link.arrivals, tuple) else [phase])]

    def play(self, request, gain, fails):
        """Returns the rate sent and its power."""
        link, last = self.link, (self.link.deadline or np.inf) - 1
        rate = min(request, len(self.ages))
        if link.overflow == "forbid":
            rate = max(rate, len(self.ages) + link.max_arrival - link.buffer, self.ages.count(last))
        while rate and link.energy[rate] / gain > (link.peak_power or np.inf):
            rate -= 1
        for _ in range(0 if fails else rate):
            self.delays[self.ages.popleft() + 1] += 1
        self.lost += self.ages.count(last)
        self.ages = deque(age + 1 for age in self.ages if age < last)
        return rate, link.energy[rate] / gain + link.circuit_power * (rate > 0)


def follow(link, rule, gains, seed=0):
    """Plays `rule(observation)` with arrivals and failures of its own. Returns the queue and the power."""
    rng, queue, phase, power = np.random.default_rng(seed), Queue(link), 0, 0.0
    plain = isinstance(link.arrivals, tuple)
    laws, moves = ([link.arrivals], [[1]]) if plain else (link.arrivals.phases, link.arrivals.transitions)
    laws, moves = ([np.cumsum(row)[:-1].tolist() for row in rows] for rows in (laws, moves))
    for gain, (move, count, failure) in zip(gains, rng.random((len(gains), 3)).tolist(), strict=True):
        phase = sum(move >= level for level in moves[phase])
        queue.admit(sum(count >= level for level in laws[phase]))
        power += queue.play(rule(queue.observation(gain, phase)), gain, failure < link.error_rate)[1]
    return queue, power / len(gains)
