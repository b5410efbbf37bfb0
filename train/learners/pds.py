"""Post-decision-state learning.

The learner keeps the value of the packets left after sending, in each band and phase. Arrivals and
gains do not depend on those packets, so one observed slot updates that value for all of them at once.

See Mastronarde and van der Schaar, "Joint Physical-Layer and System-Level Power Management for
Delay-Sensitive Wireless Communications", IEEE Transactions on Mobile Computing, volume 12.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from pydantic import Field

from delaypower.common.checks import Number, Spec
from delaypower.envs.actions.failures import mean_over_failures
from delaypower.envs.model.sharing import sharing_of, side_by_side
from delaypower.envs.model.system import System
from delaypower.train.learners.knowledge import Failures, Knowledge
from delaypower.train.learners.policy_forms import forms_for
from delaypower.train.learners.rounds import Learner, Learning, Traffic, in_rounds

STEPS, BOUNDED_STEPS = 100_000, 1_000_000


class Settings(Spec):
    patience: Number = Field(
        default=2.0, gt=0
    )  # the step size is c / (n + c), with c = patience * the longest queue


class PostDecisionValues:
    """Spending and backlog are valued apart, so that a new multiplier takes effect at once.

    `table` is [bands, spending or backlog, states], with all users' bands and states numbered jointly.
    It moves in large steps and soon leaves its start behind. `average` smooths out its noise.
    """

    def __init__(self, rules: System, patience: float, bound: float) -> None:
        self._sharing = sharing = sharing_of(rules)
        users, self._bound = sharing.users, bound
        self._patience = patience * max(user.states.longest for user in users)
        self._counts = [user.states.count for user in users]
        self.bands = [user.fading.bands for user in users]
        self._phases = [user.states.phases for user in users]
        self.table = np.zeros((math.prod(self.bands), 2, math.prod(self._counts)))
        self.average, self.visits = self.table.copy(), np.zeros(len(self.table) * math.prod(self._phases))

        self._own = own = np.indices(self._counts).reshape(len(users), -1)
        left = [
            user.left[state][:, user.actions.outcome(asked)]
            for user, state, asked in zip(users, own, sharing.requests, strict=True)
        ]
        spent = [
            (user.drop_penalty * user.expired + user.mode_power)[state][:, user.actions.outcome(asked)]
            for user, state, asked in zip(users, own, sharing.requests, strict=True)
        ]
        queued = sharing.weights @ [user.states.queue[state] for user, state in zip(users, own, strict=True)]
        self._left = np.ravel_multi_index(left, self._counts)
        self._slot = np.stack(np.broadcast_arrays(sum(spent), queued[:, None])).astype(float)
        self._blocked = np.where(
            side_by_side([user.allowed[state] for user, state in zip(users, own, strict=True)]), 0, np.inf
        )
        self._first_choice = np.arange(len(self._left)) * sharing.actions
        self._arrive = lru_cache(maxsize=256)(self._arrival)

    def greedy(
        self, band: int, power: np.ndarray, lam: float, failures: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best action in every state, given each one's power, and its spending and backlog."""
        future = self.table[band].take(self._left, axis=1)
        future = mean_over_failures(future + self._slot, failures)
        actions = (future[0] + lam * future[1] + (self._blocked + power)).argmin(axis=1)
        targets = future.reshape(2, -1).take(self._first_choice + actions, axis=1)
        targets[0] += power.take(actions)
        return actions, targets

    def update(self, band: int, event: tuple[tuple[int, int, int], ...], targets: np.ndarray) -> None:
        """Relative value iteration on one sample; `targets` are the greedy values at the next gains.

        `event` holds each user's phase, arrivals and next phase.
        """
        phase, left, following, refusals = self._arrive(event)
        place = band * (len(self.visits) // len(self.table)) + phase
        visits = self.visits[place] = self.visits[place] + 1
        table, average = self.table[band][:, left], self.average[band][:, left]
        error = targets.take(following, axis=1) + refusals - self.table[0, :, :1] - table
        table += self._patience / (visits - 1 + self._patience) * error
        average += 2 / (visits + 1) * (table - average)
        if not isinstance(left, slice):
            self.table[band][:, left], self.average[band][:, left] = table, average

    def values(self, lam: float) -> np.ndarray:
        """By joint state, in the order of `Sharing.shape`."""
        users = len(self.bands)
        by_axes = (self.average[:, 0] + lam * self.average[:, 1]).reshape(*self.bands, *self._counts)
        return by_axes.transpose([axis for user in range(users) for axis in (users + user, user)]).ravel()

    def _arrival(self, event: Sequence[tuple[int, int, int]]) -> tuple[int, Any, Any, np.ndarray]:
        """The joint phase, the states in it, where each goes, and what its refused packets cost."""
        users, (phases, arrived, next_phases) = self._sharing.users, zip(*event, strict=True)
        own_phases = [user.states.phase[state] for user, state in zip(users, self._own, strict=True)]
        in_phase = np.equal(own_phases, np.array(phases)[:, None]).all(axis=0)
        left = slice(None) if in_phase.all() else np.flatnonzero(in_phase)
        own = zip(users, self._own[:, left], arrived, next_phases, strict=True)
        following, refused = zip(*(user.admit(*rest) for user, *rest in own), strict=True)
        refusals = np.array([[user.drop_penalty for user in users], [self._bound] * len(users)]) @ refused
        return (
            int(np.ravel_multi_index(phases, self._phases)),
            left,
            np.ravel_multi_index(following, self._counts),
            refusals,
        )


class PdsLearner(Learner):
    round_steps, needs_scales = 100, False
    test_share = 0.85  # it learns from far fewer slots than it takes to confirm a bound

    def __init__(self, known: Knowledge, settings: Settings) -> None:
        self._rules, self._lam, self._sharing = known.rules, known.lam, sharing_of(known.rules)
        self._env, self._failures = known.make_batch(1), Failures(self._sharing)
        self._values = PostDecisionValues(known.rules, settings.patience, known.bound)
        self._is_bounded = bool(known.bound)

    def advance(self, rng: np.random.Generator, lam: float, progress: float) -> Traffic:
        env, values, traffic = self._env, self._values, Traffic()
        self._lam = lam
        env.carry_on(rng)
        state, band, phases, power, failures = self._look()
        actions = values.greedy(band, power, lam, failures)[0]
        for _ in range(self.round_steps):
            env.play(actions[state : state + 1], lam)
            if self._is_bounded:
                traffic.add(env)
            self._failures.add(env)
            state, next_band, next_phases, power, failures = self._look()
            actions, targets = values.greedy(next_band, power, lam, failures)
            arrived = [user.drawn.arrived.item() for user in env.users]
            values.update(band, tuple(zip(phases, arrived, next_phases, strict=True)), targets)
            band, phases = next_band, next_phases
        return traffic

    def _look(self) -> tuple[int, int, list[int], np.ndarray, np.ndarray]:
        """The joint state and band, each user's phase, and each action's power and chance of failing."""
        state, band, phases, gains = 0, 0, [], []
        for rule, user in zip(self._sharing.users, self._env.users, strict=True):
            own, gain = user.state.item(), user.drawn.gain.item()
            state = state * rule.states.count + own
            band = band * rule.fading.bands + bisect_left(rule.fading.edges, gain)
            phases.append(rule.states.phase.item(own))
            gains.append([gain])
        seen = np.array(gains)
        failures = self._sharing.failures(self._failures.rates, seen).ravel()
        return state, band, phases, self._sharing.extra_power(seen)[0], failures

    def scheduler(self, scale: float = 1.0) -> Any:
        return forms_for(self._rules).of_table(scale * self._values.values(self._lam), self._failures.rates)


def train(make_env: Any, steps: int, seed: int, settings: Settings | None = None) -> Learning:
    return in_rounds(PdsLearner, make_env, steps, seed, settings or Settings())
