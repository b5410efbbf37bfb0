"""What a policy sends in every state at recorded gains, asked once for all gains that it treats alike."""

from collections.abc import Callable
from functools import partial

import numpy as np

from delaypower.baselines.policies.piecewise import Policy
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link

KEPT_ENTRIES = 1 << 21
KEPT_GAINS = 8_192


class Sender:
    """A policy as the forward pass needs it.

    Args:
        ask: The probability of sending each rate, for flat arrays of states and gains.
        edges: All the observed gains at which that can change, if they are known.
    """

    def __init__(
        self, link: Link, ask: Callable[[np.ndarray, np.ndarray], np.ndarray], edges: np.ndarray | None = None
    ) -> None:
        self._dynamics, self._ask, self._edges = dynamics_of(link), ask, edges
        self._known: dict[int, np.ndarray] = {}

    @classmethod
    def of(cls, policy: Policy, link: Link) -> "Sender":
        policy.check_fits(link)
        with np.errstate(over="ignore"):
            return cls(link, partial(policy.sending, link), np.unique(policy.edges.astype(np.float32)))

    def sending(self, gains: np.ndarray) -> np.ndarray:
        """A fresh `[gain, state, rate]` array of probabilities."""
        dynamics, observed = self._dynamics, gains.astype(np.float32)
        piece = observed.view(np.int32) if self._edges is None else self._edges.searchsorted(observed)
        kind = piece.astype(np.int64) * dynamics.actions.count + dynamics.actions.cap(gains)
        kinds, examples, which = np.unique(kind, return_index=True, return_inverse=True)
        if len(self._known) > min(KEPT_ENTRIES // dynamics.allowed.size, KEPT_GAINS):
            self._known.clear()
        is_new = np.array([each not in self._known for each in kinds.tolist()])
        if is_new.any():
            new, states = gains[examples[is_new]], dynamics.states
            answers = self._ask(np.tile(states.all, len(new)), np.repeat(new, states.count))
            tables = answers.reshape(len(new), states.count, -1)
            self._known.update(zip(kinds[is_new].tolist(), tables, strict=True))
        return np.array([self._known[each] for each in kinds.tolist()])[which]
