"""What the Stable-Baselines3 learners share: rounds, seeding, the greedy probe and pickle-free state."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import ConstantSchedule, set_random_seed
from torch.distributions import Distribution

from delaypower.baselines.probing.models import Model
from delaypower.common import files
from delaypower.envs.batch import Batch
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.train.features import LinkFeatures, gain_scaling
from delaypower.train.learners.learner import Learner, State, Traffic
from delaypower.train.learners.practice import PracticeEnv
from delaypower.train.learners.settings import NeuralSettings

PROBE_SHARE = 2  # under a bound, one greedy copy is watched for this many that learn


@contextmanager
def lean_torch() -> Iterator[None]:
    """One thread: the networks are tiny, and parallel runs would fight over more."""
    threads, validating = torch.get_num_threads(), Distribution._validate_args
    torch.set_num_threads(1)
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        Distribution.set_default_validate_args(validating)


class NeuralLearner(Learner):
    model: Any
    # A network keeps drifting, so its multiplier must keep answering. Its many copies keep the noise low.
    least_multiplier_step = 0.25

    def __init__(self, link: Link, settings: NeuralSettings, lam: float, bound: float, seed: int) -> None:
        self._link, self._settings = link, settings
        self.env = PracticeEnv(link, settings, lam, bound)
        self._probe = Batch(settings.copies // PROBE_SHARE, link, lam, None) if bound else None
        self._probe_position: np.ndarray | None = None
        self.round_steps = (
            settings.copies + (self._probe.copies if self._probe else 0)
        ) * settings.episode_slots
        set_random_seed(seed)
        self.model = self._build(
            policy="MlpPolicy",
            env=self.env,
            gamma=settings.gamma,
            batch_size=settings.batch_size,
            device="cpu",
            policy_kwargs={
                "net_arch": list(settings.layers),
                "activation_fn": torch.nn.Tanh,
                "features_extractor_class": LinkFeatures,
                "features_extractor_kwargs": gain_scaling(link),
                "optimizer_kwargs": {"fused": True, "eps": 1e-5},
            },
        )
        self.model.set_logger(Logger(None, []))

    @abstractmethod
    def _build(self, **common: Any) -> Any: ...

    @abstractmethod
    def _values(self, observations: torch.Tensor) -> torch.Tensor:
        """The learner's own estimate of each state's value."""

    @abstractmethod
    def _surplus(self) -> float:
        """How far the rewards' centre should rise."""

    def _shift_rewards(self, credit: float, centre: float) -> None:
        self.env.credit += credit
        self.env.centre += centre

    def _packet_cost(self) -> float:
        """How much one more packet lowers the estimated value, where the copies now stand."""
        states = dynamics_of(self._link).states
        state, gain = states.read(self.env.observe())
        fewer = state - states.phases * ((states.room[state] == 0) & (states.packets[state, 0] > 0))
        more = fewer + states.phases * (states.room[fewer] > 0)
        before, after = (self._values(torch.as_tensor(states.observe(each, gain))) for each in (fewer, more))
        return float((before - after).mean())

    def advance(self, rng: np.random.Generator, lam: float, progress: float) -> Traffic:
        settings, model = self._settings, self.model
        set_random_seed(int(rng.integers(1 << 32)))
        self.env.begin(rng, lam)
        model.learning_rate = settings.learning_rate * (1 - progress)
        model.lr_schedule = ConstantSchedule(model.learning_rate)
        model.set_env(self.env, force_reset=True)
        model.learn(settings.copies * settings.episode_slots, reset_num_timesteps=False, log_interval=None)
        self.env.end()
        with torch.no_grad():
            credit = settings.credit_rate * (1 - progress) * self._packet_cost()
            self._shift_rewards(credit, self._surplus() + credit * float(np.mean(self.env.cleared)))
        return self._watch(self._probe, rng) if self._probe else Traffic()

    def _watch(self, probe: Batch, rng: np.random.Generator) -> Traffic:
        """The copies that learn explore and restart, so their queues say little about the final policy."""
        greedy, traffic = Model(self.model, None), Traffic()
        probe.carry_on(rng, self._probe_position)
        for _ in range(self._settings.episode_slots):
            actions = greedy.predict(probe.observe(), deterministic=True, action_masks=probe.masks() > 0)[0]
            probe.step(actions)
            traffic.add(probe)
        self._probe_position = probe.position()
        return traffic

    def scheduler(self) -> Any:
        return self.model

    def state(self) -> State:
        policy = self.model.policy
        state = {f"weights/{name}": tensor.numpy() for name, tensor in policy.state_dict().items()}
        for index, moments in policy.optimizer.state_dict()["state"].items():
            state |= {f"adam/{index}/{name}": tensor.numpy() for name, tensor in moments.items()}
        positions = {"position": self.env.position, "probe_position": self._probe_position}
        state |= {name: position for name, position in positions.items() if position is not None}
        shifts = np.array([self.env.centre, self.env.credit])
        return state | {"shifts": shifts, "timesteps": np.array(self.model.num_timesteps)}

    def restore(self, state: State) -> None:
        policy = self.model.policy
        policy.load_state_dict({name: torch.tensor(state[f"weights/{name}"]) for name in policy.state_dict()})
        moments: dict[int, dict[str, torch.Tensor]] = {}
        for key, array in state.items():
            if key.startswith("adam/"):
                _, index, name = key.split("/")
                moments.setdefault(int(index), {})[name] = torch.tensor(array)
        policy.optimizer.load_state_dict(policy.optimizer.state_dict() | {"state": moments})
        self.env.position, self._probe_position = state["position"], state.get("probe_position")
        self.env.centre, self.env.credit = state["shifts"].tolist()
        self.model.num_timesteps = int(state["timesteps"])

    def save_model(self, path: Path) -> None:
        with files.replacing(path) as scratch:
            self.model.save(scratch)
