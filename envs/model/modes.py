"""A transmitter's mode: the part of its state that its own actions set, apart from the queue.

An action has an **outcome**. Outcomes 0 to `max_rate` are that so many packets leave, and a failed block has
outcome 0. Any later outcome sends nothing. The outcome decides both the packets left and the next mode, so a
new kind of mode is one more set of these tables.
"""

from typing import NamedTuple

import numpy as np


class Modes(NamedTuple):
    """Tables by `[mode, outcome]`. A link starts in mode 0."""

    clipped: np.ndarray  # what a request for this outcome becomes in this mode
    following: np.ndarray  # the next mode
    power: np.ndarray  # spent on top of the action's own


def always_on(max_rate: int) -> Modes:
    outcomes = np.arange(max_rate + 1)[None]
    return Modes(outcomes, np.zeros_like(outcomes), np.zeros(outcomes.shape))
