"""What a policy does in each state, and in the long run."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Behaviour:
    """All that matters of a policy, with the gain averaged out."""

    send: np.ndarray  # [state, band, rate]: the probability of sending at that rate
    power: np.ndarray  # [state, band]: the mean energy of the slot


@dataclass(frozen=True)
class Averages:
    """Means per slot. Packets are dropped by expiring, or by being refused at a full buffer."""

    occupancy: np.ndarray  # [state, band]
    power: float
    queue: float
    delivered: float
    expired: float
    refused: float

    @property
    def dropped(self) -> float:
        return self.expired + self.refused

    @property
    def entered(self) -> float:
        return self.delivered + self.expired

    @property
    def delay(self) -> float:
        return self.queue / self.entered if self.entered > 0 else math.inf

    @property
    def loss(self) -> float:
        return self.dropped / (self.delivered + self.dropped)
