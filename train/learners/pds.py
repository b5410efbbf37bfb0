"""Post-decision-state learning.

The learner keeps the value of the packets left after sending, in each band and phase. Arrivals and
gains do not depend on those packets, so one observed pair updates that value for all of them at once.
It is given the slot's rule and the band edges, and no law: not the gain's, the arrivals' or the errors'.
"""

import numpy as np

from delaypower.baselines.policies.piecewise import Policy, from_thresholds
from delaypower.baselines.solver.envelope import best_thresholds
from delaypower.envs.batch import Batch
from delaypower.envs.model.dynamics import SlotRule
from delaypower.envs.model.link import Link
from delaypower.train.learners.learner import Learner, State, Traffic
from delaypower.train.learners.settings import PdsSettings


class PostDecisionValues:
    """Spending and backlog are valued apart, so that a new multiplier takes effect at once.

    `table` is [band, spending or backlog, state]. It moves in large steps and forgets its start
    quickly. `average` smooths out its noise. `blocks` counts those sent and those that failed.
    """

    def __init__(self, rule: SlotRule, bands: int, patience: float, bound: float) -> None:
        states = rule.states
        self._rule, self._patience, self._phases = rule, patience * states.layout.longest, states.phases
        self.table = np.zeros((bands, 2, states.count))
        self.average = self.table.copy()
        self.visits, self.blocks = np.zeros(bands * states.phases), np.zeros(2)
        self._per_refusal = np.array([[rule.drop_penalty], [bound]])
        self._slot = np.stack(np.broadcast_arrays(rule.drop_penalty * rule.expired, states.queue[:, None]))
        self._circuit = np.where(rule.allowed, rule.circuit, np.inf)
        self._first_choice = states.all * len(rule.rates)

    def future(self, values: np.ndarray) -> np.ndarray:
        """[spending or backlog, state, rate]: all that a choice costs but its power."""
        future = values.take(self._rule.left, axis=1)
        future += self._slot
        sent, failed = self.blocks
        return future + failed / sent * (future[..., :1] - future) if failed else future

    def combined(self, future: np.ndarray, lam: float) -> np.ndarray:
        return future[0] + lam * future[1] + self._circuit

    def greedy(self, band: int, gain: float, lam: float) -> tuple[np.ndarray, np.ndarray]:
        """The best rate at this gain in every state, and its spending and backlog."""
        rule, future = self._rule, self.future(self.table[band])
        costs = self.combined(future, lam) + rule.energy / gain
        rates = costs[:, : rule.cap(gain) + 1].argmin(axis=1)
        worth = future.reshape(2, -1).take(self._first_choice + rates, axis=1)
        worth[0] += rule.power(rates, gain)
        return rates, worth

    def update(self, band: int, phase: int, arrived: int, next_phase: int, worth: np.ndarray) -> None:
        """Relative value iteration on one sample; `worth` is the greedy one at the next gain."""
        left, place = slice(phase, None, self._phases), band * self._phases + phase
        following, refused = self._rule.admit(self._rule.states.all[left], arrived, next_phase)
        table, average = self.table[band, :, left], self.average[band, :, left]
        error = worth.take(following, axis=1) + self._per_refusal * refused - self.table[0, :, :1] - table
        table += self._patience / (self.visits[place] + self._patience) * error
        self.visits[place] += 1
        average += 2 / (self.visits[place] + 1) * (table - average)


class PdsLearner(Learner):
    round_steps = 100

    def __init__(self, link: Link, settings: PdsSettings, lam: float, bound: float) -> None:
        self._link, self._lam, self._rule = link, lam, SlotRule(link)
        self._env = Batch(1, link, lam, None)
        self._edges = self._env.dynamics.fading.edges
        self._values = PostDecisionValues(self._rule, len(self._edges) + 1, settings.patience, bound)
        self._position: np.ndarray | None = None

    def advance(self, rng: np.random.Generator, lam: float, progress: float) -> Traffic:
        env, values, traffic, phases = self._env, self._values, Traffic(), self._rule.states.phase
        self._lam = lam
        env.carry_on(rng, self._position)
        band = int(self._edges.searchsorted(env.now.gain[0]))
        rates = values.greedy(band, env.now.gain[0], lam)[0]
        for _ in range(self.round_steps):
            env.step(rates[env.state])
            traffic.add(env)
            played, gain = env.played, env.now.gain[0]
            if played.sent[0]:
                values.blocks += 1, not played.delivered[0]
            next_band = int(self._edges.searchsorted(gain))
            rates, worth = values.greedy(next_band, gain, lam)
            values.update(band, phases[played.state[0]], env.now.arrived[0], phases[env.state[0]], worth)
            band = next_band
        self._position = env.position()
        return traffic

    def scheduler(self) -> Policy:
        values, rule = self._values, self._rule
        future = np.stack(
            [values.combined(values.future(each), self._lam) for each in values.average], axis=1
        )
        return from_thresholds(self._link, best_thresholds(rule.energy, future, rule.floors))

    def state(self) -> State:
        assert self._position is not None
        tables = {name: getattr(self._values, name) for name in ("table", "average", "visits", "blocks")}
        return tables | {"position": self._position, "acting_lam": np.array(self._lam)}

    def restore(self, state: State) -> None:
        for name in ("table", "average", "visits"):
            getattr(self._values, name)[:] = state[name]
        self._values.blocks[:] = state.get("blocks", 0)  # version 1 had no failures
        self._position, self._lam = state["position"], float(state["acting_lam"])
