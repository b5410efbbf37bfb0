"""An action is told from its extras and from logits, or the answer is refused."""

from collections import namedtuple

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch

import delaypower as dp
from wrapped import copies, opinionated

pytestmark = pytest.mark.filterwarnings("error")
ABOVE_THREE = dp.ThresholdPolicy(None, [3], [0, 2])
TWO_WAYS = "may be logits or an action with extras; return logits as one array"
Step = namedtuple("Step", "value action log_prob")


def rate(seen):
    return 2 * (seen[..., 1] > 3)


def logits(seen):
    return np.stack([0 * seen[..., 1], seen[..., 1] - 99, seen[..., 1] - 3], axis=-1)


class Keyed(torch.nn.Module):
    """As TorchRL's actors are when called with a tensor."""

    def __init__(self, *out_keys):
        super().__init__()
        self.out_keys = list(out_keys)

    def forward(self, seen):
        values = torch.as_tensor(logits(seen.numpy()))
        outputs = {"action": torch.nn.functional.one_hot(values.argmax(-1), 3), "hidden": seen.repeat(1, 4)}
        outputs |= {"action_value": values, "chosen_action_value": values.amax(-1, keepdim=True)}
        return tuple(outputs[key] for key in self.out_keys)


class Batch:
    """As Tianshou's, which is no Mapping."""

    def __init__(self, **fields):
        vars(self).update(fields)

    def __getattr__(self, name):
        return getattr(vars(self), name)

    def __getitem__(self, key):
        return vars(self)[key]


class Predicting:
    def predict(self, seen):
        return rate(seen), -seen[:, 0], -seen[:, 1]


FORMS = {
    "one observation": lambda seen: (2 if seen[1] > 3 else 0, -5.0, -0.1),
    "a batch": lambda seen: (rate(seen), -seen[:, 0], -seen[:, 1]),
    "a batch of one": lambda seen: (rate(seen.reshape(2)[None]), -seen[:, :1], -seen[:, 1]),
    "a pair": lambda seen: (rate(seen), seen[:, 1]),
    "four": lambda seen: (int(rate(seen)), 5.0, None, {"why": "gain"}),
    "logits and a value": lambda seen: (logits(seen), seen[:, :1]),
    "named": lambda seen: Step(seen[:, 1], rate(seen), seen[:, 0]),
    "predict": Predicting(),
    "QValueActor": Keyed("action", "action_value", "chosen_action_value"),
    "action last": Keyed("hidden", "action"),
    "a list of logits": lambda seen: [0, -99, float(seen[1]) - 3],
    "an action a row": lambda seen: tuple(rate(row) for row in seen[:, :]),
    "a tuple a row": lambda seen: [(rate(row), 5.0, -0.1) for row in seen[:, :]],
    "beside no state": lambda seen: ((rate(seen[:, :]), 5 + seen[:, 0], -seen[:, 1], -seen[:, 1]), None),
    "a dict": lambda seen: {"state_value": seen[:, 1], "action": rate(seen), "logits": -logits(seen)},
    "a dict of logits": lambda seen: {"logits": logits(seen), "value": seen[..., 1]},
    "a dict a row": lambda seen: [{"actions": int(rate(row))} for row in seen[:, :]],
    "a dict of one": lambda seen: {"action": 2 if seen[1] > 3 else 0},
    "a dict and a value": lambda seen: ({"action": rate(seen)}, seen[:, 1]),
    "Batch": lambda seen, state=None: Batch(logits=-logits(seen), act=rate(seen), state=None),
}
LOGITS_IN_A_TUPLE = {
    "floats": lambda seen: (3 - float(seen[1]), -99.0, 0.0),
    "against 0": lambda seen: (0.0, -99.0, seen[1] - 3),
    "against an integer 0": lambda seen: (0, -99.0, float(seen[1]) - 3),
    "one-hot": lambda seen: (int(seen[1] <= 3), 0, int(seen[1] > 3)),
    "an entry a row": lambda seen: tuple(logits(row) for row in seen[:, :]),
}


@pytest.mark.parametrize("form", LOGITS_IN_A_TUPLE)
def test_logits_in_a_tuple_are_refused(form):
    with pytest.raises(dp.InputError, match=TWO_WAYS):
        dp.evaluate(LOGITS_IN_A_TUPLE[form], grid=16)


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("kind", [int, float])
def test_an_action_in_the_middle_is_refused_in_any_number_of_copies(count, kind):
    with pytest.raises(dp.InputError, match=TWO_WAYS):
        dp.simulate(
            lambda seen: (seen[:, 0], rate(seen).astype(kind), -seen[:, 1]), env=copies(count=count), steps=60
        )


def test_a_dict_without_an_action_is_told_the_names():
    with pytest.raises(dp.InputError, match=r"\['rate'\] there is none of action, actions, act"):
        dp.evaluate(lambda seen: {"rate": rate(seen)})


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_the_action_is_found(form):
    assert dp.evaluate(FORMS[form], grid=16).gap == pytest.approx(0.0607, abs=5e-5)
    played = [
        dp.simulate(policy, env=gym.make("DelayPower-v0"), steps=200) for policy in (FORMS[form], ABOVE_THREE)
    ]
    assert played[0] == played[1]


@pytest.mark.parametrize("form", ["a batch", "a pair", "an action a row", "a tuple a row", "named"])
@pytest.mark.parametrize("count", [2, 3])
def test_as_many_copies_as_parts(form, count):
    played = [dp.simulate(each, env=copies(count=count), steps=200) for each in (FORMS[form], ABOVE_THREE)]
    assert played[0] == played[1]


def test_a_pair_on_a_link_with_two_actions():
    link = {"arrivals": [0.5, 0.5], "max_rate": 1}
    with_value = dp.evaluate(lambda seen: (int(seen[1] > 1), 7.0), link, grid=16)
    assert with_value == dp.evaluate(lambda seen: seen[:, 1] > 1, link, grid=16)


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy",
    [
        lambda seen: (0, -99.0, float(seen[1]) - 3),
        lambda seen: (float(rate(seen)), -5.0, -0.1),
        lambda seen: [int(rate(seen)), -5.0, -0.1],
        lambda seen: (-3 - seen[:, :1], rate(seen)[:, None], 0 * seen[:, :1] - 0.1),
        lambda seen: [(-5.0, rate(row), -0.1) for row in seen[:, :]],
        lambda seen: ((-5.0, int(rate(seen)), -0.1), None),
        lambda seen: [-5.0, int(rate(seen)), -0.1],
        lambda seen: (2, -5.0, -0.1),
        lambda seen: (rate(seen).astype(float), -seen[:, 0], -seen[:, 1]),
    ],
)
def test_numbers_that_can_be_read_in_two_ways_are_refused(policy):
    for score in (lambda: dp.evaluate(policy, grid=16), lambda: dp.simulate(policy, steps=300)):
        with pytest.raises(dp.InputError, match=TWO_WAYS):
            score()


@pytest.mark.parametrize(
    "policy",
    [
        lambda seen, state=None: (rate(seen), seen[:, 1]),
        lambda seen: (rate(seen), seen[:, 1], np.zeros((len(seen), 8))),
        lambda seen, hidden=None: (rate(seen), {"level": 1}),
        lambda seen: Batch(act=rate(seen), state=Batch(hidden=np.zeros((len(seen), 8)))),
        lambda seen, memory=None: {"action": rate(seen), "level": seen[:, 1]},
        torch.nn.LSTM(2, 3),
    ],
)
def test_a_hidden_state_is_no_extra(policy):
    with pytest.raises(dp.InputError, match=r"hidden state.*simulate\(model"):
        dp.evaluate(policy)


@pytest.mark.parametrize(
    "policy", [lambda seen: (-logits(seen), rate(seen)), lambda seen: (0.0, 1.0, 2.0, float(seen[1]))]
)
def test_a_first_part_that_may_be_no_action_is_refused(policy):
    with pytest.raises(dp.InputError, match="must come first"):
        dp.evaluate(policy)


def test_a_module_round_a_stable_baselines_policy():
    class Exportable(torch.nn.Module):
        def __init__(self, policy, deterministic):
            super().__init__()
            self.policy, self.deterministic = policy, deterministic

        def forward(self, seen):
            return self.policy(seen, deterministic=self.deterministic)

    model = opinionated(sb3.PPO("MlpPolicy", copies(count=1), seed=0))
    assert dp.evaluate(Exportable(model.policy, True)).gap == pytest.approx(dp.evaluate(model).gap)
    with pytest.raises(dp.InputError, match=r"in different ways.*simulate"):
        dp.evaluate(Exportable(model.policy, False))


@pytest.mark.parametrize("sampled", [False, True])
def test_logits_count_from_the_start_of_the_space(sampled):
    space = gym.spaces.Discrete(3, start=1)
    env = gym.wrappers.TransformAction(gym.make("DelayPower-v0"), lambda action: action - 1, space)
    played = dp.simulate(lambda seen: np.eye(3)[rate(seen)], env=env, steps=200, sampled=sampled)
    assert played.gap == dp.simulate(lambda seen: rate(seen) + 1, env=env, steps=200).gap


USER = dp.Link(arrivals=[0.7, 0.2, 0.1], buffer=4, max_rate=3, overflow="drop", drop_penalty=2)
TWO_BLOCKS = dp.Cell([USER] * 3, blocks=2)


def best_two(seen):
    queues, gains = seen[:, 0::2], seen[:, 1::2]
    best = np.argsort(-queues * gains, axis=1)[:, :2]
    return np.where(np.take_along_axis(queues, best, 1) > 0, 3 * best + 1, 0)


@pytest.mark.parametrize(
    ("link", "count", "by_row", "transposed"),
    [
        (
            TWO_BLOCKS,
            2,
            lambda seen: np.eye(10)[best_two(seen)],
            lambda seen: list(np.eye(10)[best_two(seen).T]),
        ),
        (TWO_BLOCKS, 2, best_two, lambda seen: best_two(seen).T),
        (dp.Link(), 3, lambda seen: list(logits(seen[:, :])), lambda seen: logits(seen[:, :]).T),
    ],
)
def test_a_square_answer_is_never_read_transposed(link, count, by_row, transposed):
    def gap(policy):
        name = "DelayPowerCell-v0" if link is TWO_BLOCKS else "DelayPower-v0"
        return dp.simulate(policy, env=gym.make_vec(name, count, link=link), steps=10_000).gap

    assert gap(by_row) == gap(best_two if link is TWO_BLOCKS else ABOVE_THREE)
    with pytest.raises(dp.InputError, match=r"one row for each observation|another number of copies"):
        gap(transposed)


@pytest.mark.parametrize(("link", "columns"), [("paper", [1]), ("paper", 1), ("nr", [0, 1]), ("cell-2", [1])])
def test_continuous_actions_are_shown_the_wrapper(link, columns):
    for score in (dp.simulate, dp.evaluate)[: 1 + (link != "cell-2")]:
        with pytest.raises(dp.InputError, match=r"env=ContinuousActions\("):
            score(lambda seen: np.tanh(seen[:, columns] - 4), link)
