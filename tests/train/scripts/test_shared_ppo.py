"""shared-ppo is told only whose each number and action is, and one network serves all users."""

from collections import Counter

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy.stats import entropy

import delaypower as dp
from delaypower.train import DelayPowerVecEnv
from delaypower.train.agents.env_factory import EnvFactory
from delaypower.train.scripts import plain_ppo

USER = dp.Link(arrivals=[0.8, 0.2], buffer=3, overflow="drop", drop_penalty=2)
UNLIKE = dp.Cell(users=[USER.replace(max_rate=1), USER.replace(deadline=3), USER])


pytestmark = pytest.mark.usefixtures("few_checkpoints")


def test_every_environment_says_which_part_is_whose():
    lengths = [gym.make("DelayPower-v0", link=user).observation_space.shape[0] for user in UNLIKE.users]
    ends = np.cumsum([0, *lengths])
    expected = {
        "observation_parts": tuple(map(range, ends, ends[1:])),
        "action_parts": (range(1, 2), range(2, 4), range(4, 6)),
    }
    assert lengths[1] > lengths[0]
    for name, parts in expected.items():
        assert getattr(gym.make("DelayPowerCell-v0", link=UNLIKE).unwrapped, name) == parts
        assert DelayPowerVecEnv(2, link=UNLIKE).get_attr(name)[1] == parts
        for mode in ("sync", "vector_entry_point"):
            assert gym.make_vec("DelayPowerCell-v0", 2, mode, link=UNLIKE).get_attr(name)[1] == parts


def test_untrained_it_treats_users_alike_and_each_ones_logits_follow_it():
    network = next(plain_ppo.train_shared(EnvFactory(dp.Cell(users=[USER] * 3), 0.05, 0), 10**6, 0))
    seen = np.float32([[1, 2.0, 3, 7.0, 0, 4.0], [3, 7.0, 1, 2.0, 0, 4.0]])
    first, swapped = 100 * network.logits(network.standardised(seen))[:, 0]
    assert torch.allclose(first[[0, 3, 4, 1, 2, 5, 6]], swapped, atol=1e-4)
    assert not torch.allclose(first, swapped, atol=1e-2)


@pytest.mark.slow
def test_it_learns_for_users_with_unlike_observations_and_rates():
    run = dp.learn("shared-ppo", UNLIKE, steps=400_000)
    assert run.track == "black-box" and run.curve[-1].gap_high < 0.05 < run.curve[0].gap


@pytest.mark.slow
def test_it_keeps_a_bound_for_each_user():
    # Both bounds must be dear, or a run this short ends before its multipliers settle.
    cell = dp.Cell(users=[USER.replace(arrivals=[0.65, 0.35])] * 2)
    run = dp.learn("shared-ppo", cell, max_delay=[1.3, 2], steps=200_000)
    assert np.allclose(run.score.delays, [1.3, 2], rtol=0.15) and run.score.safety_test == "passed"


@pytest.fixture
def two_blocks():
    """An untrained network for UNLIKE, whose users have the actions 1, then 2 and 3, then 4 and 5."""
    return next(plain_ppo.train_shared(EnvFactory(UNLIKE.replace(blocks=2), 0.05, 0), 10**6, 0))


def test_the_blocks_are_drawn_without_replacement_at_the_chances_that_it_learns_from(two_blocks):
    weights, draws = np.array([1.0, 2, 3, 1, 2, 0]), 40_000  # the last action is masked
    owner = ["nobody", "first", "second", "second", "third"]
    expected, entropies = {(0, 0): 1 / 9}, {0: 0.0}
    for first in range(1, 5):
        left = {each: weights[each] for each in range(5) if owner[each] != owner[first]}
        expected |= {(first, each): weights[first] / 9 * left[each] / sum(left.values()) for each in left}
        entropies[first] = entropy(list(left.values()))

    logits = torch.tensor([1.0, 2, 3, 1, 2, 100]).log().expand(draws, 1, 6)
    noisy = logits.numpy() + np.random.default_rng(0).gumbel(size=logits.shape)
    actions, masks = map(torch.tensor, two_blocks.choose(noisy, np.tile(weights > 0, (draws, 2, 1))))
    by_block = plain_ppo.log_softmax(logits, masks)
    log_probs = plain_ppo.log_prob_of(actions, by_block)
    mean_entropies = -(plain_ppo.probs_of(by_block) * by_block).sum(dim=0).mean(dim=0)
    pairs = list(map(tuple, actions.tolist()))
    shares = {pair: count / draws for pair, count in Counter(pairs).items()}
    assert shares == pytest.approx(expected, abs=5 * 0.33 / draws**0.5)  # five standard errors
    assert np.allclose(log_probs.exp(), [expected[pair] for pair in pairs])
    assert np.allclose(
        mean_entropies, (entropy(weights) + np.array([entropies[first] for first, _ in pairs])) / 2
    )


def test_greedily_it_serves_the_best_users_that_beat_silence(two_blocks, monkeypatch):
    logits = torch.tensor([[0.0, 1, 5, 4, 2, 3], [0, -1, -2, 1, -3, -4], [0, 1, 5, 4, 2, 3]])
    monkeypatch.setattr(two_blocks, "logits", lambda _: logits[:, None])
    masks = np.tile([[1] * 6, [1] * 6, [1, 1, 0, 0, 1, 0]], 2)
    seen = np.ones((3, gym.make("DelayPowerCell-v0", link=UNLIKE).observation_space.shape[0]), np.float32)
    assert two_blocks.predict(seen, action_masks=masks)[0].tolist() == [[2, 5], [3, 0], [4, 1]]
    assert two_blocks.predict(seen)[0].tolist() == [[2, 5], [3, 0], [2, 5]]


def test_advantages_add_up_later_errors_until_an_episode_ends():
    td_errors = torch.tensor([[1.0, 1], [2, 2], [4, 4]])
    not_done = torch.tensor([[True, True], [True, False], [True, True]])
    assert plain_ppo.gae(td_errors, not_done, 0.5).tolist() == [3, 1, 4, 0, 4, 4]


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["shared-ppo", "plain-ppo"])
def test_with_a_block_for_each_radio_it_nears_the_sum_of_their_optima(
    algo, tmp_path, no_pictures, monkeypatch
):
    """Each radio is busy in most slots, so a policy that used only one block would be far off."""
    monkeypatch.setattr("delaypower.eval.scoring.appraisal.STEPS", 2_000)
    radio = USER.replace(arrivals=[0.3, 0.7], max_rate=1, powers=[0.1, 0.4], bler_scale_db=0.5)
    cell = dp.Cell(users=[radio] * 2, blocks=2)
    run = dp.learn(algo, cell, steps=60_000, settings={"width": 16}, out=tmp_path)
    played = dp.simulate(dp.load_policy(tmp_path), cell, steps=50_000)
    assert run.track == "black-box" and played.blocks_used > 1.3
    assert played.lagrangian == pytest.approx(2 * dp.solve(radio).lagrangian, rel=0.1)


@pytest.mark.parametrize(
    ("algo", "blocks", "given", "bonus"),
    [("plain-ppo", 1, None, 0.2 * np.log(11)), ("plain-ppo", 4, 0.3, 0.3), ("shared-ppo", 4, 0.3, 0.6)],
)
def test_the_entropy_bonus_allows_for_the_actions_and_the_blocks(algo, blocks, given, bonus, monkeypatch):
    original, weights = plain_ppo.probs_of, []

    def watched(log_probs):
        if (probs := original(log_probs)).requires_grad:  # the loss has bonus * mean(probs * log_probs)
            probs.register_hook(
                lambda gradient: weights.append((gradient / log_probs)[0].nanmean().item() * probs[0].numel())
            )
        return probs

    monkeypatch.setattr(plain_ppo, "probs_of", watched)
    make_env, settings = EnvFactory(dp.Cell(users=[USER] * 5, blocks=blocks), 0.05, 0), plain_ppo.Settings
    list(plain_ppo.train(make_env, 1, 0, settings(ent_coef=given, minibatches=1), algo == "shared-ppo"))
    assert weights == pytest.approx([bonus], rel=1e-4)
