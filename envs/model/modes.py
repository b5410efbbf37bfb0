"""A transmitter's mode: the part of its state that its own actions set, apart from the queue.

An action has an **outcome**. Outcomes 0 to `max_rate` are that so many packets leave, and a failed block has
outcome 0. Any later outcome sends nothing. The outcome decides both the packets left and the next mode, so a
new kind of mode is one more set of these tables.
"""

from typing import NamedTuple

import numpy as np
from pydantic import Field

from delaypower.common import limits
from delaypower.common.checks import Number, Spec, Whole


class Modes(NamedTuple):
    """Tables by `[mode, outcome]`. A link starts in mode 0."""

    clipped: np.ndarray  # what a request for this outcome becomes in this mode
    following: np.ndarray  # the next mode
    power: np.ndarray  # spent on top of the action's own


def always_on(max_rate: int) -> Modes:
    outcomes = np.arange(max_rate + 1)[None]
    return Modes(outcomes, np.zeros_like(outcomes), np.zeros(outcomes.shape))


class Sleep(Spec):
    """A link's `sleep` key. The mode is the number of slots that must pass before the link can send.

    Attributes:
        awake_power: Spent in each slot that begins awake, unless the link goes to sleep in it.
        wake_energy: Spent once, in the slot in which it starts to wake.
        wake_slots: The slots that waking takes, that one included.
    """

    awake_power: Number = Field(ge=0, le=limits.GREATEST_PRICE)
    wake_energy: Number = Field(ge=0, le=limits.GREATEST_PRICE)
    wake_slots: Whole = Field(1, ge=1, le=limits.WAKE_SLOTS)

    @property
    def names(self) -> tuple[str, ...]:
        return ("awake", *(f"awake in {slots}" for slots in range(1, self.wake_slots)), "asleep")

    def modes(self, max_rate: int) -> Modes:
        awake, asleep, sleep = 0, self.wake_slots, max_rate + 1
        mode, outcome = np.indices((asleep + 1, sleep + 1))
        sleeps = (outcome == sleep) & np.isin(mode, (awake, asleep))
        return Modes(
            clipped=np.where(sleeps | (mode == awake), outcome, 0),
            following=np.where(sleeps, asleep, np.maximum(mode - 1, awake)),
            power=np.select(
                [sleeps, mode == awake, mode == asleep], [0.0, self.awake_power, self.wake_energy]
            ),
        )
