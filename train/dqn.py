"""DQN."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN

from delaypower.train.learner import State
from delaypower.train.neural import NeuralLearner
from delaypower.train.settings import DqnSettings

REPLAYED = ("observations", "next_observations", "actions", "rewards")
CENTRING_SAMPLES = 4_096


class _ExploringByCopy(DQN):
    """Stock DQN makes all copies explore in the same slot, and samples their actions one by one."""

    def _sample_action(self, learning_starts: int, action_noise: Any = None, n_envs: int = 1) -> Any:
        assert self._last_obs is not None
        greedy = torch.as_tensor(self.policy.predict(self._last_obs, deterministic=True)[0])
        random = torch.randint_like(greedy, int(self.q_net.action_space.n))
        actions = torch.where(torch.rand(n_envs) < self.exploration_final_eps, random, greedy).numpy()
        return actions, actions


class DqnLearner(NeuralLearner):
    _settings: DqnSettings

    def _build(self, **common: Any) -> Any:
        settings = self._settings
        return _ExploringByCopy(
            **common,
            buffer_size=settings.buffer_size,
            learning_starts=0,
            train_freq=settings.train_freq,
            target_update_interval=settings.target_update_slots * settings.copies,
            exploration_initial_eps=settings.exploration,
            exploration_final_eps=settings.exploration,
        )

    def _recentre(self) -> None:
        """On the greedy policy's mean reward, as the TD errors show it. Exploring earns far less."""
        model = self.model
        sample = model.replay_buffer.sample(CENTRING_SAMPLES)
        with torch.no_grad():
            onward = model.q_net(sample.next_observations).amax(dim=1, keepdim=True)
            taken = model.q_net(sample.observations).gather(1, sample.actions.long())
        shift = float((sample.rewards + model.gamma * onward - taken).mean()) / 2
        self.env.centre += shift
        model.replay_buffer.rewards -= shift

    def state(self) -> State:
        replay = self.model.replay_buffer
        counters = np.array([replay.pos, replay.full, self.model._n_calls])
        return super().state() | {name: getattr(replay, name) for name in REPLAYED} | {"counters": counters}

    def restore(self, state: State) -> None:
        super().restore(state)
        replay = self.model.replay_buffer
        for name in REPLAYED:
            getattr(replay, name)[:] = state[name]
        replay.pos, replay.full, self.model._n_calls = state["counters"].tolist()
