"""The rules of one slot. The environments, the solvers and the scorer all take them from here."""

from functools import lru_cache
from typing import Any

import numpy as np

from delaypower.common.errors import InputError
from delaypower.envs.channels.kinds import fading_of
from delaypower.envs.model.link import Link


class QueueRule:
    """What a transmitter knows without measuring anything: its rates, energies and buffer."""

    def __init__(self, link: Link) -> None:
        self.buffer, self.max_rate, self.max_arrival = link.buffer, link.max_rate, link.max_arrival
        self.energy = np.array(link.energy)
        self.drop_penalty = link.drop_penalty
        self.queues, self.rates = np.arange(link.buffer + 1), np.arange(link.max_rate + 1)
        may_keep = link.buffer - self.max_arrival if link.overflow == "forbid" else link.buffer
        least, most = np.maximum(self.queues - may_keep, 0), np.minimum(self.queues, link.max_rate)
        # Indexed by [queue, request].
        self.sent = np.clip(self.rates, least[:, None], most[:, None])
        self.allowed = self.sent == self.rates
        self.left = self.queues[:, None] - self.sent

    def admit(self, offered: Any) -> tuple[np.ndarray, np.ndarray]:
        """The new queue and the packets dropped, when leftovers and arrivals add up to `offered`."""
        queue = np.minimum(offered, self.buffer)
        return queue, offered - queue

    def cost(self, power: Any, queue: Any, dropped: Any, lam: float) -> Any:
        """Minus the reward, for numbers or arrays."""
        return power + lam * queue + self.drop_penalty * dropped

    def read(self, observations: Any) -> tuple[np.ndarray, np.ndarray]:
        """The queues and gains of raw observations, in the shape of their leading axes."""
        try:
            values = np.asarray(observations, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"observation: must be numbers, not {observations!r:.60}") from None
        if values.shape[-1:] != (2,):
            raise InputError(
                f"observation: must be [queue, gain] or rows of them, not of shape {values.shape}"
            )
        queue, gain = values[..., 0], values[..., 1]
        if not ((queue >= 0) & (queue <= self.buffer) & (queue == np.floor(queue)) & (gain > 0)).all():
            raise InputError(f"observation: needs a whole queue from 0 to {self.buffer} and a gain above 0")
        return queue.astype(np.intp), gain

    def requests(self, actions: Any, count: int) -> np.ndarray:
        """`count` actions as integers, or an error that names the first one outside the action space."""
        values = np.asarray(actions)
        if values.size != count or values.dtype.kind not in "biuf":
            raise InputError(f"action: expected {count} whole number(s), not {actions!r:.60}")
        values = values.reshape(count)
        if values.dtype.kind == "f" or values.min(initial=0) < 0 or values.max(initial=0) > self.max_rate:
            invalid = values[~np.isin(values, self.rates)]
            if invalid.size:
                raise InputError(
                    f"action: must be a whole number from 0 to {self.max_rate}, not {invalid[0]}"
                )
        return values.astype(np.intp, copy=False)


class Dynamics(QueueRule):
    """The queue rule together with the laws of arrivals and gains."""

    def __init__(self, link: Link) -> None:
        super().__init__(link)
        self.link = link
        self.fading = fading_of(link.channel)
        self.arrivals = np.array(link.arrivals[: self.max_arrival + 1]) / sum(link.arrivals)
        self.counts = np.arange(self.max_arrival + 1)
        self.mean_arrival = float(self.arrivals @ self.counts)
        # Indexed by [packets left after sending, arrivals].
        self.next_queue, dropped = self.admit(self.queues[:, None] + self.counts)
        self.mean_dropped = dropped @ self.arrivals
        self.first_queue = np.bincount(self.next_queue[0], self.arrivals, minlength=link.buffer + 1)

    @property
    def packet_price(self) -> float:
        """A rough energy per packet at the mean load, which sets scales without solving anything."""
        rate = min(int(np.ceil(self.mean_arrival)), self.max_rate)
        return (self.energy[rate] - self.energy[0]) / rate * self.fading.mean_inverse


@lru_cache(maxsize=8)
def dynamics_of(link: Link) -> Dynamics:
    return Dynamics(link)
