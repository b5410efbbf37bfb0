"""Post-decision values in a network, for states too many for a table.

Each copy mostly acts greedily. The value of what it left moves towards the cost of the next slot plus
the value of what that one leaves. The errors are centred on their mean, which stands for the
cost per slot, and the part of them that the bands and the new draws explain is regressed out.
"""

from typing import Any

import numpy as np
import torch

from delaypower.baselines.policies.network_policies import features_of
from delaypower.common.divergence import check_weights
from delaypower.envs.model.joint_states import joint_states_of
from delaypower.envs.model.sharing import sharing_of
from delaypower.train.heads.marginal_values import perceptron, stored_layers
from delaypower.train.learners.control_variates import explained, new_draws, played_bands
from delaypower.train.learners.knowledge import Failures, Knowledge
from delaypower.train.learners.policy_forms import forms_for
from delaypower.train.learners.rounds import (
    Copies,
    GreedyRollouts,
    Layers,
    Learner,
    Learning,
    NetworkSettings,
    Rate,
    Share,
    Slots,
    Traffic,
    in_rounds,
)

STEPS, BOUNDED_STEPS = 3_000_000, 4_500_000
FIRST_EXPLORATION, LAST_EXPLORATION = 0.2, 0.02  # the share of actions that are drawn at random
LEAST_COPIES_A_ROW = 8
GAINS_A_SLOT, MOST_GAINS_A_TARGET = 1_024, 16


class Settings(NetworkSettings):
    copies: Copies = 1_024
    episode_slots: Slots = 16
    restart_share: Share = 0.05
    layers: Layers = (64, 64)
    learning_rate: Rate = 5e-3


class DeepPdsLearner(Learner):
    least_multiplier_step, multiplier_warm_up = 0.2, 0.25

    def __init__(self, known: Knowledge, settings: Settings) -> None:
        self._known, self._settings = known, settings
        self._sharing, self._features = sharing_of(known.rules), features_of(known.rules)
        self._states = joint_states_of(known.rules, ())
        self._env = known.make_batch(settings.copies)
        self._rollouts = GreedyRollouts(known, settings)
        self.round_steps = settings.copies * settings.episode_slots + self._rollouts.steps
        longest = max(user.states.longest for user in self._sharing.users)
        self._price = (known.scales.price + known.lam) * longest**0.5
        self._failures = Failures(self._sharing)
        torch.manual_seed(known.seed)
        self._network = perceptron(self._features.width, settings.layers, 1)
        self._optimizer = torch.optim.Adam(self._network.parameters(), betas=(0.9, 0.99), fused=True)

    def advance(self, rng: np.random.Generator, lam: float, progress: float) -> Traffic:
        env, settings, sharing = self._env, self._settings, self._sharing
        self._optimizer.param_groups[0]["lr"] = settings.learning_rate * (1 - progress)
        env.carry_on(rng)
        env.scatter(rng.random(env.copies) < settings.restart_share, rng)
        actions = self._choose(*env.now())[0]
        # A network that thinks an empty queue costly never reaches one, so only exploring can correct it.
        exploration = LAST_EXPLORATION + (FIRST_EXPLORATION - LAST_EXPLORATION) * (1 - progress) ** 4
        for _ in range(settings.episode_slots):
            exploring = rng.random(env.copies) < exploration
            actions[exploring] = rng.integers(sharing.actions, size=exploring.sum())
            env.play(actions, lam)
            self._failures.add(env)
            left, cost = [], np.zeros(env.copies)
            for rule, weight, user in zip(sharing.users, sharing.weights, env.users, strict=True):
                played = user.played
                left.append(
                    rule.left[played.state, played.delivered] * rule.fading.bands
                    + rule.fading.band_of(played.gain)
                )
                backlog = rule.states.queue[user.state] + self._known.bound * played.refused
                cost += rule.cost(0, backlog, played.refused + rule.expired[user.state, 0], lam * weight)
            actions, ahead = self._choose(*env.now())
            if (gains := min(GAINS_A_SLOT // env.copies, MOST_GAINS_A_TARGET)) > 1:
                ahead = self._mean_ahead(gains, rng)
            self._fit(self._features.of(left), (cost + ahead) / self._price)
        check_weights(self._network)
        return self._rollouts.traffic(rng, lambda batch: self._choose(*batch.now())[0])

    def _choose(self, states: np.ndarray, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The greedy actions, and their power plus the value of what they leave."""
        sharing = self._sharing
        pairs = sharing.pairs(states, gains)
        if sharing.size < states.shape[1] * sharing.actions:
            ahead = self._table()[self._states.left(pairs)]
        else:
            ahead = self._features.ahead(pairs, self._values)
        failures = sharing.failures(self._failures.rates, gains)
        surplus = sharing.savings(pairs, ahead, failures) - sharing.extra_power(gains)
        return surplus.argmax(axis=1), ahead[:, 0] - surplus.max(axis=1)

    def _mean_ahead(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Virtual experience: each copy's state meets the new gains of `count` copies that were in its band.

        With few copies, the luck of which state meets a deep fade would otherwise decide the values.
        """
        states, gains = self._env.now()
        borrowed = np.tile(gains, count)
        for user, bands in enumerate(played_bands(self._sharing, self._env)):
            for members in bands.astype(bool):
                places = np.tile(members, count)
                borrowed[user, places] = rng.choice(gains[user, members], places.sum())
        return self._choose(np.tile(states, count), borrowed)[1].reshape(count, -1).mean(axis=0)

    def _values(self, features: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return self._network(torch.from_numpy(features))[..., 0].numpy().astype(float) * self._price

    def _table(self) -> np.ndarray:
        return self._values(self._features.of(self._states.pairs))

    def _fit(self, features: np.ndarray, targets: np.ndarray) -> None:
        values = self._network(torch.from_numpy(features))[:, 0]
        errors = values.detach().numpy() - targets
        errors -= explained(self._control_variates(), errors)
        self._optimizer.zero_grad()
        values.backward(torch.from_numpy((errors / len(errors)).astype(np.float32)))
        self._optimizer.step()

    def _control_variates(self) -> np.ndarray:
        bands = [row for own in played_bands(self._sharing, self._env) for row in own[1:]]
        rows = [np.ones(self._env.copies), *bands, *new_draws(self._sharing, self._env)]
        return np.array(rows[: max(self._env.copies // LEAST_COPIES_A_ROW, 1)])

    def scheduler(self, scale: float = 1.0) -> Any:
        forms, layers = forms_for(self._known.rules), stored_layers(self._network)
        return forms.of_value_network(
            layers, scale * self._price, self._failures.rates, lambda: scale * self._table()
        )


def train(make_env: Any, steps: int, seed: int, settings: Settings | None = None) -> Learning:
    return in_rounds(DeepPdsLearner, make_env, steps, seed, (settings or Settings()).within(steps))
