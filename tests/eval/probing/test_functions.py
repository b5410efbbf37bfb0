"""The forms in which people write a policy."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.special import expit

import delaypower as dp
from helpers import LINKS, discrete

pytestmark = pytest.mark.filterwarnings("error")
ABOVE_THREE = dp.ThresholdPolicy(None, [3], [0, 2])


def logits_net():
    net = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Dropout())
    net[0].weight.data = torch.tensor([[0.0, 0], [0, 0], [0, 1]])
    net[0].bias.data = torch.tensor([0.0, -99, -3])
    return net


def in_place(seen):
    seen[:, 1] /= 3
    return 2 * (seen[:, 1] > 1)


FORMS = {
    "one observation": lambda seen: 2 if seen[1] > 3 else 0,
    "one observation, no branch": lambda seen: 2 * (seen[1] > 3),
    "unpacked": lambda seen: (lambda queue, gain: 2 * int(gain > 3))(*seen),
    "predict's pair": lambda seen: ABOVE_THREE.predict(seen),
    "a column": lambda seen: 2 * (seen[:, 1:] > 3),
    "logits": lambda seen: np.column_stack([0 * seen[:, 1], seen[:, 1] - 99, seen[:, 1] - 3]),
    "module": logits_net(),
    "function of tensors": lambda seen, net=logits_net().eval(): net(seen).argmax(-1),  # noqa: B008
    "in place": in_place,
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_form_is_scored(form):
    assert dp.evaluate(FORMS[form]).gap == pytest.approx(dp.evaluate(ABOVE_THREE).gap, rel=1e-6)
    played = [
        dp.simulate(policy, env=gym.make("DelayPower-v0"), steps=300) for policy in (FORMS[form], ABOVE_THREE)
    ]
    assert played[0] == played[1]


def test_a_form_that_cannot_be_asked_is_shown_one_that_can():
    with pytest.raises(dp.InputError, match=r"TypeError.*lambda seen: 2"):
        dp.evaluate(lambda queue, gain: 1)


def smoothing():
    level = 5.0

    def policy(seen):
        nonlocal level
        level = 0.9 * level + 0.1 * seen[:, 1].mean()
        return 2 * (seen[:, 1] > level)

    return policy


def comparing():
    last = {}

    def policy(seen):
        before, last[len(seen)] = last.get(len(seen), seen[:, 1]), seen[:, 1]
        return 2 * (seen[:, 1] >= before)

    return policy


@pytest.mark.parametrize(
    "policy",
    [
        smoothing(),
        comparing(),
        lambda seen: 2 * (seen[:, 1] > np.median(seen[:, 1])),
        lambda seen: 2 * (seen[:, 1] >= np.roll(seen[:, 1], 1)),
        lambda seen: 2 * (seen[:, 1] / seen[:, 1].max() > 0.3),
    ],
)
def test_memory_and_the_rest_of_the_batch_are_found(policy):
    with pytest.raises(dp.InputError, match=r"no exact score. Use simulate\(policy, env="):
        dp.evaluate(policy)


def test_drawing_against_integrals_by_hand():
    def coin(seen):
        sending = expit(3 * (seen[:, 1].astype(float) - 4))
        return np.column_stack([1 - sending, sending])

    # One packet a slot into a buffer of one: it is sent or replaced.
    link = {"arrivals": [0, 1], "buffer": 1, "max_rate": 1, "overflow": "drop", "drop_penalty": 1}
    sent, power = (quad(lambda h, k=k: expit(3 * (h - 4)) / h**k / 9.5, 0.5, 10)[0] for k in (0, 1))
    score = dp.evaluate(coin, link, sampled=True)
    assert (score.loss, score.power) == pytest.approx((1 - sent, power), rel=1e-7)


@pytest.mark.parametrize("link", [None, LINKS["markov"], {"channel": discrete([1, 2.5, 4, 7])}])
def test_drawing_with_jumps_against_the_table_of_the_same_policy(link):
    probs = np.array([[0.9, 0.1, 0], [0.2, 0.3, 0.5], [0, 0.4, 0.6]])
    drawn = dp.evaluate(lambda seen: probs[np.searchsorted([2, 5], seen[:, 1])], link, sampled=True)
    table = dp.evaluate(dp.RandomizedPolicy(link, [2, 5], probs), link)
    assert (drawn.power, drawn.delay) == pytest.approx((table.power, table.delay), rel=1e-6)


def test_logits_are_not_taken_for_probabilities_nor_the_reverse(noted):
    with pytest.raises(dp.InputError, match=r"sampled: .*softmax"):
        dp.evaluate(logits_net(), sampled=True)
    with noted("returns probabilities"):
        dp.evaluate(lambda seen: np.tile([0.2, 0.3, 0.5], (len(seen), 1)))
