"""Post-decision-state learning.

The learner keeps the value of the packets left after sending, in each band. Arrivals and gains do
not depend on the queue, so one observed pair updates that value for every queue length at once.
It is given the queue rule and the band edges, and neither the gain law nor the arrival law.
"""

import numpy as np

from delaypower.baselines.policies.piecewise import Policy, from_thresholds
from delaypower.baselines.solver.envelope import best_thresholds
from delaypower.envs.batch import Batch
from delaypower.envs.model.dynamics import QueueRule
from delaypower.envs.model.link import Link
from delaypower.train.learners.learner import Learner, State, Traffic, carry_on
from delaypower.train.learners.settings import PdsSettings


class PostDecisionValues:
    """Spending and backlog are valued apart, so that a new multiplier takes effect at once.

    `table` moves in large steps and forgets its start quickly. `average` smooths out its noise.
    """

    def __init__(self, rule: QueueRule, bands: int, patience: float, bound: float) -> None:
        self._rule, self._patience, self._bound = rule, patience * rule.buffer, bound
        self.table = np.zeros((bands, 2, rule.buffer + 1))
        self.average = self.table.copy()
        self.visits = np.zeros(bands)

    def future(self, values: np.ndarray, lam: float) -> np.ndarray:
        """[queue, request]: the value of what the request leaves behind."""
        spending, backlog = values
        return (spending + lam * backlog).take(self._rule.left)

    def greedy(self, band: int, gain: float, lam: float) -> np.ndarray:
        """The best rate at this gain for every queue length."""
        rule = self._rule
        requests = (rule.energy.take(rule.sent) / gain + self.future(self.table[band], lam)).argmin(axis=1)
        return rule.sent[rule.queues, requests]

    def update(self, band: int, arrived: int, next_band: int, next_gain: float, rates: np.ndarray) -> None:
        """Relative value iteration on one sample; `rates` are the greedy ones at the next gain."""
        rule = self._rule
        queue, dropped = rule.admit(rule.queues + arrived)
        sent = rates.take(queue)
        target = self.table[next_band].take(queue - sent, axis=1) - self.table[0, :, :1]
        target[0] += rule.cost(rule.energy.take(sent) / next_gain, 0, dropped, 0.0)
        target[1] += queue + self._bound * dropped
        self.table[band] += (
            self._patience / (self.visits[band] + self._patience) * (target - self.table[band])
        )
        self.visits[band] += 1
        self.average[band] += 2 / (self.visits[band] + 1) * (self.table[band] - self.average[band])


class PdsLearner(Learner):
    round_steps = 100

    def __init__(self, link: Link, settings: PdsSettings, lam: float, bound: float) -> None:
        self._link, self._lam, self._rule = link, lam, QueueRule(link)
        self._env = Batch(1, link, lam, None)
        self._edges = self._env.dynamics.fading.edges
        self._values = PostDecisionValues(self._rule, len(self._edges) + 1, settings.patience, bound)
        self._position: np.ndarray | None = None

    def advance(self, rng: np.random.Generator, lam: float, progress: float) -> Traffic:
        env, values, traffic = self._env, self._values, Traffic()
        self._lam = lam
        carry_on(env, rng, self._position)
        band = int(self._edges.searchsorted(env.gain[0]))
        rates = values.greedy(band, env.gain[0], lam)
        for _ in range(self.round_steps):
            queue = env.queue
            _, info = env.step(rates[queue])
            traffic.add(queue, info["sent"])
            arrived = env.queue[0] + info["dropped"][0] - (queue[0] - info["sent"][0])
            next_band = int(self._edges.searchsorted(env.gain[0]))
            rates = values.greedy(next_band, env.gain[0], lam)
            values.update(band, arrived, next_band, env.gain[0], rates)
            band = next_band
        self._position = env.position()
        return traffic

    def scheduler(self) -> Policy:
        future = [self._values.future(values, self._lam) for values in self._values.average]
        feasible = np.where(self._rule.allowed, future, np.inf).transpose(1, 0, 2)
        return from_thresholds(self._link, best_thresholds(self._rule.energy, feasible))

    def state(self) -> State:
        assert self._position is not None
        return {
            "table": self._values.table,
            "average": self._values.average,
            "visits": self._values.visits,
            "position": self._position,
            "acting_lam": np.array(self._lam),
        }

    def restore(self, state: State) -> None:
        for name in ("table", "average", "visits"):
            getattr(self._values, name)[:] = state[name]
        self._position, self._lam = state["position"], float(state["acting_lam"])
