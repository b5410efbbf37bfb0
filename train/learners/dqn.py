"""DQN."""

from typing import Any

import numpy as np
import torch
from pydantic import Field
from stable_baselines3 import DQN

from delaypower.common import limits
from delaypower.common.checks import Whole
from delaypower.train.heads.dqn import MarginalValueQPolicy
from delaypower.train.heads.marginal_values import INFEASIBLE
from delaypower.train.learners.neural import NeuralLearner, NeuralSettings, Scale
from delaypower.train.learners.rounds import (
    Copies,
    Learning,
    Share,
    Slots,
    in_rounds,
)

STEPS, BOUNDED_STEPS = 1_000_000, 3_000_000
OUTLIER = 4  # times the distance from the median value within which nine in ten states lie
CENTRING_SAMPLES = 4_096
UNIFORM_SHARE = 0.2  # of the exploring; the rest tries a neighbouring rate, which keeps the queue realistic


class Settings(NeuralSettings):
    update_every = "train_freq"

    copies: Copies = 256
    episode_slots: Slots = 64
    restart_share: Share = 0.2
    reward_scale: Scale = 0.02
    credit_rate: Share = 0.05
    buffer_size: Whole = Field(default=524_288, ge=1, le=limits.TABLE_ENTRIES)
    train_freq: Whole = Field(default=2, ge=1)  # slots of all copies between gradient steps
    target_update_slots: Whole = Field(default=16, ge=1)  # and between updates of the target network
    exploration: Share = 0.6  # the share of actions that are drawn at random


class _BatchedDqn(DQN):
    def _sample_action(self, learning_starts: int, action_noise: Any = None, n_envs: int = 1) -> Any:
        """Stock DQN makes all copies explore in the same slot, and samples their actions one by one."""
        with torch.no_grad():
            values = self.q_net(torch.as_tensor(self._last_obs))
        greedy, rates = values.argmax(dim=1), values.shape[1]
        draws = torch.rand(n_envs) / max(self.exploration_final_eps, 1e-9)
        neighbour = (greedy + 2 * torch.randint_like(greedy, 2) - 1).clamp(0, rates - 1)
        tried = torch.where(draws < UNIFORM_SHARE, torch.randint_like(greedy, rates), neighbour)
        if isinstance(self.policy, MarginalValueQPolicy):  # it has no value for an infeasible action
            is_feasible = (
                values.gather(1, tried[:, None])[:, 0]
                > -INFEASIBLE / 2 * self.policy_kwargs["head"]["reward_scale"]
            )
            tried = torch.where(is_feasible, tried, greedy)
        actions = torch.where(draws < 1, tried, greedy).numpy()
        return actions, actions

    def train(self, gradient_steps: int, batch_size: int = 100) -> None:
        """Weighted least squares. The stock Huber loss would play down the rare slots that cost the most."""
        self._update_learning_rate(self.policy.optimizer)
        for _ in range(gradient_steps):
            sample = self.replay_buffer.sample(batch_size)  # type: ignore[union-attr]
            with torch.no_grad():
                ahead = self.q_net_target(sample.next_observations).amax(dim=1, keepdim=True)
            values = self.q_net(sample.observations)
            errors = values.gather(1, sample.actions.long()) - (sample.rewards + self.gamma * ahead)
            self.policy.optimizer.zero_grad()
            (_weights(values.detach().amax(dim=1, keepdim=True)) * errors.square()).mean().backward()
            self.policy.optimizer.step()


def _weights(values: torch.Tensor) -> torch.Tensor:
    """Less for states of outlying value, such as a restart just before a deadline, whose errors would swamp
    the others. A weight depends on the state alone, so it biases no value."""
    distance = (values - values.median()).abs()
    return (distance / (OUTLIER * distance.quantile(0.9) + 1e-9)).clamp(min=1) ** -2


class DqnLearner(NeuralLearner):
    _settings: Settings
    shaped_policy = MarginalValueQPolicy

    def _build(self, **common: Any) -> Any:
        settings = self._settings
        self._cleared = np.zeros(
            (max(settings.buffer_size // settings.copies, 1), len(self._sharing.users), settings.copies),
            np.int16,
        )
        return _BatchedDqn(
            **common,
            batch_size=settings.batch_size,
            buffer_size=settings.buffer_size,
            learning_starts=0,
            train_freq=settings.train_freq,
            target_update_interval=settings.target_update_slots * settings.copies,
            exploration_initial_eps=settings.exploration,
            exploration_final_eps=settings.exploration,
        )

    def _values(self, observations: torch.Tensor) -> torch.Tensor:
        return self.model.q_net(observations).amax(dim=1, keepdim=True)

    def _surplus(self) -> float:
        """Half the greedy policy's mean reward, as the TD errors show it. Exploring earns far less."""
        model = self.model
        sample = model.replay_buffer.sample(CENTRING_SAMPLES)
        taken = model.q_net(sample.observations).gather(1, sample.actions.long())
        return (
            float((sample.rewards + model.gamma * self._values(sample.next_observations) - taken).mean()) / 2
        )

    def _shift_rewards(self, credit: np.ndarray, centre: float) -> None:
        """The stored rewards move too."""
        super()._shift_rewards(credit, centre)
        replay, cleared = self.model.replay_buffer, self.env.cleared
        self._cleared[np.arange(replay.pos - len(cleared), replay.pos) % replay.buffer_size] = cleared
        replay.rewards += np.einsum("u,suc->sc", credit.astype(np.float32), self._cleared) - np.float32(
            centre
        )


def train(make_env: Any, steps: int, seed: int, settings: Settings | None = None) -> Learning:
    return in_rounds(DqnLearner, make_env, steps, seed, (settings or Settings()).within(steps))
