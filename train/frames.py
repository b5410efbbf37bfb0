"""Memory for any learner: a stack of past observations, whitened."""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from delaypower.common.checks import whole
from delaypower.eval.probing import models
from delaypower.train.adapted import Adapted, WideningWrapper

MOST_FRAMES = 64
CLIP = 10.0  # standard deviations
FITTED_STACKS, STACKS_A_FRAME = 131_072, 8
RIDGE = 1e-13  # of a number's mean square; about what float32 leaves unknown


class Stack(NamedTuple):
    frames: np.ndarray  # [copy, number, frame], the newest first
    counts: np.ndarray  # of each copy's frames that are of this episode

    def pushed(self, observations: np.ndarray, starts: Any) -> "Stack":
        frames = np.concatenate([observations[..., None], self.frames[..., :-1]], axis=2)
        return Stack(frames, np.where(starts, 1, self.counts + 1))


class Whitening:
    """Cholesky whitening of each number's frames: what an older frame adds to the newer ones.

    It is fitted to the first full stacks, and then stays as it is.
    """

    def __init__(self, numbers: int, frames: int) -> None:
        self.means, self.weights = np.zeros((numbers, frames)), np.zeros((numbers, frames - 1, frames))
        self._sums: Any = [0, 0]
        self._stacks, self._due = 0, STACKS_A_FRAME * frames

    def empty(self, copies: int) -> Stack:
        return Stack(np.zeros((copies, *self.means.shape)), np.zeros(copies, int))

    def __call__(self, stack: Stack) -> np.ndarray:
        """The newest observation as it is, and then the older frames. A missing one adds nothing."""
        older = (self.weights @ (stack.frames - self.means).transpose(1, 2, 0)).T.clip(-CLIP, CLIP)
        older *= (np.arange(1, self.means.shape[1]) < stack.counts[:, None])[..., None]
        return np.hstack([stack.frames[..., 0], older.reshape(len(older), -1)], dtype=np.float32)

    def fit(self, stack: Stack) -> None:
        if self._stacks >= FITTED_STACKS:
            return
        full = stack.frames[stack.counts >= self.means.shape[1]].transpose(1, 2, 0)
        self._sums = [self._sums[0] + full.sum(axis=2), self._sums[1] + full @ full.swapaxes(1, 2)]
        self._stacks += full.shape[2]
        if self._stacks >= min(self._due, FITTED_STACKS):
            self.means, squares = (each / self._stacks for each in self._sums)
            ridge = (RIDGE * squares[:, :1, :1] + 1e-300) * np.eye(squares.shape[1])
            spreads, axes = np.linalg.eigh(squares - self.means[:, :, None] * self.means[:, None])
            covariance = axes * spreads.clip(min=0)[:, None] @ axes.swapaxes(1, 2) + ridge
            self.weights, self._due = np.linalg.inv(np.linalg.cholesky(covariance))[:, 1:], 2 * self._stacks


class Frames(WideningWrapper):
    """Adds past observations to those of a Gymnasium vector environment, so that a learner can predict.

    On real fading, neighbouring frames are nearly equal, and the future lies in their tiny differences. So
    each older frame is whitened: it becomes the part that the newer frames do not explain, scaled to a
    variance of 1. The newest observation comes first, as it is.

    Args:
        frames: How many observations are shown, the newest included.

    Example:
        >>> from delaypower.wrappers import Frames
        >>> Frames(gym.make_vec("DelayPower-v0", 64, link="vehicle"), 8).reset(seed=0)[0].shape
        (64, 16)
    """

    def __init__(self, envs: gym.vector.VectorEnv, frames: int) -> None:
        super().__init__(envs)
        numbers, self._frames = self._space.shape[0], whole("frames", frames, least=1, most=MOST_FRAMES)
        self.whitening = Whitening(numbers, self._frames)
        self._stack, self._ended = self.whitening.empty(self.num_envs), np.zeros(self.num_envs, bool)
        self._widen(numbers * (self._frames - 1), CLIP)

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        self._stack, self._ended = self._stack.pushed(observations, True), np.zeros(self.num_envs, bool)
        return self.whitening(self._stack), info

    def step(self, actions: Any) -> tuple[Any, ...]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        starts, self._ended = self._ended, terminated | truncated
        if "final_obs" in info:  # the copies that ended have been reset already
            starts, self._ended, last = self._ended, starts, observations.copy()
            last[starts] = np.stack(info["final_obs"][starts])
            info["final_obs"] = np.fromiter(self.whitening(self._stack.pushed(last, False)), object)
        self._stack = self._stack.pushed(observations, starts)
        self.whitening.fit(self._stack)
        return self.whitening(self._stack), rewards, terminated, truncated, info

    def _parts(self, parts: Any) -> tuple[tuple[int, ...], ...]:
        firsts = range(0, self._frames * self._space.shape[0], self._space.shape[0])
        return tuple(tuple(first + place for first in firsts for place in own) for own in parts)

    def with_memory(self, policy: models.PolicyLike) -> "Stacked":
        """A policy that was trained here, as one for the environment beneath, which keeps its own frames."""
        return Stacked(policy, self)


class Stacked(Adapted):
    """A policy that was trained behind `Frames`, as one for the bare environment."""

    wrapper, has_memory = "Frames", True

    def __init__(self, policy: Any, envs: Frames) -> None:
        super().__init__(policy, envs)
        self.whitening = envs.whitening

    @property
    def safety_test(self) -> str | None:
        return getattr(self.inner, "safety_test", None)

    def predict(
        self,
        observations: Any,
        state: Any = None,
        episode_start: Any = None,
        action_masks: Any = None,
        **_: Any,
    ) -> tuple[np.ndarray, Stack]:
        """As a recurrent model's: give it the state that it returned in the slot before."""
        batch = np.atleast_2d(np.asarray(observations, np.float32))
        starts = False if episode_start is None else np.ravel(episode_start)
        state = (state or self.whitening.empty(len(batch))).pushed(batch, starts)
        return self._shaped_as(observations, self._ask(self.whitening(state), action_masks)), state
