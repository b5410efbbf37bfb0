"""plain-dqn: a duelling deep Q-network, in torch alone.

It sees the spaces, the observations, the rewards and the action masks, and nothing else. The network
takes an observation and gives one value for each action, so any threshold that it ends with was learned.

Copy this file anywhere and change it. Either command trains it, scores it exactly and draws it:

    python plain_dqn.py rayleigh
    delaypower train --agent plain_dqn.py:train --link rayleigh --steps 4000000
"""

import copy
import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from pydantic import BaseModel, Field
from torch import nn

from delaypower.wrappers import Frames

STEPS = 4_000_000
LEAST_UPDATES, LEAST_COPIES = 3_000, 16  # a small budget gets fewer copies, not fewer updates
CHECKPOINTS = 14
VALUE_RANGE = 5.0  # a state's value adds up many rewards, while an action's advantage is like one


class Settings(BaseModel):
    copies: int = Field(default=512, ge=1, le=65_536)  # environments stepped side by side
    batch_size: int = Field(default=1_024, ge=2, le=1 << 20)  # one batch after each of their steps
    buffer_size: int = Field(default=1 << 19, ge=1, le=20_000_000)
    width: int = Field(default=64, ge=1, le=4_096)  # of the two hidden layers
    frames: int = Field(default=1, ge=1, le=64)  # observations that the network sees, the newest included
    learning_rate: float = Field(default=5e-3, gt=0, le=1)  # decays linearly to 0
    gamma: float = Field(default=0.999, gt=0, le=1)
    exploration: float = Field(default=0.3, ge=0, le=1)  # the epsilon of epsilon-greedy
    target_update_slots: int = Field(default=8, ge=1)  # steps between updates of the target network


class QNetwork(nn.Module):
    """It reads the observation and its logarithm, both standardised."""

    shift: torch.Tensor
    mean: torch.Tensor
    variance: torch.Tensor

    def __init__(self, envs: Any, width: int) -> None:
        super().__init__()
        space, self.actions = envs.single_observation_space, int(envs.single_action_space.n)
        self.observation_space, self.action_space = space, envs.single_action_space
        inputs, self.width, self.batches = 2 * space.shape[0], width, 0
        shift = np.where(space.low > 0, 0, 1 - space.low)  # for the logarithm
        self.register_buffer("shift", torch.tensor(shift), persistent=False)
        self.register_buffer("mean", torch.zeros(inputs))
        self.register_buffer("variance", torch.zeros(inputs))
        self.layers = nn.Sequential(
            nn.Linear(inputs, width),
            nn.SiLU(),
            nn.Linear(width, width),
            nn.SiLU(),
            nn.Linear(width, 1 + self.actions),
        )

    def with_logarithms(self, observations: np.ndarray) -> torch.Tensor:
        raw = torch.tensor(observations, device=self.mean.device)
        return torch.cat([raw, (raw + self.shift).log()], dim=1)

    def update_moments(self, inputs: torch.Tensor) -> None:
        """Welford's running mean and variance."""
        self.batches += 1
        before = inputs - self.mean
        self.mean += before.mean(dim=0) / self.batches
        self.variance += ((before * (inputs - self.mean)).mean(dim=0) - self.variance) / self.batches

    def forward(self, inputs: torch.Tensor, masks: torch.Tensor) -> torch.Tensor:
        deviation = torch.where(self.variance > 0, self.variance.sqrt(), 1)
        outputs = self.layers(((inputs - self.mean) / deviation).clamp(-10, 10))
        value, advantages = outputs[:, :1], outputs[:, 1:]
        mean_advantage = (advantages * masks).sum(dim=1, keepdim=True) / masks.sum(dim=1, keepdim=True)
        return (VALUE_RANGE * value + advantages - mean_advantage).masked_fill(~masks, -math.inf)

    @torch.no_grad()
    def predict(
        self, observations: np.ndarray, action_masks: np.ndarray | None = None
    ) -> tuple[np.ndarray, None]:
        """The greedy actions for a batch. Scorers pass the masks to a `predict` that takes them."""
        masks = np.ones((1, self.actions)) if action_masks is None else action_masks
        values = self(self.with_logarithms(observations), torch.tensor(masks > 0, device=self.mean.device))
        return values.argmax(dim=1).cpu().numpy(), None


def train(make_env: Any, steps: int, seed: int, settings: Settings | None = None) -> Iterator[Any]:
    """Yields the policy as it learns, beginning with the untrained one."""
    settings = settings or Settings()
    torch.set_num_threads(1)  # the network is too small to gain from more
    torch.manual_seed(seed)
    copies = min(max(steps // LEAST_UPDATES, LEAST_COPIES), settings.copies)
    updates = math.ceil(steps / copies)
    checkpoints = set(np.geomspace(max(updates // 300, 1), updates, CHECKPOINTS).round())

    envs = make_env(copies, autoreset_mode="SameStep")
    envs = Frames(envs, settings.frames) if settings.frames > 1 else envs
    network = QNetwork(envs, settings.width)
    policy = envs.with_memory(network) if settings.frames > 1 else network
    optimizer = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99), fused=True)
    observations, info = envs.reset()
    inputs, masks = network.with_logarithms(observations), torch.tensor(info["action_mask"] > 0)
    network.update_moments(inputs)
    target, reward_scale = copy.deepcopy(network), 0.0
    replay: list[torch.Tensor] = []
    stored = 0
    yield policy

    for update in range(updates):
        # Play a slot (a time step) in every copy.
        with torch.no_grad():
            greedy = network(inputs, masks).argmax(dim=1)
        random_actions = torch.rand(masks.shape).masked_fill(~masks, -1).argmax(dim=1)
        actions = torch.where(torch.rand(copies) < settings.exploration, random_actions, greedy)
        observations, rewards, terminated, truncated, info = envs.step(actions.numpy())
        transitions = [inputs, masks, actions, torch.tensor(rewards, dtype=torch.float32)]
        inputs, masks = network.with_logarithms(observations), torch.tensor(info["action_mask"] > 0)
        network.update_moments(inputs)
        spread = np.abs(rewards - rewards.mean() * (copies > 1)).mean()
        reward_scale += (spread - reward_scale) * max(1 / (update + 1), 0.01)

        # Store it, unless it ended an episode: the next observation then belongs to another.
        transitions += [inputs, masks]
        replay = replay or [each.new_empty((settings.buffer_size, *each.shape[1:])) for each in transitions]
        kept = torch.tensor(np.flatnonzero(~(terminated | truncated)))
        places = (stored + torch.arange(len(kept))) % settings.buffer_size
        for column, values in zip(replay, transitions, strict=True):
            column.index_copy_(0, places, values.index_select(0, kept))
        stored += len(kept)

        # Learn from a batch. The TD errors are centred, since no choice depends on the values' level.
        rows = torch.randint(min(stored, settings.buffer_size), (settings.batch_size,))
        obs, mask, action, reward, next_obs, next_mask = (each.index_select(0, rows) for each in replay)
        reward = reward / (reward_scale or 1.0)
        with torch.no_grad():
            td_targets = reward + settings.gamma * target(next_obs, next_mask).amax(dim=1)
        q_values = network(obs, mask)
        q_taken = q_values.gather(1, action[:, None])[:, 0]
        td_errors = q_taken - td_targets
        # An action far worse than the best has large errors and needs no exact value, so it counts for less.
        weights = (1 + q_values.amax(dim=1) - q_taken).detach() ** -2
        td_errors = td_errors - (weights * td_errors).sum() / weights.sum()
        optimizer.param_groups[0]["lr"] = settings.learning_rate * (1 - update / updates)
        optimizer.zero_grad()
        (weights * td_errors.square()).mean().backward()
        optimizer.step()

        if update % settings.target_update_slots == 0:
            target.load_state_dict(network.state_dict())
        if update + 1 in checkpoints:
            yield policy


if __name__ == "__main__":
    import delaypower as dp

    link = sys.argv[1] if len(sys.argv) > 1 else "paper"
    run = dp.learn(agent=train, link=link, steps=STEPS, progress=True)
    dp.plot(run).savefig("plain_dqn.png")
    print(run, "is drawn in plain_dqn.png")
