"""One pass over recorded gains, in which only arrivals, phases and failed blocks are random.

Forwards, the state's distribution gives a policy's exact means. Backwards, the least expected cost
to go gives the hindsight bound. Both take blocks of rows, so memory does not grow with the log.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from delaypower.baselines.chains.averages import Averages
from delaypower.baselines.chains.chain import Chain, chain_of
from delaypower.baselines.replays.senders import Sender
from delaypower.baselines.solver.results import Score, figures, lagrangian
from delaypower.common.progress import reporting
from delaypower.envs.model.link import Link

BLOCK_ENTRIES = 1 << 17
MOST_DENSE_STATES = 160  # below this, a sparse product's overhead costs more than the zeros
NEGLIGIBLE = 1e-200  # subnormal numbers would slow every product


@dataclass(frozen=True)
class ReplayScore(Score):
    """The exact means of one pass over a recording, from the reset distribution.

    `hindsight` is the least Lagrangian of a scheduler that knows every gain but no arrival, and `gap`
    is against it. Even the best policy that cannot see ahead has a gap above 0.
    """

    hindsight: float


def score_on(sender: Sender, link: Link, gains: np.ndarray, lam: float) -> ReplayScore:
    with reporting() as report:
        averages = forward(sender, link, gains, lambda share, text: report(share / 2, text))
        bound = hindsight(link, gains, lam, lambda share, text: report((1 + share) / 2, text))
    cost = lagrangian(link, averages, lam)
    gap = cost / bound - 1 if bound else np.inf if cost else 0.0
    return ReplayScore(*figures(link, averages, lam), gap, bound)


def forward(sender: Sender, link: Link, gains: np.ndarray, report: Callable[[float, str], None]) -> Averages:
    chain = chain_of(link)
    dynamics, arrive = chain.dynamics, _product(chain.arriving.T)
    left, rows, sending = dynamics.left.ravel(), _block_rows(chain), np.zeros(dynamics.left.shape)
    quiet, shares, power = _until_first_draw(link, gains)
    sending[0, 0] = quiet
    for first in range(quiet, len(gains), rows):
        block = gains[first : first + rows]
        flows = sender.sending(block)
        for flow in flows:
            flow *= shares[:, None]
            shares = arrive(np.bincount(left, dynamics.leaving(flow).ravel(), len(shares)))
        shares[shares < NEGLIGIBLE] = 0.0
        sending += flows.sum(axis=0)
        power += float(np.einsum("tqs,ts->", flows, dynamics.power(dynamics.rates, block[:, None])))
        report((first + len(block)) / len(gains), "Playing the recording")
    sending /= len(gains)
    totals = chain.totals(sending.sum(axis=1, keepdims=True), sending, power / len(gains))
    # Packets that still wait at the end have entered the queue, and are not lost.
    return replace(totals, delivered=max(dynamics.mean_arrival - totals.dropped, 0.0))


def hindsight(link: Link, gains: np.ndarray, lam: float, report: Callable[[float, str], None]) -> float:
    chain = chain_of(link)
    dynamics, expect, rows = chain.dynamics, _product(chain.arriving), _block_rows(chain)
    states, dropped = dynamics.states, chain.expired + chain.refused
    values, left = np.zeros(states.count), np.ascontiguousarray(dynamics.left.T)
    besides_power = np.where(
        dynamics.allowed, dynamics.cost(0.0, states.queue[:, None], dropped, lam), np.inf
    )
    besides_power = np.ascontiguousarray(besides_power.T)  # the least over rates is quickest along axis 0
    quiet, shares, idle_power = _until_first_draw(link, gains)
    for first in range(0, len(gains) - quiet, rows):
        block = gains[quiet:][::-1][first : first + rows, None]
        power = dynamics.power(dynamics.rates, block)
        power = np.where(dynamics.rates <= dynamics.cap(block), power, np.inf)
        for cost in besides_power + power[..., None]:
            cost += dynamics.if_sent(expect(values).take(left).T).T
            values = np.minimum.reduce(cost)
        report((first + len(block)) / len(gains), "Finding the hindsight cost")
    return float(idle_power + shares @ values) / len(gains)


def _until_first_draw(link: Link, gains: np.ndarray) -> tuple[int, np.ndarray, float]:
    """The slots that an offset keeps empty, the law of the state after them, and their energy."""
    traffic = link.traffic
    quiet = min(traffic.quiet_slots, len(gains))
    shares = chain_of(link).dynamics.first_states(None if traffic.first_phase is None else 0)
    return quiet, shares, float((link.energy[0] / gains[:quiet]).sum())


def _block_rows(chain: Chain) -> int:
    return max(BLOCK_ENTRIES // chain.dynamics.left.size, 1)


def _product(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    return matrix.toarray().dot if matrix.shape[0] <= MOST_DENSE_STATES else matrix.tocsr().__matmul__
