"""plain-ppo: Stable-Baselines3's PPO with a plain network, for the long-run average reward.

It sees the spaces, the observations, the rewards and the action masks, and nothing else. The network
takes an observation and gives one logit for each action, so any threshold that it ends with was learned.
On a cell with several resource blocks, it has one independent head of logits for each block.

Copy this file anywhere and change it. Either command trains it, scores it exactly and draws it:

    python plain_ppo.py rayleigh
    delaypower train --agent plain_ppo.py:train --link rayleigh --steps 4500000
"""

import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from pydantic import BaseModel, Field
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.buffers import MaskableRolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.utils import ConstantSchedule

STEPS = 4_500_000
LEAST_ROLLOUTS = 200  # a small budget gets fewer copies, not fewer updates
CHECKPOINTS = 14


class Settings(BaseModel):
    copies: int = Field(default=512, ge=2, le=65_536)  # environments stepped side by side
    n_steps: int = Field(default=16, ge=2, le=4_096)  # slots (time steps) of each in a rollout
    minibatches: int = Field(default=8, ge=1)  # in the one epoch over a rollout
    width: int = Field(default=64, ge=1, le=4_096)  # of the three hidden layers
    learning_rate: float = Field(default=0.012, gt=0, le=1)  # decays linearly to 0
    ent_coef: float | None = Field(default=None, ge=0)  # the entropy bonus at first: 0.2 ln(actions) if None
    ent_share: float = Field(default=0.8, gt=0, le=1)  # the share of the run in which it decays to 0
    gae_lambda: float = Field(default=0.0, ge=0, le=1)  # of the advantages: 0, since rewards are noisy
    critic_lambda: float = Field(default=0.7, ge=0, le=1)  # of the critic's TD(lambda) returns
    multiplier_step: float = Field(default=0.15, gt=0)  # of dual ascent, under a bound


class Standardised(BaseFeaturesExtractor):
    """The observation and its logarithm, each less its mean and over its standard deviation."""

    shift: torch.Tensor
    mean: torch.Tensor
    deviation: torch.Tensor

    def __init__(self, space: spaces.Box) -> None:
        super().__init__(space, features_dim=2 * space.shape[0])
        shift = np.where(space.low > 0, 0, 1 - space.low)  # for the logarithm
        self.register_buffer("shift", torch.tensor(shift), persistent=False)
        self.register_buffer("mean", torch.zeros(self.features_dim))
        self.register_buffer("deviation", torch.ones(self.features_dim))

    def with_logarithms(self, observations: torch.Tensor) -> torch.Tensor:
        return torch.cat([observations, (observations + self.shift).log()], dim=-1)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return ((self.with_logarithms(observations) - self.mean) / self.deviation).clamp(-10, 10)

    def update_moments(self, moments: RunningMeanStd, observations: np.ndarray) -> None:
        moments.update(self.with_logarithms(torch.tensor(observations)).double().numpy())
        self.mean[:] = torch.tensor(moments.mean)
        self.deviation[:] = torch.tensor(np.where(moments.var > 0, np.sqrt(moments.var), 1))


class AverageRewardBuffer(MaskableRolloutBuffer):
    """Generalised advantage estimation (GAE) on differential TD errors: undiscounted, less their mean."""

    def __init__(self, *arguments: Any, critic_lambda: float, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.critic_lambda, self.reward_scale = critic_lambda, 0.0

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: np.ndarray) -> None:
        # The last slot of an episode is left out, since the next value belongs to another episode.
        not_done = np.vstack([self.episode_starts[1:], dones]) == 0
        rewards = self.rewards[not_done].astype(float)
        spread = np.abs(rewards - rewards.mean()).mean() or 1.0
        self.reward_scale += (spread - self.reward_scale) * (0.05 if self.reward_scale else 1)

        next_values = np.vstack([self.values[1:], last_values.numpy().T])
        td_errors = self.rewards / self.reward_scale + next_values - self.values
        td_errors = np.where(not_done, td_errors - td_errors[not_done].mean(), 0).astype(np.float32)

        def gae(gae_lambda: float) -> np.ndarray:
            sums = td_errors.copy()
            for slot in reversed(range(len(sums) - 1)):
                sums[slot] += gae_lambda * not_done[slot] * sums[slot + 1]
            return sums

        advantages = gae(self.gae_lambda)
        self.advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        self.returns = self.values + gae(self.critic_lambda)


class Multipliers(BaseCallback):
    """Dual ascent: a Lagrange multiplier for each bound and user, which penalises that cost in the reward."""

    def __init__(self, max_delay: Any, max_loss: Any, step: float) -> None:
        super().__init__()
        self.max_delay, self.max_loss, self.step = max_delay, max_loss, step
        self.multipliers: np.ndarray | None = None
        self.sums: list[Any] = [0.0] * 3

    def _on_step(self) -> bool:
        queues, arrivals, losses, refusals = (
            np.array([info[key] for info in self.locals["infos"]])
            for key in ("queues", "arrivals", "losses", "refusals")
        )
        constraints = []  # each as (cost, limit), and kept if the mean cost is within the mean limit
        if self.max_delay is not None:  # Little's law: queue <= max_delay * (arrivals - refusals)
            constraints.append((queues + refusals * self.max_delay, arrivals * self.max_delay))
        if self.max_loss is not None:
            constraints.append((losses, arrivals * self.max_loss))
        costs, limits = (np.concatenate(each, axis=-1) for each in zip(*constraints, strict=True))
        power = -self.locals["rewards"][:, None] / costs.shape[1]  # shared out among the constraints
        self.sums = [
            total + each.sum(axis=0) for total, each in zip(self.sums, (costs, limits, power), strict=True)
        ]
        if self.multipliers is not None:
            self.locals["rewards"] -= costs @ self.multipliers
        return True

    def _on_rollout_end(self) -> None:
        (cost, limit, power), self.sums = self.sums, [0.0] * 3
        limit = np.maximum(limit, 1)
        if self.multipliers is None:  # the first rollout gives their scale
            self.multipliers = 0.2 * np.maximum(power, 1e-9) / np.maximum(cost, limit)
        self.multipliers *= np.exp(self.step * np.clip(cost / limit - 1, -0.5, 0.5))


def train(make_env: Any, steps: int, seed: int, settings: Settings | None = None) -> Iterator[MaskablePPO]:
    """Yields the model as it learns, beginning with the untrained one."""
    settings = settings or Settings()
    torch.set_num_threads(1)  # the network is too small to gain from more
    copies = min(max(steps // (settings.n_steps * LEAST_ROLLOUTS), 2), settings.copies)
    rollout = copies * settings.n_steps
    rollouts = math.ceil(steps / rollout)
    checkpoints = set(np.geomspace(1, rollouts, CHECKPOINTS).round())

    envs = make_env(copies, api="sb3")
    model = MaskablePPO(
        "MlpPolicy",
        envs,
        n_steps=settings.n_steps,
        batch_size=max(rollout // settings.minibatches, 2),
        n_epochs=1,
        gamma=1.0,
        gae_lambda=settings.gae_lambda,
        normalize_advantage=False,  # the buffer does it, over the whole rollout
        max_grad_norm=math.inf,  # clipping would play down the rare slots that cost the most
        rollout_buffer_class=AverageRewardBuffer,
        rollout_buffer_kwargs={"critic_lambda": settings.critic_lambda},
        policy_kwargs={
            "features_extractor_class": Standardised,
            "net_arch": [settings.width] * 3,
            "activation_fn": torch.nn.SiLU,
            "optimizer_kwargs": {"betas": (0.9, 0.99), "eps": 1e-8, "fused": True},
        },
        seed=seed % 2**32,
        device="cpu",
    )
    model.set_logger(Logger(None, []))
    features: Any = model.policy.features_extractor
    moments = RunningMeanStd(epsilon=0, shape=(features.features_dim,))
    features.update_moments(moments, envs.reset())
    bounds = getattr(make_env, "max_delay", None), getattr(make_env, "max_loss", None)
    multipliers = None if bounds == (None, None) else Multipliers(*bounds, settings.multiplier_step)
    # The more actions there are, the sooner one of them dies out untried.
    space = envs.action_space
    heads = space.nvec if isinstance(space, spaces.MultiDiscrete) else [space.n]
    ent_coef = 0.2 * math.log(heads[0]) if settings.ent_coef is None else settings.ent_coef
    ent_coef /= len(heads)  # Stable-Baselines3 adds up the heads' entropies
    yield model

    for update in range(rollouts):
        progress = update / rollouts
        model.lr_schedule = ConstantSchedule(settings.learning_rate * (1 - progress))
        # Large at first, or an action that is mostly bad would die out before it is tried where it is good.
        model.ent_coef = ent_coef * max(1 - progress / settings.ent_share, 0) ** 2
        model.learn(rollout, multipliers, reset_num_timesteps=False, log_interval=None)  # type: ignore[arg-type]
        features.update_moments(moments, model.rollout_buffer.observations)
        if update + 1 in checkpoints:
            yield model


if __name__ == "__main__":
    import delaypower as dp

    link = sys.argv[1] if len(sys.argv) > 1 else "paper"
    run = dp.learn(agent=train, link=link, steps=STEPS, progress=True)
    dp.plot(run).savefig("plain_ppo.png")
    print(run, "is drawn in plain_ppo.png")
