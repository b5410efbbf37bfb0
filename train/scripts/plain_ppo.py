"""plain-ppo and shared-ppo: proximal policy optimisation (PPO) for the long-run average reward, in torch.

It sees the spaces, the observations, the rewards and the action masks. Its networks give one logit for each
action, so any threshold that they end with was learned. The two algorithms differ in their network alone:
`PlainNetwork` reads the whole observation, and `SharedNetwork` reads each user with the same layers. Under a
bound, the wrapper `Lagrangian` prices the costs, and its safety test ends the run.

Copy this file anywhere and change it. Each command trains it, scores it and draws it:

    python plain_ppo.py rayleigh
    delaypower train --agent plain_ppo.py:train --link rayleigh --steps 4000000
    delaypower train --agent plain_ppo.py:train_shared --link crowd-16 --steps 2000000
"""

import math
import sys
from collections.abc import Generator
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import torch
from pydantic import BaseModel, Field
from torch import nn
from torch.nn.functional import silu
from torch.optim.adam import adam

from delaypower.wrappers import Frames, Lagrangian

STEPS, SHARED_STEPS, BOUNDED_STEPS = 4_000_000, 2_000_000, 4_000_000
CHECKPOINTS = 12
LEAST_TEST_COPIES = 8  # the safety test tells its noise from their differences
CLIP_RANGE = 0.2
MASKED_LOGIT = -1e9
EXOGENOUS_DISCOUNT = 0.85  # at 0.5, the critic diverged on periodic traffic


class Settings(BaseModel):
    least_rollouts: ClassVar[int] = 200  # a small budget gets fewer copies, not fewer updates

    copies: int = Field(default=512, ge=2, le=65_536)  # environments stepped side by side
    n_steps: int = Field(default=16, ge=2, le=4_096)  # slots (time steps) of each in a rollout
    minibatches: int = Field(default=8, ge=1)  # in the one epoch over a rollout
    width: int = Field(default=32, ge=1, le=4_096)  # of the hidden layers
    frames: int = Field(default=1, ge=1, le=64)  # observations that the network sees, the newest included
    learning_rate: float = Field(default=0.012, gt=0, le=1)  # decays linearly to 0
    ent_coef: float | None = Field(default=None, ge=0)  # the entropy bonus at first: 0.2 ln(actions) if None
    ent_share: float = Field(default=0.8, gt=0, le=1)  # the share of the run in which it decays to 0
    gae_lambda: float = Field(default=0.0, ge=0, le=1)  # of the advantages: 0, since rewards are noisy
    critic_lambda: float = Field(default=0.7, ge=0, le=1)  # of the critic's TD(lambda) returns
    multiplier_step: float = Field(default=0.15, gt=0)  # of dual ascent, under a bound


class SharedSettings(Settings):
    least_rollouts: ClassVar[int] = 100

    copies: int = Field(default=256, ge=2, le=65_536)
    learning_rate: float = Field(default=0.01, gt=0, le=1)
    ent_coef: float | None = Field(default=0.1, ge=0)  # times sqrt(blocks)


class Network(nn.Module):
    """An actor and a critic, which read an observation and its logarithm, both standardised."""

    shift: torch.Tensor
    mean: torch.Tensor
    variance: torch.Tensor

    def __init__(self, envs: Any, width: int, inputs: int) -> None:
        super().__init__()
        self.observation_space, self.action_space = envs.single_observation_space, envs.single_action_space
        self.blocks, self.width, self.batches = self.action_space.shape, width, 0
        self.actions = int(self.action_space.nvec[0] if self.blocks else self.action_space.n)
        low = self.observation_space.low
        shift = np.where(low > 0, 0, 1 - low)  # for the logarithm
        self.register_buffer("shift", torch.tensor(shift), persistent=False)
        self.register_buffer("mean", torch.zeros(inputs))
        self.register_buffer("variance", torch.zeros(inputs))

    def with_logarithms(self, observations: np.ndarray) -> torch.Tensor:
        raw = torch.tensor(observations, dtype=torch.float32, device=self.mean.device)
        return torch.cat([raw, (raw + self.shift).log()], dim=1)

    def update_moments(self, observations: np.ndarray) -> None:
        """Welford's running mean and variance."""
        inputs = self.with_logarithms(observations).flatten(0, -2)
        self.batches += 1
        before = inputs - self.mean
        self.mean += before.mean(dim=0) / self.batches
        self.variance += ((before * (inputs - self.mean)).mean(dim=0) - self.variance) / self.batches

    def standardised(self, observations: np.ndarray) -> torch.Tensor:
        scale = torch.where(self.variance > 0, self.variance, 1).rsqrt()
        return self.with_logarithms(observations).sub_(self.mean).mul_(scale).clamp_(-10, 10)

    def logits(self, inputs: torch.Tensor) -> torch.Tensor:
        """`[batch, block, action]`, or `[batch, 1, action]` if the blocks share them."""
        raise NotImplementedError

    def values(self, inputs: torch.Tensor) -> torch.Tensor:
        raise NotImplementedError

    def choose(self, logits: np.ndarray, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each block's allowed action of the largest logit, and the masks that each was chosen under."""
        return np.where(masks, logits, -np.inf).argmax(axis=2), masks

    def masks(self, action_masks: np.ndarray | None, count: int) -> np.ndarray:
        shape = count, math.prod(self.blocks), self.actions
        return np.ones(shape, bool) if action_masks is None else np.reshape(action_masks, shape) > 0

    @torch.no_grad()
    def predict(
        self, observations: np.ndarray, action_masks: np.ndarray | None = None, **_: Any
    ) -> tuple[np.ndarray, None]:
        """The likeliest actions. Scorers pass the masks to a `predict` that takes them."""
        batch = np.atleast_2d(observations)
        logits = self.logits(self.standardised(batch)).cpu().numpy()
        actions, _masks = self.choose(logits, self.masks(action_masks, len(batch)))
        return actions.reshape(np.shape(observations)[:-1] + self.blocks), None


def perceptron(*widths: int) -> nn.Sequential:
    """Hardswish learns as well as SiLU here, in a quarter of its time."""
    layers = [nn.Linear(*pair) for pair in pairwise(widths)]
    for layer in layers:
        nn.init.orthogonal_(layer.weight, 0.01 if layer is layers[-1] else math.sqrt(2))
        nn.init.zeros_(layer.bias)
    return nn.Sequential(*(part for layer in layers[:-1] for part in (layer, nn.Hardswish())), layers[-1])


class PlainNetwork(Network):
    """Two perceptrons. With several resource blocks, each has an independent head of logits."""

    def __init__(self, envs: Any, width: int) -> None:
        super().__init__(envs, width, inputs := 2 * envs.single_observation_space.shape[0])
        self.actor = perceptron(inputs, width, width, math.prod(self.blocks) * self.actions)
        self.critic = perceptron(inputs, width, width, width, 1)

    def logits(self, inputs: torch.Tensor) -> torch.Tensor:
        return self.actor(inputs).view(len(inputs), -1, self.actions)

    def values(self, inputs: torch.Tensor) -> torch.Tensor:
        return self.critic(inputs)[:, 0]

    @torch.no_grad()
    def action_probabilities(
        self, observations: np.ndarray, action_masks: np.ndarray | None = None
    ) -> np.ndarray:
        """With this method, scorers also say what drawing the actions would cost."""
        logits = self.logits(self.standardised(observations)).double().cpu()
        masked = logits.masked_fill(torch.tensor(~self.masks(action_masks, len(logits))), -math.inf)
        return masked.softmax(dim=2).view(-1, *self.blocks, self.actions).numpy()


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


class SharedNetwork(Network):
    """Deep Sets: each user's logits come from its own features and the mean of everyone's.

    Several blocks draw from the same logits without replacement: a user that has a block gets no other, and
    after action 0, silence, the other blocks are silent.
    """

    columns: torch.Tensor
    places: torch.Tensor

    def __init__(self, envs: Any, width: int) -> None:
        columns, owned = (envs.get_attr(name)[0] for name in ("observation_parts", "action_parts"))
        # Users may differ in size, so each is padded to the longest observation and the most actions.
        users, longest, rates = len(columns), max(map(len, columns)), max(map(len, owned))
        super().__init__(envs, width, 2 * longest)
        size = len(self.shift)
        padded = torch.tensor([[*own, *[2 * size] * (longest - len(own))] for own in columns])
        places = [user * rates + k for user, own in enumerate(owned) for k in range(len(own))]
        both = torch.cat([padded, (padded + size).clamp(max=2 * size)], dim=1)
        self.register_buffer("columns", both, persistent=False)
        self.register_buffer("places", torch.tensor(places), persistent=False)  # of actions 1, 2, …
        self.owners = np.append(-1, np.floor_divide(places, rates))
        self.actor = DeepSet(users, 2 * longest, width, 1 + rates)
        self.critic = DeepSet(users, 2 * longest, width, 1)

    def with_logarithms(self, observations: np.ndarray) -> torch.Tensor:
        return nn.functional.pad(super().with_logarithms(observations), (0, 1))[:, self.columns]

    def logits(self, inputs: torch.Tensor) -> torch.Tensor:
        """That of silence is the mean of the users' first outputs."""
        outputs = self.actor(inputs)
        silence = outputs[..., 0].mean(dim=1, keepdim=True)
        return torch.cat([silence, outputs[..., 1:].flatten(1)[:, self.places]], dim=1)[:, None]

    def values(self, inputs: torch.Tensor) -> torch.Tensor:
        return self.critic(inputs).sum(dim=(1, 2))

    def choose(self, logits: np.ndarray, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mask, actions, by_block = masks[:, 0], [], []
        for _ in range(masks.shape[1]):
            action = np.where(mask, logits[:, 0], -np.inf).argmax(axis=1)
            actions.append(action)
            by_block.append(mask)
            mask = mask & (self.owners != self.owners[action, None]) & (action[:, None] > 0)
            mask[:, 0] = True
        return np.stack(actions, axis=1), np.stack(by_block, axis=1)


def log_softmax(logits: torch.Tensor, masks: torch.Tensor) -> torch.Tensor:
    """As `[action, block, batch]`, since it is several times slower over a short last axis."""
    return torch.where(masks, logits, MASKED_LOGIT).permute(2, 1, 0).contiguous().log_softmax(dim=0)


def log_prob_of(actions: torch.Tensor, log_probs: torch.Tensor) -> torch.Tensor:
    """Of all the blocks' actions together."""
    return log_probs.gather(0, actions.T[None]).sum(dim=(0, 1))


def probs_of(log_probs: torch.Tensor) -> torch.Tensor:
    return log_probs.clamp(min=-80).exp()  # exp is many times slower where it underflows


class SlowExogenous:
    """Finds the inputs that change slowly, and that no action moves, such as the gain of a slow channel.

    An input is moved if its change is correlated, by five standard errors, with which action was drawn.
    """

    sums: Any = 0
    squares: Any = 0
    roughness: Any = 0  # above 0 if its correlation from one slot to the next is under 0.75

    def among(self, changes: torch.Tensor, actions: torch.Tensor, log_probs: torch.Tensor) -> torch.Tensor:
        self.roughness += changes.square().mean(dim=0) - 2 * (1 - 0.75)
        if not (is_slow := self.roughness < 0).any():
            return is_slow
        drawn = torch.zeros_like(log_probs).scatter_(0, actions.T[None], 1)
        surprise, flat = (drawn - probs_of(log_probs)).sum(dim=1).double(), changes.flatten(1).double()
        self.sums, self.squares = self.sums + surprise @ flat, self.squares + surprise**2 @ flat**2
        return is_slow & (self.sums**2 <= 5**2 * self.squares).all(dim=0).view(is_slow.shape)


class Adam:
    """torch's own steps. Its class `optim.Adam` imports the compiler, which takes longer than a short run."""

    def __init__(self, network: nn.Module) -> None:
        self.weights: list[Any] = list(network.parameters())
        self.means, self.squares = ([torch.zeros_like(each) for each in self.weights] for _ in range(2))
        self.steps = [torch.zeros(()) for _ in self.weights]

    def descend(self, loss: torch.Tensor, learning_rate: float) -> None:
        gradients = [each.contiguous() for each in torch.autograd.grad(loss, self.weights)]
        usual: Any = {
            "beta1": 0.9,
            "beta2": 0.99,
            "eps": 1e-8,
            "weight_decay": 0,
            "amsgrad": False,
            "maximize": False,
        }
        with torch.no_grad():
            adam(
                self.weights,
                gradients,
                self.means,
                self.squares,
                [],
                self.steps,
                fused=True,
                lr=learning_rate,
                **usual,
            )


def gae(td_errors: torch.Tensor, not_done: torch.Tensor, gae_lambda: float) -> torch.Tensor:
    """Generalised advantage estimation with no discount, from `[slot, copy]` to one flat batch."""
    sums, decay = (td_errors * not_done).numpy(), np.float32(gae_lambda) * not_done.numpy()
    for slot in reversed(range(len(sums) - 1)):
        sums[slot] += decay[slot] * sums[slot + 1]
    return torch.from_numpy(sums).flatten()


def train(
    make_env: Any, steps: int, seed: int, settings: Settings | None = None, shared: bool = False
) -> Generator[Any, None, Any]:
    """Yields the policy as it learns, beginning with the untrained one, and returns the final one."""
    settings = settings or Settings()
    torch.set_num_threads(1)  # the network is too small to gain from more
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    is_bounded = any(getattr(make_env, name, None) is not None for name in ("max_delay", "max_loss"))
    test_slots = math.ceil(steps * Lagrangian.TEST_SHARE) * is_bounded
    copies = (steps - test_slots) // (settings.n_steps * settings.least_rollouts)
    copies = min(max(copies, LEAST_TEST_COPIES if is_bounded else 2), settings.copies)
    rollouts = math.ceil((steps - test_slots) / (copies * settings.n_steps)) or 1
    checkpoints = set(np.geomspace(1, rollouts, CHECKPOINTS).round()) - {rollouts}

    envs = make_env(copies, autoreset_mode="SameStep")
    envs = stacked = Frames(envs, settings.frames) if settings.frames > 1 else envs
    if is_bounded:
        envs = Lagrangian(envs, steps=rollouts * copies * settings.n_steps, step=settings.multiplier_step)
    network = (SharedNetwork if shared else PlainNetwork)(envs, settings.width)
    with_memory: Any = stacked.with_memory if settings.frames > 1 else lambda policy: policy
    policy = with_memory(envs.with_dials(network) if is_bounded else network)
    optimizer = Adam(network)
    observations, info = envs.reset()
    network.update_moments(observations)
    # The more actions there are, the sooner one of them dies out untried.
    first_ent_coef = 0.2 * math.log(network.actions) if settings.ent_coef is None else settings.ent_coef
    first_ent_coef *= math.sqrt(math.prod(network.blocks)) if shared else 1
    slow_exogenous, reward_scale = SlowExogenous(), 0.0
    yield policy

    def critic(inputs: torch.Tensor) -> torch.Tensor:
        """As `[slot, copy]`. It goes by parts, which stay in the processor's cache."""
        parts = map(network.values, inputs.chunk(settings.minibatches))
        return torch.cat(list(parts)).view(-1, copies)

    for update in range(rollouts):
        with torch.no_grad():
            # Collect a rollout. The largest of logits with Gumbel noise is a sample from their softmax.
            slots = []
            for _ in range(settings.n_steps):
                inputs = network.standardised(observations)
                logits = network.logits(inputs).numpy()
                noisy = logits - np.log(rng.standard_exponential(logits.shape, np.float32) + 1e-30)
                chosen, allowed = network.choose(noisy, network.masks(info["action_mask"], copies))
                observations, reward, ended, cut, info = envs.step(chosen.reshape(copies, *network.blocks))
                slots.append((inputs.numpy(), logits, chosen, allowed, np.float32(reward), ~(ended | cut)))
            *columns, rewards, not_done = (torch.tensor(np.array(each)) for each in zip(*slots, strict=True))
            inputs, old_logits, actions, masks = (each.flatten(0, 1) for each in columns)
            old_log_probs = log_softmax(old_logits, masks)

            # Differential TD errors: no discount, and less their mean. An episode's last slot is left out.
            spread = float((rewards - rewards.mean()).abs().mean()) or 1.0
            reward_scale += (spread - reward_scale) * (0.05 if reward_scale else 1)
            following = torch.cat([inputs[copies:], network.standardised(observations)])
            values = critic(torch.cat([inputs[:copies], following]))
            td_errors = rewards / reward_scale + values.diff(dim=0)
            # What exogenous inputs alone are worth decides nothing, yet a long fade's would drown the rest.
            # So that part of the next value, with the other inputs at their mean, is discounted.
            if (exogenous := slow_exogenous.among(following - inputs, actions, old_log_probs)).any():
                td_errors -= (1 - EXOGENOUS_DISCOUNT) * critic(following * exogenous)
            td_errors -= td_errors[not_done].mean()
            advantages = gae(td_errors, not_done, settings.gae_lambda)
            advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
            returns = values[:-1].flatten() + gae(td_errors, not_done, settings.critic_lambda)

        # One epoch of PPO's clipped surrogate objective.
        progress = update / rollouts
        # Large at first, or an action that is mostly bad would die out before it is tried where it is good.
        ent_coef = first_ent_coef * max(1 - progress / settings.ent_share, 0) ** 2
        batch = inputs, actions, masks, log_prob_of(actions, old_log_probs), advantages, returns
        order = torch.randperm(len(inputs))
        parts = (each.index_select(0, order).chunk(settings.minibatches) for each in batch)
        for states, taken, mask, old_log_prob, advantage, target in zip(*parts, strict=True):
            log_probs = log_softmax(network.logits(states), mask)
            ratio = (log_prob_of(taken, log_probs) - old_log_prob).exp()
            surrogate = torch.min(ratio * advantage, ratio.clamp(1 - CLIP_RANGE, 1 + CLIP_RANGE) * advantage)
            entropy = -(probs_of(log_probs) * log_probs).sum(dim=0).mean()
            value_loss = (network.values(states) - target).var(correction=0) / 2
            loss = value_loss - surrogate.mean() - ent_coef * entropy
            optimizer.descend(loss, settings.learning_rate * (1 - progress))
        network.update_moments(observations)
        if update + 1 in checkpoints:
            yield policy
    return with_memory(envs.calibrate(network, test_slots)) if is_bounded else policy


def train_shared(
    make_env: Any, steps: int, seed: int, settings: SharedSettings | None = None
) -> Generator[Any, None, Any]:
    return train(make_env, steps, seed, settings or SharedSettings(), shared=True)


if __name__ == "__main__":
    import delaypower as dp

    link = sys.argv[1] if len(sys.argv) > 1 else "paper"
    run = dp.learn(agent=train, link=link, steps=STEPS, progress=True)
    dp.plot(run).savefig("plain_ppo.png")
    print(run, "is drawn in plain_ppo.png")
