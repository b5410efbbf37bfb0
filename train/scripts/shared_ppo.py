"""shared-ppo: PPO for a cell, with one small network that all users share (Deep Sets), in torch alone.

It sees the spaces, the observations, the rewards and the action masks, and is told only which parts of an
observation and which actions are each user's. The network reads each user alone. The mean of what it finds is
the context, and each user's logits come from its own features and that context.

Copy this file anywhere and change it. Either command trains it, scores it and draws it:

    python shared_ppo.py crowd-16
    delaypower train --agent shared_ppo.py:train --link crowd-16 --steps 2000000
"""

import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from pydantic import BaseModel, Field
from torch import nn
from torch.nn.functional import silu

STEPS = 2_000_000
LEAST_ROLLOUTS = 100  # a small budget gets fewer copies, not fewer updates
CHECKPOINTS = 10
CLIP = 0.2
MASKED = -1e9


class Settings(BaseModel):
    copies: int = Field(default=256, ge=2, le=65_536)  # environments stepped side by side
    n_steps: int = Field(default=16, ge=2, le=4_096)  # slots of each in a rollout
    minibatches: int = Field(default=8, ge=1)  # in the one pass over a rollout
    width: int = Field(default=32, ge=1, le=4_096)  # of the hidden layers
    learning_rate: float = Field(default=0.01, gt=0, le=1)  # falls in a line to 0
    ent_coef: float = Field(default=0.1, ge=0)  # the entropy bonus at first
    ent_share: float = Field(default=0.8, gt=0, le=1)  # the share of the run in which it falls to 0
    gae_lambda: float = Field(default=0.0, ge=0, le=1)  # the actor's trace: none, since rewards are noisy
    critic_lambda: float = Field(default=0.7, ge=0, le=1)  # the critic's: longer ones add noise
    multiplier_step: float = Field(default=0.1, gt=0)  # of its logarithm, under a bound


class DeepSet(nn.Module):
    """From `[row, user, input]` to `[row, user, output]`. A learned vector tells unlike users apart."""

    def __init__(self, users: int, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.identity = nn.Parameter(torch.zeros(users, width))
        self.first, self.second = nn.Linear(inputs, width), nn.Linear(width, width)
        self.own, self.context = nn.Linear(width, width), nn.Linear(width, width, bias=False)
        self.last = nn.Linear(width, outputs)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        features = silu(self.second(silu(self.first(inputs) + self.identity)))
        return self.last(silu(self.own(features) + self.context(features.mean(dim=1, keepdim=True))))


class SharedNetwork(nn.Module):
    """It reads each user's observation and its logarithm, standardised. Shorter ones are padded."""

    mean: torch.Tensor
    variance: torch.Tensor

    def __init__(
        self, space: spaces.Box, columns: Sequence[range], actions: Sequence[range], width: int
    ) -> None:
        super().__init__()
        users, longest, self.rates = len(columns), max(map(len, columns)), max(map(len, actions))
        self.columns = torch.tensor([[*own, *[-1] * (longest - len(own))] for own in columns])
        self.places = torch.tensor(
            [user * self.rates + k for user, own in enumerate(actions) for k in range(len(own))]
        )
        self.shift, self.batches = (
            torch.tensor(np.append(np.where(space.low > 0, 0, 1 - space.low), 1), dtype=torch.float32),
            0,
        )
        self.register_buffer("mean", torch.zeros(2 * longest))
        self.register_buffer("variance", torch.zeros(2 * longest))
        self.actor = DeepSet(users, 2 * longest, width, 1 + self.rates)
        self.critic = DeepSet(users, 2 * longest, width, 1)

    def expand(self, observations: np.ndarray) -> torch.Tensor:
        seen = nn.functional.pad(torch.tensor(observations), (0, 1))
        return torch.cat([seen[:, self.columns], (seen + self.shift).log()[:, self.columns]], dim=2)

    def follow(self, inputs: torch.Tensor) -> None:
        """Welford's running mean and variance, over all users."""
        self.batches += 1
        before = inputs.flatten(0, 1) - self.mean
        self.mean += before.mean(dim=0) / self.batches
        self.variance += (
            (before * (inputs.flatten(0, 1) - self.mean)).mean(dim=0) - self.variance
        ) / self.batches

    def standardised(self, inputs: torch.Tensor) -> torch.Tensor:
        return ((inputs - self.mean) / torch.where(self.variance > 0, self.variance.sqrt(), 1)).clamp(-10, 10)

    def log_chances(self, inputs: torch.Tensor, allowed: torch.Tensor) -> torch.Tensor:
        """Silence has the mean of the users' first outputs."""
        outputs = self.actor(inputs)
        logits = torch.cat(
            [outputs[..., 0].mean(dim=1, keepdim=True), outputs[..., 1:].flatten(1)[:, self.places]], dim=1
        )
        return logits.masked_fill(~allowed, MASKED).log_softmax(dim=1)

    def values(self, inputs: torch.Tensor) -> torch.Tensor:
        return self.critic(inputs).sum(dim=(1, 2))

    @torch.no_grad()
    def predict(
        self, observations: np.ndarray, action_masks: np.ndarray | None = None
    ) -> tuple[np.ndarray, None]:
        """The likeliest actions for a batch. Scorers pass the masks to a `predict` that takes them."""
        allowed = torch.tensor(True if action_masks is None else action_masks > 0)
        return self.log_chances(self.standardised(self.expand(observations)), allowed).argmax(
            dim=1
        ).numpy(), None


class Multipliers:
    """A Lagrange multiplier for each bound and user. It is charged in the reward, and follows its excess."""

    def __init__(self, max_delay: Any, max_loss: Any, step: float) -> None:
        self.max_delay, self.max_loss, self.step = max_delay, max_loss, step
        self.prices: np.ndarray | None = None

    def charged(self, rewards: np.ndarray, infos: list[dict[str, np.ndarray]]) -> np.ndarray:
        """A rollout's rewards less its charges. The prices then move."""
        queues, arrivals, losses, refusals = (
            np.array([info[key] for info in infos]) for key in ("queues", "arrivals", "losses", "refusals")
        )
        sides = []  # of each bound, as used <= allowed
        if self.max_delay is not None:  # queue <= max_delay * (arrivals - refusals)
            sides.append((queues + refusals * self.max_delay, arrivals * self.max_delay))
        if self.max_loss is not None:
            sides.append((losses, arrivals * self.max_loss))
        used, allowed = (np.concatenate(each, axis=-1) for each in zip(*sides, strict=True))
        total, allowed = used.sum(axis=(0, 1)), np.maximum(allowed.sum(axis=(0, 1)), 1)
        if self.prices is None:  # the first rollout gives their scale
            self.prices = 0.2 * max(-rewards.sum() / len(total), 1e-9) / np.maximum(total, allowed)
        rewards = rewards - used @ self.prices
        self.prices *= np.exp(self.step * np.clip(total / allowed - 1, -0.5, 0.5))
        return rewards


def traced(errors: np.ndarray, goes_on: np.ndarray, decay: float) -> torch.Tensor:
    sums = errors.copy()
    for slot in reversed(range(len(sums) - 1)):
        sums[slot] += decay * goes_on[slot] * sums[slot + 1]
    return torch.tensor(sums.ravel(), dtype=torch.float32)


def train(make_env: Any, steps: int, seed: int, settings: Settings | None = None) -> Iterator[SharedNetwork]:
    """Yields the network as it learns, beginning with the untrained one."""
    settings = settings or Settings()
    torch.set_num_threads(1)  # the network is too small to share out
    torch.manual_seed(seed)
    copies = min(max(steps // (settings.n_steps * LEAST_ROLLOUTS), 2), settings.copies)
    rollouts = math.ceil(steps / (copies * settings.n_steps))
    checkpoints = set(np.geomspace(1, rollouts, CHECKPOINTS).round())

    envs = make_env(copies, autoreset_mode="SameStep")
    parts = (envs.get_attr(name)[0] for name in ("observation_parts", "action_parts"))
    network = SharedNetwork(envs.single_observation_space, next(parts), next(parts), settings.width)
    optimizer = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99), fused=True)
    observations, info = envs.reset()
    network.follow(network.expand(observations))
    bounds = getattr(make_env, "max_delay", None), getattr(make_env, "max_loss", None)
    multipliers = None if bounds == (None, None) else Multipliers(*bounds, settings.multiplier_step)
    reward_scale = 0.0
    yield network

    for done in range(rollouts):
        # Play a rollout.
        slots, outcomes, infos = [], [], []
        with torch.no_grad():
            for _ in range(settings.n_steps):
                raw, allowed = network.expand(observations), torch.tensor(info["action_mask"] > 0)
                inputs = network.standardised(raw)
                log_chances = network.log_chances(inputs, allowed)
                actions = torch.multinomial(log_chances.exp(), 1)
                observations, rewards, terminated, truncated, info = envs.step(actions[:, 0].numpy())
                slots.append(
                    (inputs, allowed, actions, log_chances.gather(1, actions)[:, 0], network.values(inputs))
                )
                outcomes.append((rewards, ~(terminated | truncated)))
                infos.append(info.get("final_info", info))
            last_values = network.values(network.standardised(network.expand(observations)))
        inputs, allowed, actions, old_chances, values = (torch.cat(each) for each in zip(*slots, strict=True))
        rewards, goes_on = map(np.array, zip(*outcomes, strict=True))
        rewards = rewards if multipliers is None else multipliers.charged(rewards, infos)

        # Differential TD errors: no discount, and their mean taken out. An episode's last slot is left out.
        spread = np.abs(rewards - rewards.mean()).mean() or 1.0
        reward_scale += (spread - reward_scale) * (0.05 if reward_scale else 1)
        errors = rewards / reward_scale + np.diff(torch.cat([values, last_values]).view(-1, copies), axis=0)
        errors = np.where(goes_on, errors - errors[goes_on].mean(), 0)
        advantages = traced(errors, goes_on, settings.gae_lambda)
        advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        returns = values + traced(errors, goes_on, settings.critic_lambda)

        # One pass of PPO's clipped objective.
        progress = done / rollouts
        optimizer.param_groups[0]["lr"] = settings.learning_rate * (1 - progress)
        bonus = settings.ent_coef * max(1 - progress / settings.ent_share, 0) ** 2
        for rows in torch.randperm(len(inputs)).chunk(settings.minibatches):
            log_chances = network.log_chances(inputs[rows], allowed[rows])
            ratios = (log_chances.gather(1, actions[rows])[:, 0] - old_chances[rows]).exp()
            gains = torch.min(ratios * advantages[rows], ratios.clamp(1 - CLIP, 1 + CLIP) * advantages[rows])
            entropy = -(log_chances.exp() * log_chances).sum(dim=1)
            misses = network.values(inputs[rows]) - returns[rows]
            optimizer.zero_grad()
            ((misses - misses.mean()).square() / 2 - gains - bonus * entropy).mean().backward()
            optimizer.step()
        network.follow(raw)
        if done + 1 in checkpoints:
            yield network


if __name__ == "__main__":
    import delaypower as dp

    link = sys.argv[1] if len(sys.argv) > 1 else "cell-4"
    run = dp.learn(agent=train, link=link, steps=STEPS, progress=True)
    dp.plot(run).savefig("shared_ppo.png")
    print(run, "is drawn in shared_ppo.png")
