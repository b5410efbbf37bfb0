"""shared-ppo: PPO for a cell, with one small network that all users share (Deep Sets), in torch alone.

It sees the spaces, the observations, the rewards and the action masks, and is told only which parts of an
observation and which actions are each user's. The network reads each user alone. The mean of those features
is the context, and each user's logits come from its own features and that context.

A cell with several resource blocks takes one action for each. They are drawn from the same logits without
replacement: a user that has a block gets no other, and after action 0, silence, the other blocks are silent.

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
CLIP_RANGE = 0.2
MASKED_LOGIT = -1e9


class Settings(BaseModel):
    copies: int = Field(default=256, ge=2, le=65_536)  # environments stepped side by side
    n_steps: int = Field(default=16, ge=2, le=4_096)  # slots (time steps) of each in a rollout
    minibatches: int = Field(default=8, ge=1)  # in the one epoch over a rollout
    width: int = Field(default=32, ge=1, le=4_096)  # of the hidden layers
    learning_rate: float = Field(default=0.01, gt=0, le=1)  # decays linearly to 0
    ent_coef: float = Field(default=0.1, ge=0)  # the entropy bonus at first, times sqrt(blocks)
    ent_share: float = Field(default=0.8, gt=0, le=1)  # the share of the run in which it decays to 0
    gae_lambda: float = Field(default=0.0, ge=0, le=1)  # of the advantages: 0, since rewards are noisy
    critic_lambda: float = Field(default=0.7, ge=0, le=1)  # of the critic's TD(lambda) returns
    multiplier_step: float = Field(default=0.1, gt=0)  # of dual ascent, under a bound


class DeepSet(nn.Module):
    """From `[batch, user, input]` to `[batch, user, output]`. A learned embedding tells users apart."""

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
    """The actor and the critic. They read each user's observation and its logarithm, standardised."""

    columns: torch.Tensor
    places: torch.Tensor  # of actions 1, 2, … among the padded logits
    shift: torch.Tensor
    mean: torch.Tensor
    variance: torch.Tensor
    action_shape: tuple[int, ...] = ()  # (blocks,) if there are several

    def __init__(
        self, space: spaces.Box, columns: Sequence[range], actions: Sequence[range], width: int
    ) -> None:
        super().__init__()
        # Users may differ in size, so each is padded to the longest observation and the most actions.
        users, longest, self.rates = len(columns), max(map(len, columns)), max(map(len, actions))
        padded = [[*own, *[-1] * (longest - len(own))] for own in columns]
        places = [user * self.rates + k for user, own in enumerate(actions) for k in range(len(own))]
        shift = np.where(space.low > 0, 0, 1 - space.low)  # so that every entry has a logarithm
        self.batches = 0
        self.register_buffer("columns", torch.tensor(padded), persistent=False)
        self.register_buffer("places", torch.tensor(places), persistent=False)
        self.register_buffer("shift", torch.tensor(np.append(shift, 1)).float(), persistent=False)
        self.register_buffer("mean", torch.zeros(2 * longest))
        self.register_buffer("variance", torch.zeros(2 * longest))
        self.actor = DeepSet(users, 2 * longest, width, 1 + self.rates)
        self.critic = DeepSet(users, 2 * longest, width, 1)

    def with_logarithms(self, observations: np.ndarray) -> torch.Tensor:
        padded = nn.functional.pad(torch.tensor(observations, device=self.mean.device), (0, 1))
        return torch.cat([padded[:, self.columns], (padded + self.shift).log()[:, self.columns]], dim=2)

    def update_moments(self, observations: np.ndarray) -> None:
        """Welford's running mean and variance, over all users."""
        inputs = self.with_logarithms(observations).flatten(0, 1)
        self.batches += 1
        before = inputs - self.mean
        self.mean += before.mean(dim=0) / self.batches
        self.variance += ((before * (inputs - self.mean)).mean(dim=0) - self.variance) / self.batches

    def standardised(self, observations: np.ndarray) -> torch.Tensor:
        deviation = torch.where(self.variance > 0, self.variance.sqrt(), 1)
        return ((self.with_logarithms(observations) - self.mean) / deviation).clamp(-10, 10)

    def logits(self, inputs: torch.Tensor) -> torch.Tensor:
        """`[batch, action]`. That of silence is the mean of the users' first outputs."""
        outputs = self.actor(inputs)
        silence = outputs[..., 0].mean(dim=1, keepdim=True)
        return torch.cat([silence, outputs[..., 1:].flatten(1)[:, self.places]], dim=1)

    def values(self, inputs: torch.Tensor) -> torch.Tensor:
        return self.critic(inputs).sum(dim=(1, 2))

    def choose(self, logits: torch.Tensor, masks: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
        """Block after block, the allowed action with the largest logit.

        Returns the `[batch, block]` actions, and the `[batch, block, action]` mask of each choice.
        """
        scores, owners = logits.cpu().numpy(), np.append(-1, self.places.cpu() // self.rates)
        mask, actions, by_block = masks[:, : len(owners)] > 0, [], []
        for _ in range(math.prod(self.action_shape)):
            action = np.where(mask, scores, -np.inf).argmax(axis=1)
            actions.append(action)
            by_block.append(mask)
            mask = mask & (owners != owners[action, None]) & (action[:, None] > 0)
            mask[:, 0] = True
        return torch.tensor(np.stack(actions, axis=1)), torch.tensor(np.stack(by_block, axis=1))

    def sample(self, logits: torch.Tensor, masks: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
        """The Gumbel top-k trick: the largest of noisy logits are a sample without replacement."""
        return self.choose(logits - torch.empty_like(logits).exponential_().log(), masks)

    @torch.no_grad()
    def predict(
        self, observations: np.ndarray, action_masks: np.ndarray | None = None
    ) -> tuple[np.ndarray, None]:
        """The greedy actions for a batch. Scorers pass the masks to a `predict` that takes them."""
        logits = self.logits(self.standardised(observations))
        actions, _ = self.choose(logits, np.ones(logits.shape) if action_masks is None else action_masks)
        return actions.view(-1, *self.action_shape).numpy(), None


def log_prob_and_entropy(
    logits: torch.Tensor, actions: torch.Tensor, masks: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """The log-probability of all the blocks' actions together, and the blocks' mean entropy."""
    log_probs = torch.where(masks, logits[:, None], MASKED_LOGIT).log_softmax(dim=2)
    log_prob = log_probs.gather(2, actions[..., None]).sum(dim=(1, 2))
    probs = log_probs.clamp(min=-80).exp()  # exp is many times slower where it underflows
    return log_prob, -(probs * log_probs).sum(dim=2).mean(dim=1)


class Multipliers:
    """Dual ascent, with a Lagrange multiplier for each bound and user."""

    def __init__(self, max_delay: Any, max_loss: Any, step: float) -> None:
        self.max_delay, self.max_loss, self.step = max_delay, max_loss, step
        self.multipliers: np.ndarray | None = None

    def penalised(self, rewards: np.ndarray, infos: list[dict[str, np.ndarray]]) -> np.ndarray:
        """A rollout's rewards less multipliers times costs. Each multiplier then follows its violation."""
        queues, arrivals, losses, refusals = (
            np.array([info[key] for info in infos]) for key in ("queues", "arrivals", "losses", "refusals")
        )
        constraints = []  # each as (cost, limit), and kept if the mean cost is within the mean limit
        if self.max_delay is not None:  # Little's law: queue <= max_delay * (arrivals - refusals)
            constraints.append((queues + refusals * self.max_delay, arrivals * self.max_delay))
        if self.max_loss is not None:
            constraints.append((losses, arrivals * self.max_loss))
        costs, limits = (np.concatenate(each, axis=-1) for each in zip(*constraints, strict=True))
        cost, limit = costs.sum(axis=(0, 1)), np.maximum(limits.sum(axis=(0, 1)), 1)
        if self.multipliers is None:  # the first rollout gives their scale
            self.multipliers = 0.2 * max(-rewards.sum() / len(cost), 1e-9) / np.maximum(cost, limit)
        rewards = rewards - costs @ self.multipliers
        self.multipliers *= np.exp(self.step * np.clip(cost / limit - 1, -0.5, 0.5))
        return rewards


def gae(td_errors: np.ndarray, not_done: np.ndarray, gae_lambda: float) -> torch.Tensor:
    """Generalised advantage estimation with no discount, from `[slot, copy]` to one flat batch."""
    advantages = td_errors.copy()
    for slot in reversed(range(len(advantages) - 1)):
        advantages[slot] += gae_lambda * not_done[slot] * advantages[slot + 1]
    return torch.tensor(advantages.ravel(), dtype=torch.float32)


def train(make_env: Any, steps: int, seed: int, settings: Settings | None = None) -> Iterator[SharedNetwork]:
    """Yields the network as it learns, beginning with the untrained one."""
    settings = settings or Settings()
    torch.set_num_threads(1)  # the network is too small to gain from more
    torch.manual_seed(seed)
    copies = min(max(steps // (settings.n_steps * LEAST_ROLLOUTS), 2), settings.copies)
    rollouts = math.ceil(steps / (copies * settings.n_steps))
    checkpoints = set(np.geomspace(1, rollouts, CHECKPOINTS).round())

    envs = make_env(copies, autoreset_mode="SameStep")
    parts = (envs.get_attr(name)[0] for name in ("observation_parts", "action_parts"))
    network = SharedNetwork(envs.single_observation_space, next(parts), next(parts), settings.width)
    network.action_shape = envs.single_action_space.shape
    optimizer = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99), fused=True)
    observations, info = envs.reset()
    network.update_moments(observations)
    bounds = getattr(make_env, "max_delay", None), getattr(make_env, "max_loss", None)
    multipliers = None if bounds == (None, None) else Multipliers(*bounds, settings.multiplier_step)
    # With the mean entropy alone, several blocks stop exploring too soon.
    first_ent_coef, reward_scale = settings.ent_coef * math.sqrt(math.prod(network.action_shape)), 0.0
    yield network

    for update in range(rollouts):
        # Collect a rollout.
        slots, outcomes, infos = [], [], []
        with torch.no_grad():
            for _ in range(settings.n_steps):
                inputs, latest = network.standardised(observations), observations
                logits = network.logits(inputs)
                actions, masks = network.sample(logits, info["action_mask"])
                played = actions.view(envs.action_space.shape).numpy()
                observations, rewards, terminated, truncated, info = envs.step(played)
                log_prob, _ = log_prob_and_entropy(logits, actions, masks)
                slots.append((inputs, masks, actions, log_prob, network.values(inputs)))
                outcomes.append((rewards, ~(terminated | truncated)))
                infos.append(info.get("final_info", info))
            last_values = network.values(network.standardised(observations))
        inputs, masks, actions, old_log_prob, values = (torch.cat(each) for each in zip(*slots, strict=True))
        rewards, not_done = map(np.array, zip(*outcomes, strict=True))
        rewards = rewards if multipliers is None else multipliers.penalised(rewards, infos)

        # Differential TD errors: no discount, and their mean taken out. An episode's last slot is left out.
        spread = np.abs(rewards - rewards.mean()).mean() or 1.0
        reward_scale += (spread - reward_scale) * (0.05 if reward_scale else 1)
        td_errors = rewards / reward_scale + np.diff(
            torch.cat([values, last_values]).view(-1, copies), axis=0
        )
        td_errors = np.where(not_done, td_errors - td_errors[not_done].mean(), 0)
        advantages = gae(td_errors, not_done, settings.gae_lambda)
        advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        returns = values + gae(td_errors, not_done, settings.critic_lambda)

        # One epoch of PPO's clipped surrogate objective.
        progress = update / rollouts
        optimizer.param_groups[0]["lr"] = settings.learning_rate * (1 - progress)
        ent_coef = first_ent_coef * max(1 - progress / settings.ent_share, 0) ** 2
        for rows in torch.randperm(len(inputs)).chunk(settings.minibatches):
            log_prob, entropy = log_prob_and_entropy(network.logits(inputs[rows]), actions[rows], masks[rows])
            ratio = (log_prob - old_log_prob[rows]).exp()
            clipped = ratio.clamp(1 - CLIP_RANGE, 1 + CLIP_RANGE)
            surrogate = torch.min(ratio * advantages[rows], clipped * advantages[rows])
            value_errors = network.values(inputs[rows]) - returns[rows]
            value_loss = (value_errors - value_errors.mean()).square() / 2  # the values' level is free
            optimizer.zero_grad()
            (value_loss - surrogate - ent_coef * entropy).mean().backward()
            optimizer.step()
        network.update_moments(latest)
        if update + 1 in checkpoints:
            yield network


if __name__ == "__main__":
    import delaypower as dp

    link = sys.argv[1] if len(sys.argv) > 1 else "cell-4"
    run = dp.learn(agent=train, link=link, steps=STEPS, progress=True)
    dp.plot(run).savefig("shared_ppo.png")
    print(run, "is drawn in shared_ppo.png")
