import copy
from functools import cache

import numpy as np
import pytest

import delaypower as dp
from delaypower.baselines.chains import chain
from delaypower.baselines.replays import passes
from helpers import ROOT, discrete
from packets import Queue, follow

SHARED = ROOT.parent / "shared" / "traces"
DROPS = {"overflow": "drop", "drop_penalty": 3, "buffer": 3}
PHASES = {"phases": [[0.8, 0.2], [0.1, 0.3, 0.6]], "transitions": [[0.9, 0.1], [0.3, 0.7]]}
LINKS = [
    dp.Link(buffer=3, channel=discrete([1, 8])),
    dp.Link(deadline=2, circuit_power=0.3),
    dp.Link(**DROPS, error_rate=0.2, peak_power=0.6),
    dp.Link(**DROPS, arrivals=PHASES, deadline=3, error_rate=0.1, peak_power=2, circuit_power=0.2),
]
GAINS = [0.2, 3.5, 2.9, 40, 1.2, 3.1]  # off the atoms, and outside the range


def rule(seen):
    return 2 * (np.asarray(seen)[..., 1] > 3)


def tree(link, requests):
    """The mean cost over every path of packets, taking the cheapest of `requests(gain)` in each slot."""
    laws, moves = link.traffic.phases, np.array(link.traffic.transitions)

    @cache
    def onward(slot, ages, phase):
        if slot == len(GAINS):
            return 0
        costs = []
        for request in requests(GAINS[slot]):
            costs.append(0.05 * len(ages))
            for fails, chance in ((False, 1 - link.error_rate), (True, link.error_rate)):
                queue = Queue(link)
                queue.ages.extend(ages)
                power = queue.play(request, GAINS[slot], fails)[1]
                costs[-1] += chance * (power + arrive(slot + 1, queue, moves[phase]))
        return min(costs)

    def arrive(slot, queue, phases):
        total = 0
        for phase, law in enumerate(laws):
            for count, chance in enumerate(law):
                (after := copy.copy(queue)).ages = queue.ages.copy()
                after.admit(count)
                later = link.drop_penalty * after.lost + onward(slot, tuple(after.ages), phase)
                total += phases[phase] * chance * later
        return total

    return arrive(0, Queue(link), np.linalg.matrix_power(moves, 500)[0]) / len(GAINS)


@pytest.mark.parametrize("small", [False, True])
@pytest.mark.parametrize("link", LINKS)
def test_both_passes_match_every_path_of_packets(link, small, monkeypatch):
    if small:
        monkeypatch.setattr(passes, "BLOCK_ENTRIES", 50)
        monkeypatch.setattr(chain, "MOST_DENSE_STATES", 0)
        monkeypatch.setattr(passes, "induction_for", passes.induction_for.__wrapped__)  # past its cache
    cost, bound = tree(link, lambda gain: [2 * (gain > 3)]), tree(link, lambda _: range(3))
    for policy in (rule, dp.ThresholdPolicy(link, [3], [0, 2])):
        score = dp.evaluate(policy, link, lam=0.05, replay=GAINS)
        assert (score.lagrangian, score.hindsight) == pytest.approx((cost, bound), rel=1e-12)
        assert score.gap == pytest.approx(cost / bound - 1)


@pytest.mark.parametrize("link", LINKS[1:])
def test_the_figures_match_a_plain_rollout(link):
    gains = np.repeat(np.random.default_rng(0).lognormal(1, 0.8, 10_000), 4)
    queue, power = follow(link, lambda seen: 2 * (seen[1] > 3), gains)
    score = dp.evaluate(rule, link, replay=gains)
    assert (score.power, score.loss) == pytest.approx((power, queue.lost / queue.arrived), rel=0.03)
    if not link.deadline or link.overflow == "forbid":  # the rollout times only delivered packets
        delay = np.average(list(queue.delays), weights=list(queue.delays.values()))
        assert score.delay == pytest.approx(delay, rel=0.03)


def test_probabilities_are_scored_and_memory_is_refused():
    table = dp.RandomizedPolicy(None, [], [[0.5, 0.2, 0.3]])
    drawn = dp.evaluate(lambda seen: np.tile([0.5, 0.2, 0.3], (len(seen), 1)), sampled=True, replay=GAINS)
    assert drawn.lagrangian == pytest.approx(dp.evaluate(table, replay=GAINS).lagrangian)
    with pytest.raises(dp.InputError, match="no exact score"):
        dp.evaluate(lambda seen: np.random.default_rng().integers(3, size=len(seen)), replay=GAINS)


def test_a_cell_is_refused():
    for call in (lambda: dp.evaluate(rule, "cell-2", replay=GAINS), lambda: dp.solve("cell-2", replay=GAINS)):
        with pytest.raises(dp.InputError, match=r"replay: .*not on a cell"):
            call()


@pytest.mark.skipif(not SHARED.is_dir(), reason="the public logs are not here")
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "column", "expected"),
    [
        ("cicv5g_w2s.txt", "sinr", (0.305623931, 2.25267317, 0.406994224, 0.317503785)),
        ("phone_drive_snr.csv", "SNR", (0.831120396, 5.45703677, 1.07668705, 0.629404265)),
        ("phone_mmwave_sinr.csv", "nr_ssSinr", (0.128522660, 1.76374623, 0.207891241, 0.156942016)),
    ],
)
def test_the_reference(name, column, expected):
    score = dp.evaluate(rule, replay=dp.read_trace(SHARED / name, column=column, unit="db"))
    assert (score.power, score.delay, score.lagrangian, score.hindsight) == pytest.approx(expected, rel=1e-8)
