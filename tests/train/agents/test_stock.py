import pytest
import torch
from stable_baselines3 import DQN, PPO

import delaypower as dp
from delaypower.train.agents.env_factory import EnvFactory


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "kind", "steps"), [("stock-dqn", DQN, 600), ("stock-ppo", PPO, 4_000)])
def test_pausing_for_the_curve_does_not_change_what_is_learned(algo, kind, steps):
    run = dp.learn(algo, steps=steps, seed=3)
    unbroken = kind("MlpPolicy", EnvFactory(dp.Link(), 0.05, 3)(), seed=3, device="cpu").learn(steps)
    assert all(map(torch.equal, run.model.policy.parameters(), unbroken.policy.parameters()))
    first, *between, last = (each.steps for each in run.curve)
    assert (first, last, run.track) == (0, unbroken.num_timesteps, "black-box") and between
