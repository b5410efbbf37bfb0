"""Links that sleep, and their rules in plain Python, which share no code with the package."""

import json
from pathlib import Path

import numpy as np

import delaypower as dp

REFERENCE = {each["name"]: each for each in json.loads(Path(__file__).with_name("sleep.json").read_text())}
SLEEP = {"awake_power": 0.3, "wake_energy": 0.5, "wake_slots": 2}
SMALL = dp.Link(
    arrivals=[0.7, 0.2, 0.1],
    buffer=4,
    max_rate=2,
    overflow="drop",
    drop_penalty=4,
    channel={"kind": "discrete", "gains": [0.4, 1.5, 5], "probs": [0.3, 0.4, 0.3]},
    sleep=SLEEP,
)
VARIANTS = {
    "plain": SMALL,
    "errors and a peak": SMALL.replace(error_rate=0.25, peak_power=2.2, circuit_power=0.1),
    "deadline": SMALL.replace(deadline=4, buffer=3, sleep=SLEEP | {"wake_slots": 1}),
    "period": SMALL.replace(arrivals={"period": 5, "packets": [0.2, 0.4, 0.4], "offset": 3}),
    "period and deadline": SMALL.replace(arrivals={"period": 5, "packets": [0, 0.5, 0.5]}, deadline=4),
    "phases": SMALL.replace(arrivals={"phases": [[1], [0.3, 0.7]], "transitions": [[0.9, 0.1], [0.3, 0.7]]}),
    "radio": SMALL.replace(powers=[0.5, 1.5], error_rate=0.1, sleep=SLEEP | {"wake_slots": 3}),
}


def sleep_action(link):
    return link.max_rate * len(link.powers or [1]) + 1


def rule(link, wake_at=2):
    """Awake: sleep if the queue is empty, or else ask for 2 above a gain of 1. Asleep: wake at `wake_at`."""

    def policy(seen):
        queue, gain, mode = seen[..., 0], seen[..., 1], seen[..., -1]
        return np.where(queue < np.where(mode > 0, wake_at, 1), sleep_action(link), 2 * (gain > 1))

    return policy


def observation(link, ages, gain, phase, mode):
    waited = [ages.count(age) for age in range(1, link.deadline or 1)]
    return [len(ages), gain, *waited, *[phase] * (len(link.traffic.laws) > 1), mode]


def act(link, queue, mode, action, gain):
    """The action after clipping, its packets, its power, its chance of failing, and the next mode."""
    asleep = link.sleep.wake_slots
    if action == sleep_action(link) and mode in (0, asleep):
        return action, 0, 0.0, 0.0, asleep
    if mode:
        return 0, 0, link.sleep.wake_energy * (mode == asleep), 0.0, mode - 1
    level, rate = divmod(action - 1, link.max_rate)
    rate = min(rate + 1, queue) if action else 0
    while link.energy[rate] / gain > (link.peak_power or np.inf):
        rate -= 1
    if not rate:
        return 0, 0, link.sleep.awake_power, 0.0, 0
    power = link.powers[level] if link.powers else link.energy[rate] / gain
    failure = 1.0 if link.powers and power * gain < link.energy[rate] else link.error_rate
    return level * link.max_rate + rate, rate, power + link.circuit_power + link.sleep.awake_power, failure, 0


def advance(link, ages, delivered, arrived):
    """The next ages, oldest first, and the packets dropped."""
    kept = [age + bool(link.deadline) for age in ages[delivered:] if age + 1 != link.deadline]
    following = (*kept, *[0] * arrived)[: link.buffer]
    return following, len(ages) - delivered + arrived - len(following)


def ways_to_arrive(link, phase):
    for following, move in enumerate(link.traffic.moves()[phase]):
        for count, chance in enumerate(link.traffic.laws[following]):
            if move * chance:
                yield following, count, move * chance


def least_cost(link, lam):
    """By relative value iteration on a discrete channel, over the states that a search finds."""
    states, rows = [((), 0, 0)], []
    for ages, phase, mode in states:
        for gain in link.channel.gains:
            for action in range(sleep_action(link) + 1):
                _, rate, power, failure, next_mode = act(link, len(ages), mode, action, gain)
                cost, moves = power + lam * len(ages), []
                for delivered, luck in ((rate, 1 - failure), (0, failure)):
                    for next_phase, arrived, chance in ways_to_arrive(link, phase):
                        following, dropped = advance(link, ages, delivered, arrived)
                        if (state := (following, next_phase, next_mode)) not in states:
                            states.append(state)
                        cost += luck * chance * link.drop_penalty * dropped
                        moves.append((states.index(state), luck * chance))
                rows.append((cost, moves))
    costs = np.array([cost for cost, _ in rows])
    moves = np.array([np.bincount(*zip(*own, strict=True), len(states)) for _, own in rows])
    values = np.zeros(len(states))
    for _ in range(20_000):
        best = (costs + moves @ values).reshape(len(states), len(link.channel.gains), -1).min(axis=2)
        change = best @ link.channel.probs - values
        if np.ptp(change) < 1e-11:
            return change.mean()
        values += (change - change[0]) / 2
    raise AssertionError("value iteration did not settle")


def played(link, policy, gains, seed):
    """Means over one run on these gains, and each delivered packet's delay."""
    rng, laws, phase = np.random.default_rng(seed), link.traffic.laws, link.traffic.first_phase or 0
    ways = [list(ways_to_arrive(link, each)) for each in range(len(laws))]
    ends = [np.cumsum([chance for *_, chance in own])[:-1] for own in ways]
    ages, mode = (0,) * rng.choice(len(laws[phase]), p=laws[phase]), 0
    births, delays, totals, answers = [0] * len(ages), [], np.zeros(5), {}
    for slot, (gain, luck, draw) in enumerate(zip(gains, *rng.random((2, len(gains))), strict=True)):
        if (seen := tuple(observation(link, ages, gain, phase, mode))) not in answers:
            answers[seen] = int(policy(np.array(seen)))
        _, rate, power, failure, next_mode = act(link, len(ages), mode, answers[seen], gain)
        delivered = rate * (luck >= failure)
        phase, arrived, _ = ways[phase][ends[phase].searchsorted(draw)]
        following, dropped = advance(link, ages, delivered, arrived)
        totals += power, len(ages), dropped, arrived, mode > 0
        delays += [slot + 1 - birth for birth in births[:delivered]]
        births = [birth for birth in births[delivered:] if slot + 1 - birth != link.deadline]
        births += [slot + 1] * (len(following) - len(births))
        ages, mode = following, next_mode
    names = "power", "queue", "dropped", "arrived", "asleep"
    return dict(zip(names, totals / len(gains), strict=True)), np.array(delays)
