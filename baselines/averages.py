"""What a policy does in the long run."""

import math
from typing import NamedTuple

import numpy as np


class Averages(NamedTuple):
    """Means per slot. Packets are dropped by expiring, or by being refused at a full buffer."""

    occupancy: np.ndarray  # [state, band]
    power: float
    queue: float
    delivered: float
    expired: float
    refused: float
    blocks: float  # the share of slots that send
    failed: float  # and of those in which the block then fails
    asleep: float = 0.0  # the share of slots that begin asleep or waking

    @property
    def users(self) -> list["Averages"]:
        return [self]

    @property
    def dropped(self) -> float:
        return self.expired + self.refused

    @property
    def entered(self) -> float:
        return self.delivered + self.expired

    @property
    def arrived(self) -> float:
        return self.entered + self.refused

    @property
    def delay(self) -> float:
        return self.queue / self.entered if self.entered > 0 else math.inf

    @property
    def bler(self) -> float:
        return self.failed / self.blocks if self.blocks else 0.0

    @property
    def loss(self) -> float:
        return self.dropped / (self.delivered + self.dropped)


class Flows(NamedTuple):
    """What bounds are judged by: means per slot, with the user along the last axis."""

    queue: np.ndarray
    entered: np.ndarray
    dropped: np.ndarray
    arrived: np.ndarray

    @classmethod
    def of(cls, users: list[Averages]) -> "Flows":
        return cls(*np.transpose([[each.queue, each.entered, each.dropped, each.arrived] for each in users]))
