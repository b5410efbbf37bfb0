"""Models and functions are scored rightly where an action has an entry for each block."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import delaypower as dp
from blocks import MIXED, PLAIN, RADIO, TRIO
from delaypower.eval.goals import Goal
from delaypower.eval.scoring.scorers import scorer_for, slice_of
from delaypower.train import DelayPowerVecEnv

PAIR = dp.Cell(users=[PLAIN] * 2, blocks=2)  # each block can keep to one user, who is then a plain link
TOSS = np.array([[0.3, 0.0, 0.7, 0.0, 0.0], [0.1, 0.0, 0.0, 0.9, 0.0]])


def rule(seen):
    """The first user asks for 2 on a good channel, and the second always for 1."""
    return np.column_stack([np.full(len(seen), 3), 2 * (seen[:, 1] > 2)])


def logits(seen):
    return 5 * np.eye(5)[rule(seen)] - 1


def figures(score):
    return score.power, score.delay, score.lagrangian, score.blocks_used


def on_own_links(*rules, **keywords):
    return sum(dp.evaluate(each, PLAIN, **keywords).lagrangian for each in rules)


def assert_costs(score, expected):
    assert abs(score.lagrangian - expected) < np.ptp(score.lagrangian_ci) < 0.06 * expected


def test_users_with_a_block_each_cost_what_their_links_do():
    score = dp.simulate(rule, PAIR, steps=40_000)
    assert_costs(score, on_own_links(lambda seen: 2 * (seen[:, 1] > 2), lambda seen: np.ones(len(seen), int)))


@pytest.mark.parametrize(
    "form",
    [
        logits,
        lambda seen: logits(seen).reshape(len(seen), 10),
        lambda seen: torch.as_tensor(logits(seen)),
        lambda seen: (rule(seen), np.zeros(len(seen))),
        lambda seen: {"action": rule(seen)},
        lambda seen: rule(seen).tolist(),
    ],
)
def test_every_form_of_an_answer_scores_alike(form):
    assert figures(dp.simulate(form, PAIR, steps=2_000)) == figures(dp.simulate(rule, PAIR, steps=2_000))


@pytest.mark.parametrize("form", [tuple, list, np.array])
def test_a_function_of_one_observation(form):
    found, expected = (
        dp.simulate(each, env=gym.make("DelayPowerCell-v0", link=PAIR), steps=300)
        for each in (lambda seen: form([3, 2 * int(seen[1] > 2)]), rule)
    )
    assert figures(found) == figures(expected)


@pytest.mark.parametrize("wrong", [lambda seen: rule(seen).T, lambda seen: rule(seen)[:, 0]])
def test_other_shapes_are_refused(wrong):
    with pytest.raises(dp.InputError, match=r"of shape \(2,\)|several copies"):
        dp.simulate(wrong, env=gym.make_vec("DelayPowerCell-v0", 8, link=PAIR), steps=300)


def model_that_tosses(kind, env, chances=TOSS):
    """It trains for a moment, and then has its last layer set, so that its score is known."""
    model = kind("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1, seed=0).learn(64)
    with torch.no_grad():
        model.policy.action_net.weight.zero_()
        model.policy.action_net.bias[:] = torch.tensor(np.add(chances, 1e-12)).log().ravel()
    return model


def tossing(*chances):
    return lambda seen: np.tile(chances, (len(seen), 1))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["function", PPO, MaskablePPO])
def test_each_block_draws_from_its_own_probabilities(kind):
    if kind == "function":
        policy = tossing(*TOSS.ravel())
    else:
        policy = model_that_tosses(kind, DelayPowerVecEnv(4, PAIR))

    def first(seen):  # the mask forbids asking for 2 with one packet, which the link would clip to 1
        is_masked = (seen[:, :1] < 2) & (kind is MaskablePPO)
        return np.where(is_masked, [1, 0, 0], [0.3, 0, 0.7])

    score = dp.simulate(policy, PAIR, steps=30_000, sampled=True)
    assert_costs(score, on_own_links(first, tossing(0.1, 0.9, 0), sampled=True))
    assert 0.1 < score.randomness < 1 - 0.7 * 0.9  # with an empty queue, a toss changes nothing


def test_the_blocks_draw_apart_and_keep_their_order():
    """Each block names the first user half of the time, who so sends 1, 2 and 0 in the ratio 2 : 1 : 1."""
    cell = dp.Cell(users=[PLAIN.replace(arrivals=[0, 0, 1])] * 2, blocks=2)
    model = model_that_tosses(PPO, DelayPowerVecEnv(4, cell), [[0.5, 0.5, 0, 0, 0], [0.5, 0, 0.5, 0, 0]])
    score = dp.simulate(model, cell, steps=10_000, sampled=True)
    assert (score.blocks_used, score.losses[0]) == pytest.approx((0.75, 0.5), abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [PPO, MaskablePPO])
def test_a_stock_model_trains_and_scores_as_its_own_predictions_do(kind):
    env = VecNormalize(make_vec_env("DelayPowerCell-v0", 4, env_kwargs={"link": TRIO}))
    model = kind("MlpPolicy", env, n_steps=16, batch_size=32, seed=0).learn(128)

    def by_hand(seen):
        masks = np.column_stack([np.ones(len(seen), bool), seen[:, ::2].repeat(2, axis=1) >= [1, 2] * 3])
        extra = {"action_masks": np.tile(masks, 2)} if kind is MaskablePPO else {}
        return model.predict(env.normalize_obs(seen), deterministic=True, **extra)[0]

    assert figures(dp.simulate(model, TRIO, steps=2_000)) == figures(dp.simulate(by_hand, TRIO, steps=2_000))
    plain = make_vec_env("DelayPowerCell-v0", 4, env_kwargs={"link": TRIO})
    found, expected = dp.simulate(model, env=env, steps=400), dp.simulate(by_hand, env=plain, steps=400)
    assert figures(found) == figures(expected)
    for other in (TRIO.replace(blocks=1), TRIO.replace(blocks=3), PAIR):
        with pytest.raises(dp.InputError, match="it acts in MultiDiscrete"):
            dp.simulate(model, other)


class Swapped(gym.ActionWrapper):
    def action(self, action):
        return action[::-1]


def test_a_wrapper_that_reorders_the_blocks_is_not_left_out():
    model = model_that_tosses(PPO, Swapped(gym.make("DelayPowerCell-v0", link=PAIR)))
    with pytest.raises(dp.InputError, match="trained behind Swapped"):
        dp.simulate(model, PAIR)


def test_a_model_for_other_actions_is_refused_in_an_environment():
    wider = PAIR.replace(users=[PLAIN.replace(max_rate=3, energy=None)] * 2)
    with pytest.raises(dp.InputError, match="its action_space is MultiDiscrete"):
        dp.simulate(model_that_tosses(PPO, DelayPowerVecEnv(4, PAIR)), env=DelayPowerVecEnv(4, wider))


def test_the_picture_shows_what_both_users_send():
    chances = scorer_for(Goal(PAIR, 0.05)).appraise(rule, final=False).chances
    shown = slice_of(PAIR, 0.05)
    rates = shown.rates[chances.argmax(axis=2)].reshape(-1, 2)
    assert (rates[:, 0] == 2 * (shown.gains[0] > 2)).all() and (rates[:, 1] == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("cell", [TRIO, dp.Cell(users=[RADIO] * 2)], ids=["blocks", "radios"])
def test_a_policy_is_drawn(cell):
    figure = dp.plot(dp.classical_scheduler("round-robin", cell))
    assert ("both send" in str([each.get_text() for each in figure.legends[0].texts])) == (cell.blocks > 1)


@pytest.mark.parametrize("cell", [TRIO, MIXED.replace(blocks=1)], ids=["blocks", "radios"])
def test_the_exact_calls_refuse_by_name(cell):
    policy, key = dp.classical_scheduler("index", cell), "blocks" if cell.blocks > 1 else "powers"
    for call in (dp.solve, lambda cell: dp.evaluate(policy, cell)):
        with pytest.raises(dp.InputError, match=f"^{key}: "):
            call(cell)
    for call in (dp.diagnose, dp.latency, dp.structure):
        with pytest.raises(dp.InputError, match=r"^link: .*cell"):
            call(policy, cell)
    for call in (dp.evaluate, dp.simulate):
        with pytest.raises(dp.InputError, match=r"^replay: .*cell"):
            call(policy, cell, replay=[1.0, 2.0])
