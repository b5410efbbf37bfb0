"""The time that plain-ppo and rejax's PPO take to a gap of 0.1% on the paper's link, each on one core.

rejax is optional: `pip install rejax`. It gets the link rewritten in JAX, the same inputs, width and batches
as ours, and a falling learning rate. Its time includes compiling. Each budget doubles until the median gap of
three seeds is within the target, since both schedules depend on the budget.
"""

import os
import time
from collections import deque
from importlib.util import find_spec
from statistics import median

import numpy as np
import timing  # noqa: F401

import delaypower as dp
from delaypower.train.agents.env_factory import EnvFactory
from delaypower.train.scripts import plain_ppo

TARGET, SEEDS, BUDGETS, LAM = 1e-3, range(3), [2**power for power in range(17, 24)], 0.05
LINK = dp.Link()
REJAX = {"gamma": 0.98, "gae_lambda": 0.3, "ent_coef": 0.01, "num_epochs": 1, "num_minibatches": 8}
REJAX_RATE = 0.005


def ours(steps, seed):
    return deque(plain_ppo.train(EnvFactory(LINK, LAM, seed), steps, seed), maxlen=1)[0]


def theirs(steps, seed):
    import jax
    import jax.numpy as jnp
    import optax
    from flax import struct
    from gymnax.environments import environment, spaces
    from rejax import PPO

    low, high, most = LINK.channel.low, LINK.channel.high, len(LINK.arrivals) - 1

    def inputs(queue, gain):
        return jnp.stack([queue, gain, jnp.log1p(queue), jnp.log(gain)], axis=-1)

    @struct.dataclass
    class State(environment.EnvState):
        queue: jax.Array
        gain: jax.Array

    class Paper(environment.Environment):
        default_params = environment.EnvParams(max_steps_in_episode=10**9)

        def reset(self, key, params, left=0):
            first, second = jax.random.split(key)
            queue = left + jax.random.choice(first, most + 1, p=jnp.array(LINK.arrivals))
            gain = jax.random.uniform(second, minval=low, maxval=high)
            return inputs(queue, gain), State(time=0, queue=queue, gain=gain)

        def step(self, key, state, action, params):
            sent = jnp.clip(action, state.queue + most - LINK.buffer, state.queue)
            reward = -jnp.array(LINK.energy)[sent] / state.gain - LAM * state.queue
            return *self.reset(key, params, state.queue - sent), reward, False, {}

        def action_space(self, params=None):
            return spaces.Discrete(LINK.max_rate + 1)

        def observation_space(self, params):
            return spaces.Box(-np.inf, np.inf, (4,))

    algo = PPO.create(
        env=Paper(),
        agent_kwargs={"hidden_layer_sizes": (32, 32)},
        total_timesteps=steps,
        eval_freq=steps,
        num_envs=512,
        num_steps=16,
        learning_rate=optax.linear_schedule(REJAX_RATE, 0, steps // 1_024),
        normalize_observations=True,
        skip_initial_evaluation=True,
        **REJAX,
    ).replace(eval_callback=lambda *_: 0)
    state, _ = jax.block_until_ready(jax.jit(algo.train)(jax.random.PRNGKey(seed)))

    def likeliest(seen):
        normalised = algo.normalize_obs(state.obs_rms_state, inputs(seen[:, 0], seen[:, 1]))
        return np.asarray(algo.actor.apply(state.actor_ts.params, normalised, method="_action_dist").mode())

    return likeliest


def time_to_target(name, train):
    """None if the largest budget misses it."""
    for steps in BUDGETS:
        gaps, seconds = [], []
        for seed in SEEDS:
            began = time.process_time()
            policy = train(steps, seed)
            seconds.append(time.process_time() - began)
            gaps.append(dp.evaluate(policy, LINK, lam=LAM, grid=256).gap)
        print(f"{name}: {steps:,} slots, {median(seconds):.1f} s, gap {median(gaps):.3%}", flush=True)
        if median(gaps) <= TARGET:
            return median(seconds)
    return None


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    ours(1, 0)  # torch finishes loading on first use
    own = time_to_target("plain-ppo", ours)
    if not find_spec("rejax"):
        print("rejax is not installed, so there is nothing to compare with")
    elif own and (others := time_to_target("rejax", theirs)):
        print(f"plain-ppo takes {own / others:.2g} times as long as rejax")
