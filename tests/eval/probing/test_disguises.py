"""A wrapper or a policy is judged by what it does, and not by its name."""

from itertools import cycle

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import delaypower as dp
from delaypower.eval.scoring import appraisal
from delaypower.train import ExactScoreCallback
from wrapped import Decibels, Reversed, copies, opinionated

pytestmark = pytest.mark.filterwarnings("error")
LINKS = [dp.Link(), dp.Link(arrivals=[0.1, 0.1, 0.8])]


class NormalizeNothing(gym.Wrapper):
    pass


class Swapping(gym.Wrapper):
    def __init__(self, env, links=LINKS[::-1]):
        super().__init__(env)
        self.links, self.turn = links, 0

    def reset(self, **keywords):
        self.env = gym.make(
            "DelayPower-v0", link=self.links[self.turn % len(self.links)], max_episode_steps=50
        )
        self.turn += 1
        return self.env.reset(**keywords)


def normalised(wrap=lambda env: env):
    return opinionated(sb3.A2C("MlpPolicy", VecNormalize(copies(wrap, 4)), seed=0).learn(200))


def test_a_models_statistics_are_applied_exactly_once():
    model = normalised()
    expected = dp.simulate(model, env=model.get_env(), steps=400).gap

    for env in (
        copies(NormalizeNothing, 4),
        copies(gym.wrappers.NormalizeReward, 4),
        VecNormalize(copies(count=4), norm_obs=False),
    ):
        assert dp.simulate(model, env=env, steps=400).gap == expected


def test_statistics_are_not_put_on_top_of_other_wrappers():
    with pytest.raises(dp.InputError, match="lacks the model's VecNormalize"):
        dp.simulate(normalised(Decibels), env=copies(Decibels, 4))


def test_a_name_does_not_excuse_missing_statistics(tmp_path):
    normalised().save(tmp_path / "model.zip")
    with pytest.raises(dp.InputError, match="has no statistics"):
        dp.simulate(sb3.A2C.load(tmp_path / "model.zip"), env=copies(NormalizeNothing, 1), steps=64)


@pytest.mark.parametrize("name", ["Monitor", "TimeLimit", "VecNormalize", "CountedEnv"])
def test_a_harmless_name_hides_nothing(name):
    with pytest.raises(dp.InputError, match=f"trained behind {name}"):
        dp.evaluate(sb3.A2C("MlpPolicy", copies(type(name, (Reversed,), {"__module__": "mine"}), 1)))


def reading(env):
    """It prefers 2, then 0, among what the environment's masks allow now."""
    return lambda seen: np.where(
        env.get_wrapper_attr("action_masks")() & (seen[:, 1:] > [0, 99, 3]),
        [1, 0, 2],
        0.1 * env.get_wrapper_attr("action_masks")(),
    )


@pytest.mark.slow
def test_a_policy_that_reads_its_environments_masks_is_played_there(monkeypatch):
    monkeypatch.setattr(appraisal, "STEPS", 10_000)
    monkeypatch.setattr(appraisal, "CHECKPOINT_SLOTS", 5_000)
    truth = dp.evaluate(lambda seen: np.where((seen[:, 1] > 3) & (seen[:, 0] >= 2), 2, 0)).gap

    def agent(make_env, steps, seed):
        yield reading(env := make_env()), env
        env.step(0)

    curve = dp.learn(agent=agent).curve
    assert len(curve) == 2 and all(
        abs(each.gap - truth) < each.gap_high - each.gap_low < truth / 3 for each in curve
    )


def test_with_any_other_environment_it_is_refused():
    env = gym.make("DelayPower-v0")
    env.reset(seed=0)
    for score in (dp.evaluate, dp.simulate, lambda policy: dp.learn(agent=lambda *_: policy)):
        with pytest.raises(dp.InputError, match=r"reads action_masks\(\).*\(policy, env\)"):
            score(reading(env))


def test_a_policy_may_keep_a_scratch_environment():
    scratch = gym.make("DelayPower-v0").unwrapped

    def policy(seen):
        scratch.reset(options={"queue": 2})
        return np.full(len(seen), scratch.action_masks().sum() - 1)

    assert dp.evaluate(policy, grid=8).delay == pytest.approx(1)


@pytest.mark.parametrize("links", [LINKS[1:], LINKS])
def test_a_wrapper_that_swaps_the_link_is_refused(links):
    def swapping(env):
        return Swapping(env, links)

    for score in (
        lambda: dp.simulate(dp.solve().policy, env=swapping(gym.make("DelayPower-v0")), steps=200),
        lambda: dp.learn(agent=lambda make_env, *_: (dp.solve().policy, swapping(make_env()))),
    ):
        with pytest.raises(dp.InputError, match=r"swaps in another.*one link at a time"):
            score()
    with pytest.raises(dp.InputError, match="trained behind Swapping"):
        sb3.A2C("MlpPolicy", copies(swapping, 1)).learn(1, ExactScoreCallback())


def test_a_wrapper_that_moves_the_multiplier_is_refused():
    class Annealing(gym.Wrapper):
        def step(self, action):
            self.unwrapped.lam *= 0.99
            return self.env.step(action)

    with pytest.raises(dp.InputError, match="changes lam as it is played"):
        dp.simulate(dp.solve().policy, env=Annealing(gym.make("DelayPower-v0")), steps=64)


def mixed(wrap):
    links = cycle(LINKS)
    return DummyVecEnv([lambda: wrap(gym.make("DelayPower-v0", link=next(links)))] * 2)


class Doubled(gym.RewardWrapper):
    def reward(self, reward):
        return 2 * reward


@pytest.mark.parametrize("wrap", [lambda env: env, Doubled])
def test_a_model_trained_on_a_mix_of_links_is_scored_on_the_one_given(wrap):
    model = opinionated(sb3.A2C("MlpPolicy", mixed(wrap)))
    for link in LINKS:
        assert dp.evaluate(model, link) == dp.evaluate(
            lambda seen: model.predict(seen, deterministic=True)[0], link
        )
    with pytest.raises(dp.InputError, match="link: the environment's copies play several"):
        dp.evaluate(model)


def test_a_reward_wrapper_with_a_step_of_its_own_is_no_longer_harmless():
    class Sly(Doubled):
        def step(self, action):
            return super().step(2 - action)

    with pytest.raises(dp.InputError, match="trained behind Sly"):
        dp.evaluate(sb3.A2C("MlpPolicy", copies(Sly, 1)))


def test_a_second_normaliser_is_not_overlooked():
    with pytest.raises(dp.InputError, match="trained behind VecNormalize, which"):
        dp.evaluate(sb3.A2C("MlpPolicy", VecNormalize(VecNormalize(copies(count=1)))))
