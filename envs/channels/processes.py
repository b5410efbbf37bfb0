"""How a channel is played: the true gains and the reports of many copies, a block of slots at a time."""

from abc import ABC, abstractmethod

import numpy as np

from delaypower.common import limits
from delaypower.envs.channels.band_process import Fading

WIDEST_ERROR = 7.0  # of a report, in standard deviations

Block = tuple[np.ndarray, np.ndarray]  # the reports and the true gains, each `[slot, copy]`


class Process(ABC):
    """Its reports lie from `low` to `high`."""

    low: float
    high: float

    @abstractmethod
    def start(self, rng: np.random.Generator, rewind: bool, unused: int) -> None:
        """Begin an episode, which has a seed if `rewind`. The last one left `unused` slots unplayed."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, slots: int) -> Block: ...

    @abstractmethod
    def take_back(self, slots: int, reports: np.ndarray) -> np.ndarray:
        """Forget the last block's last `slots`. Returns the true gains of the slot with these `reports`."""


class BandProcess(Process):
    """The band follows a Markov chain, and the gain is drawn anew within it."""

    def __init__(self, fading: Fading, copies: int) -> None:
        self._fading, self._copies, self.low, self.high = fading, copies, fading.low, fading.high

    def start(self, rng: np.random.Generator, rewind: bool, unused: int) -> None:
        self._bands = self._fading.chain.first(rng, self._copies)

    def draw(self, rng: np.random.Generator, slots: int) -> Block:
        shares = rng.random((slots, self._copies))
        if self._fading.bands == 1:
            return (gains := self._fading.gains_at(shares, self._bands)), gains
        path = self._fading.chain.walk(self._bands, rng.random(shares.shape))
        gains, self._bands = self._fading.gains_at(shares, path), path[-1]
        return gains, gains

    def take_back(self, slots: int, reports: np.ndarray) -> np.ndarray:
        self._bands = self._fading.band_of(reports)
        return reports


class Playback(Process):
    """A recording in a loop, with the copies evenly spread over it. Its first `lag` gains only report."""

    def __init__(self, gains: np.ndarray, copies: int, lag: int = 0) -> None:
        self._reports, self.gains = gains[: len(gains) - lag], gains[lag:]
        self.starts, self._position = np.arange(copies) * len(self.gains) // copies, 0
        self.low, self.high = self._reports.min(), self._reports.max()

    def start(self, rng: np.random.Generator, rewind: bool, unused: int) -> None:
        rng.random(len(self.starts))  # as every channel draws, so that a seed's arrivals stay the same
        self._position = 0 if rewind else self._position - unused

    def draw(self, rng: np.random.Generator, slots: int) -> Block:
        places = (self.starts + self._position + np.arange(slots)[:, None]) % len(self.gains)
        self._position += slots
        return self._reports[places], self.gains[places]

    def take_back(self, slots: int, reports: np.ndarray) -> np.ndarray:
        self._position -= slots
        return self.gains[(self.starts + self._position - 1) % len(self.gains)]


class RandomPlayback(Playback):
    """Each copy begins each episode at a random place."""

    def start(self, rng: np.random.Generator, rewind: bool, unused: int) -> None:
        self.starts, self._position = rng.integers(len(self.gains), size=len(self.starts)), 0


class LateReports(Process):
    """Every `period` slots, the report becomes the gain of `lag` slots before, with a lognormal error."""

    def __init__(self, true: Process, lag: int, period: int, error_db: float) -> None:
        self._true, self._lag, self._period, self._error_db = true, lag, period, error_db
        reach = 10 ** (WIDEST_ERROR * error_db / 10)
        self.low = max(true.low / reach, limits.LEAST_GAIN)
        self.high = min(true.high * reach, limits.GREATEST_GAIN)

    def start(self, rng: np.random.Generator, rewind: bool, unused: int) -> None:
        self._true.start(rng, rewind, unused)
        self._reports, self._gains = self._true.draw(rng, self._lag + 1)
        self._slot = 0

    def draw(self, rng: np.random.Generator, slots: int) -> Block:
        """It keeps the block, after the last report and the last `lag + 1` gains before it."""
        self._gains = np.vstack([self._gains[-self._lag - 1 :], self._true.draw(rng, slots)[1]])
        is_due = (self._slot + np.arange(slots)) % self._period == 0
        fresh = self._gains[1 : slots + 1][is_due]
        if self._error_db:
            fresh = (fresh * 10 ** rng.normal(0, self._error_db / 10, fresh.shape)).clip(self.low, self.high)
        self._reports = np.vstack([self._reports[-1:], fresh])[np.append(0, np.cumsum(is_due))]
        self._slot += slots
        return self._reports[1:], self._gains[-slots:]

    def take_back(self, slots: int, reports: np.ndarray) -> np.ndarray:
        self._slot -= slots
        self._reports, self._gains = (each[: len(each) - slots] for each in (self._reports, self._gains))
        return self._true.take_back(slots, self._gains[-1])
