"""Wrappers that users write, and a rollout through them that shares no code with the scorer."""

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.vec_env import DummyVecEnv


class Decibels(gym.ObservationWrapper):
    def observation(self, observation):
        return np.array([observation[0], 10 * np.log10(observation[1])], np.float32)


class Reversed(gym.ActionWrapper):
    def action(self, action):
        return 2 - action


class Rounded(gym.ActionWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.action_space = gym.spaces.Box(-1, 1, (1,))

    def action(self, action):
        return int(np.digitize(action[0], [-0.3, 0.3]))


def copies(wrap=lambda env: env, count=16, **keywords):
    return DummyVecEnv([lambda: wrap(gym.make("DelayPower-v0", **keywords))] * count)


def opinionated(model, seed=0):
    """Large random weights, so that its actions depend on what it sees without any training."""
    generator = torch.Generator().manual_seed(seed)
    for weights in model.policy.parameters():
        weights.data = torch.randn(weights.shape, generator=generator) * (weights.ndim > 1) / 3
    return model


def mean_cost(model, env, slots=1_000, masked=False, deterministic=True):
    """Minus the mean reward in a VecEnv, and four standard errors of it."""
    env.seed(5)
    seen, state, starts, costs = env.reset(), None, np.ones(env.num_envs, bool), []
    for _ in range(slots):
        masks = {"action_masks": np.array(env.env_method("action_masks"))} if masked else {}
        actions, state = model.predict(seen, state, starts, deterministic, **masks)
        seen, rewards, starts, _ = env.step(actions)
        costs.append(-rewards)
    means = np.mean(costs[slots // 10 :], axis=0, dtype=float)
    return means.mean(), 4 * means.std(ddof=1) / len(means) ** 0.5
