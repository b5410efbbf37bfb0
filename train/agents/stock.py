"""Stable-Baselines3's PPO and DQN with their default settings, as agents."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from stable_baselines3 import DQN, PPO

from delaypower.eval.records.tracks import overruns
from delaypower.train.agents.env_factory import EnvFactory

STEPS = 100_000
CHECKPOINTS = 6


def _train(
    algorithm: Any, make_env: EnvFactory, steps: int, seed: int, settings: Any = None
) -> Iterator[Any]:
    """It trains as one call of `learn(steps)` would, but pauses to yield."""

    def goes_on(*_: Any) -> bool:
        model._total_timesteps = steps  # DQN's exploration falls over the whole run, not over each call
        return not overruns(model.num_timesteps + 1, steps)  # PPO would finish its rollout of 2,048 slots

    model = algorithm("MlpPolicy", make_env(), seed=seed, device="cpu")
    yield model
    for part in range(1, CHECKPOINTS + 1):
        if (slots := steps * part // CHECKPOINTS - model.num_timesteps) > 0:
            yield model.learn(slots, goes_on, reset_num_timesteps=False)


train_ppo, train_dqn = partial(_train, PPO), partial(_train, DQN)
