"""What the Stable-Baselines3 learners share: their settings, their rounds and the greedy probe."""

import math
from abc import abstractmethod
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import torch
from pydantic import Field, model_validator
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import ConstantSchedule, set_random_seed

from delaypower.common import limits
from delaypower.common.checks import Number, Whole
from delaypower.common.divergence import check_weights, naming_divergence
from delaypower.common.errors import InputError
from delaypower.envs.batch import Batch
from delaypower.envs.model.sharing import sharing_of
from delaypower.train.features import LinkFeatures
from delaypower.train.heads.marginal_values import MarginalValues
from delaypower.train.learners.knowledge import Knowledge
from delaypower.train.learners.policy_forms import forms_for
from delaypower.train.learners.reward_shaping import ShapedEnv
from delaypower.train.learners.rounds import (
    GreedyRollouts,
    Layers,
    Learner,
    NetworkSettings,
    Rate,
    Share,
    Traffic,
)

Scale = Annotated[Number, Field(gt=0, le=1e6)]


class NeuralSettings(NetworkSettings):
    """Keys without a comment are Stable-Baselines3's."""

    update_every: ClassVar[str]  # the setting that holds the slots between two updates

    head: Literal["worth", "plain"] = "worth"  # marginal values; or a network with no shape built in
    layers: Layers = (32, 32)
    learning_rate: Rate = 1e-2
    reward_scale: Scale  # for a cost of one packet's rough energy plus lam
    credit_rate: Share  # how fast the credit for a cleared packet follows the learned values
    gamma: Rate = 0.999
    batch_size: Whole = Field(default=2_048, ge=2, le=1 << 20)

    @model_validator(mode="after")
    def _check_round(self) -> Self:
        limits.refuse_above(limits.TABLE_ENTRIES, self.copies * self.episode_slots, "copies * episode_slots")
        if self.episode_slots % getattr(self, self.update_every):
            raise InputError(f"{self.update_every}: must divide episode_slots ({self.episode_slots})")
        return self


class NeuralLearner(Learner):
    shaped_policy: Any
    _callback: Any = None
    _log_scale = 0.0
    # A network keeps drifting, so its multiplier must keep answering. Its many copies keep the noise low.
    least_multiplier_step = 0.25

    def __init__(self, known: Knowledge, settings: NeuralSettings) -> None:
        self._known, self._settings, self._sharing = known, settings, sharing_of(known.rules)
        self._is_shaped = settings.head == "worth"
        if self._is_shaped:
            self.multiplier_warm_up = 0.25
        self.env = ShapedEnv(known, settings)
        self._rollouts = GreedyRollouts(known, settings)
        self.round_steps = settings.copies * settings.episode_slots + self._rollouts.steps
        set_random_seed(known.seed)
        self.model = self._build(
            policy=self.shaped_policy if self._is_shaped else "MlpPolicy",
            env=self.env,
            gamma=settings.gamma,
            device="cpu",
            policy_kwargs=self._shaped_keywords() if self._is_shaped else self._plain_keywords(),
        )
        self.model.set_logger(Logger(None, []))
        self._begin_round(0.0)

    def _shaped_keywords(self) -> dict[str, Any]:
        settings, known = self._settings, self._known
        head = {"rules": known.rules.to_dict(), "price": known.scales.price + known.lam}
        head |= {
            "gains": list(known.scales.gains),
            "layers": list(settings.layers),
            "reward_scale": settings.reward_scale,
        }
        return {"head": head, "optimizer_kwargs": {"fused": True, "eps": 1e-8, "betas": (0.9, 0.99)}}

    def _plain_keywords(self) -> dict[str, Any]:
        (user,), scales = self._sharing.users, self._known.scales
        scaling = {"log_mean": math.log(scales.gains[0]), "log_spread": scales.log_spread}
        return {
            "net_arch": list(self._settings.layers),
            "activation_fn": torch.nn.Tanh,
            "features_extractor_class": LinkFeatures,
            "features_extractor_kwargs": scaling
            | {"edges": user.fading.edges.tolist(), "phases": user.states.phases},
            "optimizer_kwargs": {"fused": True, "eps": 1e-5},
        }

    @abstractmethod
    def _build(self, **common: Any) -> Any: ...

    @abstractmethod
    def _values(self, observations: torch.Tensor) -> torch.Tensor:
        """The learner's own estimate of each state's value."""

    @abstractmethod
    def _surplus(self) -> float:
        """How far the rewards' centre should rise."""

    def _begin_round(self, progress: float) -> None:
        self.model.learning_rate = self._settings.learning_rate * (1 - progress)
        self.model.lr_schedule = ConstantSchedule(self.model.learning_rate)

    def _shift_rewards(self, credit: np.ndarray, centre: float) -> None:
        self.env.credit += credit
        self.env.centre += centre

    def _packet_costs(self) -> np.ndarray:
        """How much one more packet of each user lowers the estimated value, where the copies now stand."""
        (now, gains), costs = self.env._now(), []
        for index, user in enumerate(self._sharing.users):
            states, fewer, more = user.states, now.copy(), now.copy()
            own = now[index]
            fewer[index] = np.where(states.fuller[own] == own, states.emptier[own], own)
            more[index] = states.fuller[fewer[index]]
            before, after = (
                self._values(torch.as_tensor(self._sharing.observe(each, gains))) for each in (fewer, more)
            )
            costs.append(float((before - after).mean()))
        return np.array(costs)

    def advance(self, rng: np.random.Generator, lam: float, progress: float) -> Traffic:
        settings, model = self._settings, self.model
        set_random_seed(int(rng.integers(1 << 32)))
        self.env.begin(rng, lam)
        self._begin_round(progress)
        model.set_env(self.env, force_reset=True)
        with naming_divergence():
            model.learn(
                settings.copies * settings.episode_slots,
                self._callback,
                reset_num_timesteps=False,
                log_interval=None,
            )
        check_weights(model.policy)
        with torch.no_grad():
            credit = settings.credit_rate * (1 - progress) * self._packet_costs()
            self._shift_rewards(
                credit, self._surplus() + float(credit @ np.mean(self.env.cleared, axis=(0, 2)))
            )
        return self._rollouts.traffic(rng, self._greedy)

    def _greedy(self, batch: Batch) -> np.ndarray:
        return self.model.predict(batch.observe(), deterministic=True)[0]

    def scheduler(self, scale: float = 1.0) -> Any:
        """Packets that are worth `scale` times as much are sent as if the gain were that much better."""
        shift, self._log_scale = math.log(scale) - self._log_scale, math.log(scale)
        for part in self.model.policy.modules() if shift else ():
            if isinstance(part, MarginalValues):
                part.raise_log_values(shift)
            elif isinstance(part, LinkFeatures):
                part._log_mean -= shift
                self.model.policy_kwargs["features_extractor_kwargs"]["log_mean"] = part._log_mean
        return forms_for(self._known.rules).of_model(self.model)
