"""Learning under bounds with any learner: a wrapper that prices the costs, and then calibrates the policy."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from delaypower.common.checks import number, whole
from delaypower.common.errors import InputError
from delaypower.eval.probing import models
from delaypower.train.adapted import Adapted, WideningWrapper
from delaypower.train.safety_test import DIAL_RANGE, TEST_SHARE, least_events, played_costs, safety_test

UPDATES, LEAST_WINDOW = 400, 16  # of the multipliers in a run, and the fewest steps between two
UNPLANNED_SLOTS = 4_096  # between two updates, if the length of the run is not given
FIRST_SHARE, DECADES = 0.2, 6  # of the spend that the costs are first priced at, and how far a price may move


class Lagrangian(WideningWrapper):
    """Turns a Gymnasium vector environment under bounds into an ordinary one, for any learner.

    Each copy has a fixed *dial* `u`, from -1 to 1, for each bound and user, which is added to the end of its
    observation. Its reward is `-spend - sum(multiplier * exp(0.6 * u) * (cost - limit))`, so one policy
    learns a range of trade-offs. Dual ascent moves the multipliers, from all the copies together. After
    training, `calibrate` finds the dials that keep the limits. Only `info["costs"]` and `cost_limits` are
    read.

    Args:
        steps: The slots that training will play, over all copies. The multipliers then settle in its last
            third. Without it, they slow down as training goes on.
        step: Of dual ascent: a cost that is 10% above its limit raises its multiplier by `step` times 10%.

    Attributes:
        multipliers: One for each entry of `cost_limits`. They are 0 until the first slots give them a scale.
        dials: `[copy, entry]`.
        TEST_SHARE: The share of a budget that our learners give to `calibrate`.

    Example:
        >>> from delaypower.wrappers import Lagrangian
        >>> envs = Lagrangian(gym.make_vec("DelayPower-v0", 64, max_delay=2))
        >>> envs.reset(seed=0)[0].shape  # the queue, the gain and the dial
        (64, 3)
        >>> rule = lambda seen: np.digitize(seen[:, 1] * 2 ** seen[:, 2], [2.5, 5])
        >>> policy = envs.calibrate(rule, 200_000)
        >>> policy.safety_test, -0.05 < dp.evaluate(policy).violation < 0
        ('passed', True)
    """

    TEST_SHARE = TEST_SHARE

    def __init__(self, envs: gym.vector.VectorEnv, steps: int | None = None, step: float = 0.15) -> None:
        super().__init__(envs)
        base: Any = envs.unwrapped
        own = base.cost_limits if hasattr(base, "cost_limits") else base.get_attr("cost_limits")[0]
        self.cost_limits = np.asarray(own, float)
        space, count = self._space, len(self.cost_limits)
        if not count:
            raise InputError("envs: it has no bound; make it with max_delay or max_loss")
        self._steps = None if steps is None else whole("steps", steps, least=1) / self.num_envs
        self._step = number("step", step, strict=True)
        self._widen(count, 1)
        evenly = np.tile(np.linspace(-1, 1, 2 * self.num_envs + 1)[1::2], (count, 1))
        self.dials = np.random.default_rng(0).permuted(evenly, axis=1).T.astype(space.dtype)
        self._factors, self.multipliers = np.exp(DIAL_RANGE * self.dials.astype(float)), np.zeros(count)
        planned = self._steps / UPDATES if self._steps else UNPLANNED_SLOTS / self.num_envs
        self._window, self._taken = max(round(planned), LEAST_WINDOW), 0
        self._spend, self._costs, self._slots, self._events = 0.0, np.zeros(count), 0, np.full(count, np.inf)

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        return np.hstack([observations, self.dials]), info

    def step(self, actions: Any) -> tuple[Any, ...]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        costs, played = played_costs(info, *self.dials.shape)
        fines = played * (((costs - self.cost_limits) * self._factors) @ self.multipliers)
        for copy in np.flatnonzero(info.get("_final_obs", ())):
            info["final_obs"][copy] = np.append(info["final_obs"][copy], self.dials[copy])
        self._spend, self._slots = self._spend - rewards.sum(), self._slots + played.sum()
        self._costs, self._taken = self._costs + costs.sum(axis=0), self._taken + 1
        self._events = least_events(self._events, costs)
        if not self._taken % self._window and self._slots:
            self._ascend(self._spend / self._slots, self._costs / self._slots)
            self._spend, self._costs, self._slots = 0.0, 0 * self._costs, 0
        return np.hstack([observations, self.dials]), rewards - fines, terminated, truncated, info

    def _ascend(self, spend: float, costs: np.ndarray) -> None:
        """A step on each multiplier's logarithm. A rare cost comes in lumps, which must not be cut off."""
        limits = np.maximum(self.cost_limits, 1e-12)
        if not self.multipliers.any():
            self._first = FIRST_SHARE * max(spend / len(costs), 1e-9) / np.maximum(costs, limits)
            self.multipliers = self._first
        if self._steps:
            decay = min(max(3 * (1 - self._taken / self._steps), 0), 1)
        else:
            decay = 1 / math.sqrt(1 + self._taken / self._window / UPDATES * 10)
        moved = self.multipliers * np.exp(self._step * decay * np.minimum(costs / limits - 1, 2))
        self.multipliers = moved.clip(self._first / 10**DECADES, self._first * 10**DECADES)

    def _parts(self, parts: Any) -> tuple[tuple[int, ...], ...]:
        dials = self._space.shape[0] + np.arange(len(self.cost_limits)).reshape(-1, len(parts)).T
        return tuple((*own, *rest) for own, rest in zip(dials.tolist(), parts, strict=True))

    def with_dials(self, policy: models.PolicyLike, dials: Any = 0.0) -> "Dialled":
        """A policy that was trained here, as one for the environment beneath, with its dials fixed."""
        return Dialled(policy, self, np.broadcast_to(dials, self.cost_limits.shape))

    def calibrate(self, policy: models.PolicyLike, slots: int) -> "Dialled":
        """Play a safety test of `slots` slots, and fix the dials at the least spend that keeps the limits.

        The policy takes its likeliest actions, and a cost must be within its limit by 2.5 standard errors.
        If no dials pass, the result has the nearest, and its `safety_test` says that the bound was not met.
        """
        slots, fixed = whole("slots", slots, least=1), self.with_dials(policy)
        fixed.dials, fixed.safety_test = safety_test(
            self.env, fixed.act, self.cost_limits, slots, self._events
        )
        return fixed


class Dialled(Adapted):
    """A policy that was trained behind `Lagrangian`, as one for the bare environment.

    Attributes:
        dials: What is added to each observation.
        safety_test: "passed", or "the bound was not met" and why. None if it took no test.
    """

    wrapper = "Lagrangian"

    def __init__(self, policy: Any, envs: Lagrangian, dials: Any) -> None:
        super().__init__(policy, envs)
        self.dials = np.array(dials, float)
        self.safety_test: str | None = None

    def act(self, observations: np.ndarray, dials: np.ndarray, masks: Any) -> np.ndarray:
        return self._ask(np.hstack([observations, dials]).astype(observations.dtype), masks)

    def predict(self, observations: Any, action_masks: Any = None, **_: Any) -> tuple[np.ndarray, None]:
        """The likeliest actions, for one observation or a batch."""
        batch = np.atleast_2d(np.asarray(observations, np.float32))
        actions = self.act(batch, np.tile(self.dials, (len(batch), 1)), action_masks)
        return self._shaped_as(observations, actions), None
