"""The whole distribution of a packet's delay, exactly, when packets leave first in, first out.

One packet is followed from its arrival. The link's state and the packet's place in the queue form a
Markov chain, whose distribution is carried forward a slot at a time. Nothing is subtracted, so a far
tail is as accurate as the median.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from delaypower.baselines.chains.chain import chain_of
from delaypower.common import limits
from delaypower.common.checks import number, whole
from delaypower.common.errors import InputError
from delaypower.envs.actions.table import Behaviour
from delaypower.envs.model.link import Link, LinkLike, as_link
from delaypower.eval.probing.models import PolicyLike
from delaypower.eval.probing.settling import settle_link
from delaypower.eval.probing.switches import GRID
from delaypower.eval.scoring.scorers import behaviour_of, note_idle_grid

NEGLIGIBLE = 1e-35  # states and packets that are rarer than this are left out
TIE = 1 + 1e-9  # 1 - 0.99999 is not quite 1e-5
SLOT_OVERHEAD = 10_000  # what a slot costs however small the table, in entries


def latency(
    policy: PolicyLike, link: LinkLike = None, *, grid: int = GRID, sampled: bool = False
) -> "Latency":
    """The exact distribution of packet delays under a policy. A packet sent on arrival takes 1 slot.

    Example:
        >>> round(dp.latency(dp.solve("paper").policy, "paper").late(2), 4)
        0.1909
    """
    link = as_link(settle_link(policy, link))
    note_idle_grid(policy, grid)
    return Latency(behaviour_of(policy, link, grid, sampled), link)


class Latency:
    """A distribution of delays. Shares are of all arriving packets; `loss` is the share never delivered."""

    def __init__(self, behaviour: Behaviour, link: Link) -> None:
        chain = chain_of(link)
        dynamics, averages = chain.dynamics, chain.averages(behaviour)
        self.loss = averages.loss
        occupancy = averages.occupancy.ravel()
        kept = np.flatnonzero(occupancy > NEGLIGIBLE)
        state = kept // chain.bands
        places = int(dynamics.states.queue[state].max())
        limits.refuse_above(
            limits.TABLE_ENTRIES, len(kept) * places, "policy: for latency, states * longest queue"
        )
        self._most_slots = limits.LATENCY_WORK // (len(kept) * places + SLOT_OVERHEAD)
        self._check_reach(averages.delay if averages.entered else 0)

        chances = behaviour.leave.reshape(len(occupancy), -1)[kept]
        left, targets = np.unique(dynamics.left_pairs[kept], return_inverse=True)
        gone = dynamics.departures + dynamics.expired[state]
        self._onward = chain.arriving_in(kept, left)
        self._advances = {}
        for steps in np.unique(gone[(chances > 0) & (gone < places)]).tolist():
            row, outcome = np.nonzero((gone == steps) & (chances > 0))
            self._advances[steps] = sparse.csr_array(
                (chances[row, outcome], (targets[row, outcome], row)), (len(left), len(kept))
            )
        front = range(min(int(gone.max()), places))
        self._delivery, self._expiry = np.zeros((2, len(kept), len(front)))
        for place in front:
            self._delivery[:, place] = chances @ (place < dynamics.departures)
            self._expiry[:, place] = (chances * (dynamics.departures <= place) * (place < gone)).sum(axis=1)

        self._waiting = _entering(link, chain.leaving(behaviour.leave).T @ occupancy, kept, places)
        self._lost = averages.refused / dynamics.mean_arrival
        self._late, self._delivered = [1.0], [0.0]

    def __repr__(self) -> str:
        return f"Latency(median={self.quantile(0.5)}, p99={self.quantile(0.99)}, loss={self.loss:.3g})"

    def late(self, slots: Any) -> Any:
        """The share not delivered within so many slots, lost packets included. It takes a list too."""
        if np.ndim(slots):
            return np.array([self.late(each) for each in slots])
        slots = whole("slots", slots)
        while len(self._late) <= slots and self._advance():
            pass
        return self._late[min(slots, len(self._late) - 1)]

    def quantile(self, share: float) -> float:
        """The fewest slots within which this share of packets is delivered. Infinite if too many are lost."""
        if number("share", share) > 1:
            raise InputError(f"share: must be from 0 to 1, such as 0.99, not {share:g}")
        allowed = (1 - share) * TIE
        while self.loss <= allowed < self._late[-1] and self._advance():
            pass
        return next((slots for slots, late in enumerate(self._late) if late <= allowed), math.inf)

    @property
    def mean(self) -> float:
        """The mean delay of the packets that are delivered."""
        while self._waiting.sum() > 1e-17 * sum(self._delivered) and self._advance():
            pass
        total = sum(self._delivered)
        return float(np.arange(len(self._delivered)) @ self._delivered / total) if total else math.inf

    def _advance(self) -> bool:
        """Play one more slot, unless nobody is waiting."""
        waiting = self._waiting  # [state and band, place in the queue]
        if len(self._late) > 1 and waiting.sum() <= NEGLIGIBLE:
            return False
        self._check_reach(len(self._late))
        front = waiting[:, : self._delivery.shape[1]]
        self._delivered.append(float((front * self._delivery).sum()))
        self._lost += float((front * self._expiry).sum())
        left = np.zeros((self._onward.shape[1], waiting.shape[1]))
        for steps, matrix in self._advances.items():
            left[:, : waiting.shape[1] - steps] += matrix @ waiting[:, steps:]
        self._waiting = self._onward @ left
        self._late.append(min(self._lost + float(self._waiting.sum()), self._late[-1]))
        return True

    def _check_reach(self, slots: float) -> None:
        limits.refuse_above(
            self._most_slots, slots, "policy: for latency, the number of slots that packets wait"
        )


def _entering(link: Link, left: np.ndarray, kept: np.ndarray, places: int) -> np.ndarray:
    """Where an arriving packet finds itself, given the shares of what slots leave."""
    dynamics = chain_of(link).dynamics
    arriving, queue, bands = dynamics.arriving, dynamics.states.queue, dynamics.fading.bands
    left = left.reshape(-1, bands) @ dynamics.fading.transitions / dynamics.mean_arrival
    batches = np.zeros((len(queue), len(dynamics.counts), bands))
    np.add.at(
        batches, (arriving.following, arriving.admitted), arriving.chance[:, None] * left[arriving.left]
    )
    # A batch of n puts one packet in each of the last n places.
    from_back = np.cumsum(batches[:, :0:-1], axis=1)[:, ::-1][kept // bands, :, kept % bands]
    row, behind = np.nonzero(from_back)
    waiting = np.zeros((len(kept), places))
    waiting[row, queue[kept // bands][row] - 1 - behind] = from_back[row, behind]
    return waiting
