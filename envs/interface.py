"""What the single and the batched environments share: spaces, reset options and render modes."""

from typing import Any

import numpy as np
from gymnasium import spaces

from delaypower.common.checks import whole
from delaypower.common.errors import InputError
from delaypower.envs.model.draws import Draws
from delaypower.envs.model.states import States

EPISODE_SLOTS = 1_000


def observation_space(states: States, draws: Draws) -> spaces.Box:
    least, most = np.float32(draws.low), np.float32(draws.high)
    low, high = np.zeros(states.width, np.float32), states.seen.max(axis=0)
    # Gymnasium warns of a box with equal bounds, as a single gain would give.
    low[1], high[0], high[1] = least if least < most else 0, states.layout.buffer, most
    return spaces.Box(low, high, dtype=np.float32)


def start_queue(options: dict[str, Any] | None, states: States, copies: int) -> np.ndarray | None:
    """The queue lengths that reset's options ask for, one a copy. Their packets are as new as can be."""
    if not options:
        return None
    if options.keys() != {"queue"}:
        raise InputError(f'options: the only key is "queue", not {sorted(options.keys() - {"queue"})}')
    asked = np.ravel(options["queue"]).tolist()
    if len(asked) not in (1, copies):
        raise InputError(f"queue: give one length, or one for each of the {copies} copies, not {len(asked)}")
    return np.resize([whole("queue", length, most=states.layout.longest) for length in asked], copies)


def plain_seed(seed: Any) -> int | None:
    return None if seed is None else whole("seed", seed)


def check_render_mode(mode: str | None, modes: list[str]) -> str | None:
    if mode is not None and mode not in modes:
        raise InputError(f"render_mode: must be one of {', '.join(modes)}, not {mode!r}")
    return mode
