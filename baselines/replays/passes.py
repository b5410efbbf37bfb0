"""One pass over recorded gains, in which only arrivals, phases and failed blocks are random.

Forwards, the state's distribution gives a policy's exact means. Backwards, the least expected cost
to go gives the hindsight bound. Both take blocks of rows, so memory does not grow with the log.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from delaypower.baselines.averages import Averages
from delaypower.baselines.chains.backward_induction import induction_for
from delaypower.baselines.chains.chain import Chain, chain_of, dense_if_small
from delaypower.baselines.policies.piecewise import Policy
from delaypower.baselines.results import Score, figures, lagrangian
from delaypower.common.progress import reporting
from delaypower.envs.model.draws import Replay
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link

BLOCK_ENTRIES = 1 << 17
NEGLIGIBLE = 1e-200  # subnormal numbers would slow every product
KEPT_ENTRIES = 1 << 21
KEPT_GAINS = 8_192


class Sender:
    """What a policy sends in every state at recorded gains, asked once for all gains that it treats alike.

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


@dataclass(frozen=True)
class ReplayScore(Score):
    """The exact means of one pass over a recording, from the reset distribution.

    `hindsight` is the least Lagrangian of a scheduler that knows every gain but no arrival, and `gap`
    is against it. Even the best policy that cannot see ahead has a gap above 0.
    """

    hindsight: float


def score_on(sender: Sender, link: Link, replay: Replay, lam: float) -> ReplayScore:
    """The recording's reports take the place of the link's `csi`."""
    link, reports, gains = link.without_csi(), replay.reports, replay.gains
    with reporting() as report:
        averages = forward(sender, link, gains, lambda share, text: report(share / 2, text), reports)
        bound = hindsight(link, gains, lam, lambda share, text: report((1 + share) / 2, text))
    cost = lagrangian(link, averages, lam)
    gap = cost / bound - 1 if bound else np.inf if cost else 0.0
    return ReplayScore(**figures(link, averages, lam), gap=gap, hindsight=bound)


def forward(
    sender: Sender, link: Link, gains: np.ndarray, report: Callable[[float, str], None], seen: Any = None
) -> Averages:
    chain = chain_of(link)
    dynamics, arrive = chain.dynamics, dense_if_small(chain.arriving.T).dot
    actions, left, rows = dynamics.actions, dynamics.left.ravel(), _block_rows(chain)
    taken, leave = np.zeros((1, actions.count)), np.zeros(dynamics.left.shape)
    quiet, shares, power = _until_first_draw(link, gains)
    leave[0, 0] = quiet
    for first in range(quiet, len(gains), rows):
        block = gains[first : first + rows, None]
        chances = sender.sending((gains if seen is None else seen)[first : first + rows])
        leaving, visits = actions.leaving(chances, block), np.empty((len(block), len(shares)))
        for slot, own in enumerate(leaving):
            visits[slot] = shares
            shares = arrive(np.bincount(left, (own * shares[:, None]).ravel(), len(shares)))
        shares[shares < NEGLIGIBLE] = 0.0
        leave += np.einsum("tq,tqs->qs", visits, leaving)
        by_slot = (visits[:, None] @ chances)[:, 0]
        taken += by_slot.sum(axis=0)
        power += float((by_slot * actions.power(actions.all, block)).sum())
        report((first + len(block)) / len(gains), "Playing the recording")
    leave /= len(gains)
    send = actions.by_outcome(taken / len(gains))
    totals = chain.totals(leave.sum(axis=1, keepdims=True), send, leave, power / len(gains))
    # Packets that still wait at the end have entered the queue, and are not lost.
    return totals._replace(delivered=max(dynamics.mean_arrival - totals.dropped, 0.0))


def hindsight(link: Link, gains: np.ndarray, lam: float, report: Callable[[float, str], None]) -> float:
    induction, rows = induction_for(link, lam), _block_rows(chain_of(link))
    quiet, shares, idle_power = _until_first_draw(link, gains)
    values = np.zeros((len(shares), 1))
    for end in range(len(gains), quiet, -rows):
        values = induction.least_costs(gains[max(end - rows, quiet) : end, None], values)
        report(1 - max(end - rows - quiet, 0) / len(gains), "Finding the hindsight cost")
    return float(idle_power + shares @ values[:, 0]) / len(gains)


def _until_first_draw(link: Link, gains: np.ndarray) -> tuple[int, np.ndarray, float]:
    """The slots that an offset keeps empty, the law of the state after them, and their energy."""
    traffic = link.traffic
    if link.sleep:  # it may sleep or wake in those slots, so they are played like any other
        if traffic.quiet_slots and getattr(traffic, "period", 0) % 1:
            link.without_sleep("with an offset into a fractional period, an exact score on a recording")
        return 0, chain_of(link).dynamics.first_states(traffic.first_phase), 0.0
    quiet = min(traffic.quiet_slots, len(gains))
    shares = chain_of(link).dynamics.first_states(None if traffic.first_phase is None else 0)
    return quiet, shares, float((link.energy[0] / gains[:quiet]).sum())


def _block_rows(chain: Chain) -> int:
    return max(BLOCK_ENTRIES // chain.dynamics.allowed.size, 1)
