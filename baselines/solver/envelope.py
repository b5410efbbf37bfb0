"""The best rate at every gain: the lower envelope of the lines energy[rate] / gain + future[rate]."""

import numpy as np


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
