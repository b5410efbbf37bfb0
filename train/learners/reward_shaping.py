"""The environment as the neural learners train on it, with reward shaping and reward centring.

The credit for packets that leave is a potential that is linear in the queue, less the arrivals, which no
action affects. See Ng, Harada and Russell, "Policy invariance under reward transformations", 1999, and Naik,
Wan, Tomar and Sutton, "Reward Centering", arXiv:2405.09999.
"""

from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from delaypower.envs.model.draws import Drawn
from delaypower.envs.model.sharing import sharing_of
from delaypower.train.learners.control_variates import played_bands
from delaypower.train.learners.knowledge import Failures, Knowledge
from delaypower.train.vec_env import DelayPowerVecEnv


class ShapedEnv(DelayPowerVecEnv):
    """It never ends an episode: between rounds the learner restarts it, and bootstraps as at any step.

    The reward is scaled, less a `centre`, plus a `credit` for each packet that leaves a queue. Every
    policy clears as many packets as arrive, so neither changes which is best. Both start at 0 and are
    set by the learner from its own estimates. They keep its values small although gamma is close to 1,
    and flat in the queue, so that random arrivals shake them less.
    """

    def __init__(self, known: Knowledge, settings: Any) -> None:
        self._play_in(known.make_batch(settings.copies), None)
        self._settings, self._known = settings, known
        self._no_infos: list[dict[str, Any]] = [{}] * self.num_envs
        self._rules = sharing_of(known.rules)
        self.has_bands = any(user.fading.bands > 1 for user in self._rules.users)
        self.failures = Failures(self._rules)
        self.centre, self.credit = 0.0, np.zeros(len(self._batch.users))

    def begin(self, rng: np.random.Generator, lam: float) -> None:
        self._rng, self.lam, self.earned = rng, lam, 0.0
        self.cleared: list[np.ndarray] = []

    def reset(self) -> np.ndarray:
        """Some copies jump to a random state, so that rare ones are learned too."""
        batch = self._batch
        batch.carry_on(self._rng)
        batch.scatter(self._rng.random(self.num_envs) < self._settings.restart_share, self._rng)
        return batch.observe()

    def step_wait(self) -> VecEnvStepReturn:
        batch = self._batch
        rewards, played = batch.step(self._actions)[0], [user.played for user in batch.users]
        self.cleared.append(np.array([each.delivered + each.expired + each.refused for each in played]))
        rewards = self._shaped(rewards, played[0].refused, self.cleared[-1])
        self.earned += float(rewards.mean())
        return batch.observe(), rewards.astype(np.float32), np.zeros(self.num_envs, bool), self._no_infos

    def played_bands(self) -> np.ndarray:
        return np.vstack(played_bands(self._rules, self._batch))

    def replay(self, rows: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rewards and observations that other actions would have got from the slot just played.

        Whether their blocks fail is drawn anew, at the rates seen so far.
        """
        sharing, cost, cleared, states, gains = self._rules, np.zeros(len(rows)), [], [], []
        slots = []
        self.failures.add(self._batch)
        failed = self._rng.random(len(rows)) < self.failures.rates[sharing.user_of[actions]]
        for rule, weight, asked, user in zip(
            sharing.users, sharing.weights, sharing.requests, self._batch.users, strict=True
        ):
            state, gain = user.played.state[rows], user.played.gain[rows]
            coming = Drawn(user.drawn.arrived[rows], None, rule.states.phase[user.state[rows]], None)
            action = rule.clip(state, asked[actions], gain)
            slot, following = rule.play(state, action, Drawn(None, gain, None, failed), coming)
            dropped, power = slot.expired + slot.refused, rule.actions.power(action, gain)
            cost += rule.cost(power, rule.states.queue[state], dropped, self.lam * weight)
            cleared.append(slot.delivered + dropped)
            slots.append(slot)
            states.append(following)
            gains.append(user.drawn.gain[rows])
        if self._problem.on_slot is not None:
            self._problem.on_slot(slots)
        return self._shaped(-cost, slot.refused, np.array(cleared)), sharing.observe(
            np.array(states), np.array(gains)
        )

    def _shaped(self, rewards: Any, refused: np.ndarray, cleared: np.ndarray) -> np.ndarray:
        known = self._known
        # A head's powers are in units of the first price, whatever the multiplier does later.
        price = known.scales.price + (known.lam if self._settings.head == "worth" else self.lam)
        bounded = rewards - self.lam * known.bound * refused
        return self._settings.reward_scale / price * bounded + self.credit @ cleared - self.centre
