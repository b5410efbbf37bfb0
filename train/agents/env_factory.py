"""The `make_env` that an agent is given."""

import multiprocessing
import os
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from delaypower.common.errors import InputError
from delaypower.common.extras import require
from delaypower.envs.batch import Batch
from delaypower.envs.families import batch_for, family_of
from delaypower.envs.model.dynamics import Slots
from delaypower.envs.model.objective import Limit
from delaypower.envs.model.system import System
from delaypower.train.agents.slot_counter import SlotCounter
from delaypower.train.learners.knowledge import blanked


class EnvFactory:
    """The `make_env` that an agent is given. Call it to get seeded environments of the problem to solve.

    Attributes:
        steps: The slots played so far in all of its environments.
        lam: The price of waiting in the reward, which is 0 under a bound.
        max_delay, max_loss: The limit that the agent must keep: None, a number, or a tuple with one for each
            user. The reward then leaves out the bounded quantity, so the agent must enforce the limit: the
            mean of `info["costs"]` must stay within the environments' `cost_limits`.
    """

    def __init__(
        self,
        link: System,
        lam: float,
        seed: int,
        max_delay: Limit = None,
        max_loss: Limit = None,
        scored: tuple[System, float] | None = None,
    ) -> None:
        """`scored` is the link and `lam` that regret is measured at, if not those of the reward."""
        self._keywords: dict[str, Any] = {"link": link, "lam": lam}
        if bounded := max_delay is not None or max_loss is not None:
            self._keywords = {"link": link, "max_delay": max_delay, "max_loss": max_loss}
        self.lam, self.max_delay, self.max_loss = lam, max_delay, max_loss
        self._id, self._seeds = f"delaypower:{family_of(link).id}", np.random.SeedSequence(seed)
        self._home, self.counter = os.getpid(), SlotCounter(*scored or (link, lam), bounded=bounded)

    @property
    def steps(self) -> int:
        return self.counter.total

    @property
    def rules(self) -> System:
        """The link, with placeholders for the probabilities of its gains, arrivals and errors.

        Reading it puts the agent on the track "rules".
        """
        self.counter.note_read("rules")
        return blanked(self._keywords["link"])

    def __call__(
        self, num_envs: int | None = None, *, api: str = "gymnasium", autoreset_mode: Any = None
    ) -> Any:
        """One environment, or a vector of `num_envs`.

        Args:
            api: "gymnasium", or "sb3" for Stable-Baselines3's `VecEnv`.
            autoreset_mode: For Gymnasium's vector environment: "NextStep", the default, or "SameStep".
        """
        if api not in ("gymnasium", "sb3"):
            raise InputError(f'api: must be "gymnasium" or "sb3", not {api!r}')
        if autoreset_mode is not None and (api == "sb3" or num_envs is None):
            raise InputError("autoreset_mode: only Gymnasium's vector environment has one to choose")
        env_seed, action_seed = self._next_seeds()
        env: Any
        if api == "sb3":
            require("train", 'api="sb3"')
            from delaypower.train.vec_env import DelayPowerVecEnv

            env = DelayPowerVecEnv(1 if num_envs is None else num_envs, seed=env_seed, **self._keywords)
        elif num_envs is None:
            env = CountedEnv(gym.make(self._id, **self._keywords), self.counter)
        else:
            mode: Any = {} if autoreset_mode is None else {"autoreset_mode": autoreset_mode}
            env = gym.make_vec(self._id, num_envs, **self._keywords, **mode)
        problem = env.unwrapped._problem
        problem.on_read, problem.on_slot = self.counter.note_read, _Watch(self.counter)
        env.reset(**{} if api == "sb3" else {"seed": env_seed})
        env.action_space.seed(action_seed)
        return env

    def batch(self, copies: int, lam: float) -> Batch:
        """For our own learners: bare copies at their own price of waiting, with no episodes or seeds."""
        self.counter.note_read("rules")
        batch = batch_for(copies, self._keywords["link"], lam)
        batch.problem.on_slot = self.counter.add_batch
        return batch

    def _next_seeds(self) -> list[int]:
        """Worker processes each get a copy of the factory, and must not all play the same slots."""
        seeds = self._seeds.spawn(1)[0]
        if os.getpid() != self._home:
            worker = multiprocessing.current_process()._identity or (os.getpid(),)
            seeds = np.random.SeedSequence(seeds.entropy, spawn_key=(*seeds.spawn_key, *worker))
        return seeds.generate_state(2).tolist()


class _Watch:
    """Counts one environment's steps. It looks for wrappers at steps 1, 2, 4, 8, …, which costs no time."""

    def __init__(self, counter: SlotCounter) -> None:
        self._counter, self._steps = counter, 0

    def __call__(self, played: Sequence[Slots]) -> None:
        self.look()
        self._counter.add_batch(played)

    def look(self) -> None:
        self._steps += 1
        if not self._steps & (self._steps - 1):
            self._counter.note_wrappers()


class CountedEnv(gym.Wrapper):
    def __init__(self, env: gym.Env, counter: SlotCounter) -> None:
        super().__init__(env)
        self._counter, self._watch = counter, _Watch(counter)

    def reset(self, **keywords: Any) -> Any:
        self._watch.look()
        return self.env.reset(**keywords)

    def step(self, action: Any) -> Any:
        users = vars(self.unwrapped)["_users"]
        before = [(user, user.row.state, user.gain) for user in users]
        outcome = self.env.step(action)
        played = []
        for user, state, gain in before:
            _, _, delivered, dropped, refused = user.tally
            played.append((state, gain, user.action, delivered, dropped - refused, refused))
        self._watch.look()
        self._counter.add(1, played)
        return outcome

    def close(self) -> None:
        self._counter.settle()  # a worker process ends here
        super().close()

    def action_masks(self) -> np.ndarray:
        return self.env.get_wrapper_attr("action_masks")()
