"""Tabular Q-learning on binned gains, for `delaypower bench --agent examples/q_learning.py:train`."""

import numpy as np

BINS, DISCOUNT, EXPLORATION = 12, 0.98, 0.3


def train(make_env, steps, seed):
    env, rng = make_env(), np.random.default_rng(seed)
    (_, low), (buffer, high) = env.observation_space.low, env.observation_space.high
    edges = np.geomspace(max(low, high / 1_000), high, BINS + 1)[1:-1]
    values = np.zeros((int(buffer) + 1, BINS, env.action_space.n))
    visits = np.zeros(values.shape)

    def state(observations):
        return observations[..., 0].astype(int), edges.searchsorted(observations[..., 1])

    here, mean_reward = state(env.reset(seed=seed)[0]), 0.0
    for step in range(steps):
        action = env.action_space.sample() if rng.random() < EXPLORATION else values[here].argmax()
        observation, reward, _, truncated, _ = env.step(action)
        there = state(observation)
        mean_reward += (reward - mean_reward) / (step + 1)
        visits[here][action] += 1
        error = reward - mean_reward + DISCOUNT * values[there].max() - values[here][action]
        values[here][action] += error / visits[here][action] ** 0.7
        here = state(env.reset()[0]) if truncated else there

    return lambda observations: values[state(observations)].argmax(axis=-1)
