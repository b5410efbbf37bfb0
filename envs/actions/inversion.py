"""Channel inversion: the transmitter knows the gain, and sets the power that its rate needs.

An action is a rate. Its cost is a line in 1/gain, so the best ones are thresholds in closed form.
"""

from collections.abc import Sequence

import numpy as np

from delaypower.envs.actions.failures import after_failures, mean_over_failures
from delaypower.envs.actions.pieces import Pieces
from delaypower.envs.actions.table import ActionTable, Behaviour
from delaypower.envs.channels.band_process import Fading

AT_THE_PEAK = 1 - 1e-12  # a power that equals the peak but for rounding is allowed


class ChannelInversion(ActionTable):
    def __init__(
        self, energy: Sequence[float], circuit: float, peak: float | None, fading: Fading, error_rate: float
    ) -> None:
        rates, self._peak = np.arange(len(energy)), peak or np.inf
        floors = np.divide(energy, self._peak) * AT_THE_PEAK
        super().__init__(rates, np.array(energy), circuit * (rates > 0), floors, fading, error_rate)

    def sent(self, action: np.ndarray) -> np.ndarray:
        return action

    def by_outcome(self, chances: np.ndarray) -> np.ndarray:
        return chances

    def best(self, future: np.ndarray, blocked: np.ndarray, error_rate: float | None = None) -> Pieces:
        ahead = mean_over_failures(future, self.error_rate if error_rate is None else error_rate)
        return Pieces(best_thresholds(self.energy, ahead + blocked + self.fixed, self.floors), self.all)

    def best_at_any_power(self, future: np.ndarray, blocked: np.ndarray) -> Pieces:
        """A rate that beats all lower ones is sent as soon as the peak power allows it."""
        ahead = mean_over_failures(future, self.error_rate) + blocked
        wins = ahead[..., 1:] < np.minimum.accumulate(ahead, axis=2)[..., :-1]
        starts = np.where(wins, self.floors[1:], np.inf)
        return Pieces(np.minimum.accumulate(starts[..., ::-1], axis=2)[..., ::-1], self.all)

    def behaviour_of_best(self, best: Pieces) -> Behaviour:
        """Each rate has one piece, above its floor, so nothing needs clipping or gathering."""
        send, power = np.empty((*best.edges.shape[:2], self.count)), np.empty(best.edges.shape[:2])
        for band, law in enumerate(self.fading.laws):
            send[:, band], inverse = law.pieces(best.edges[:, band])
            power[:, band] = inverse @ self.energy + send[:, band] @ self.fixed
        return Behaviour(send, after_failures(send, self.error_rate), power)

    def packet_price(self, rate: int, mean_inverse: float) -> float:
        energy = (self.energy[rate] - self.energy[0]) * mean_inverse
        return float(min(energy, self._peak) + self.fixed[-1]) / rate

    def price_range(self, packets: int) -> tuple[float, float]:
        steps = np.diff(self.energy)
        dearest = min(packets * float(steps.max()) / self.fading.low, self._peak) + self.fixed[-1]
        return float(steps[steps > 0].min()) / self.fading.high, float(dearest) / (1 - self.error_rate)


def best_thresholds(energy: np.ndarray, future: np.ndarray, floors: np.ndarray | None = None) -> np.ndarray:
    """Above which gain at least 1, 2, … packets are sent, along the last axis.

    `future` is infinite for a rate that is not allowed. A threshold of 0 means always and one of
    infinity never. The energy table need not be convex: a rate that never wins gets no interval.
    `floors` are the gains above which a peak power allows each rate.
    """
    # A rate beats all lower ones while 1/gain stays below its entry here.
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        wins = (future[..., :1] - future[..., 1:]) / (energy[1:] - energy[0])
        for lower in range(1, len(energy) - 1):
            crossing = (future[..., lower, None] - future[..., lower + 1 :]) / (
                energy[lower + 1 :] - energy[lower]
            )
            np.fmin(wins[..., lower:], crossing, out=wins[..., lower:])
        if floors is not None and floors[-1]:
            np.minimum(wins, 1 / floors[1:], out=wins)
        at_least = np.fmax.accumulate(wins[..., ::-1], axis=-1)[..., ::-1]
        return 1 / np.where(at_least > 0, at_least, 0.0)
