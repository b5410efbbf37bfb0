"""What the single and the batched environments share: spaces, reset options and render modes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from delaypower.common.checks import whole
from delaypower.common.errors import InputError
from delaypower.common.extras import require
from delaypower.envs.model.draws import Draws
from delaypower.envs.model.dynamics import Dynamics
from delaypower.envs.model.sharing import Sharing
from delaypower.envs.model.states import States

Action = int | np.integer | Sequence[int] | np.ndarray  # one number, or one for each block or copy
Info = dict[str, Any]

EPISODE_SLOTS = 1_000
BY_USER = ("queues", "arrivals", "deliveries", "losses", "refusals")
OTHERS_OPTIONS = ("minari_autoseed",)  # meant for a wrapper, which passes them on


def observation_space(states: States, draws: Draws) -> spaces.Box:
    least, most = np.float32(draws.low), np.float32(draws.high)
    low, high = np.zeros(states.width, np.float32), states.seen.max(axis=0)
    # Gymnasium warns of a box with equal bounds, as a single gain would give.
    low[1] = least if least < most and not draws.can_be_off else 0
    high[0] = states.layout.buffer
    high[1] = most
    return spaces.Box(low, high, dtype=np.float32)


def action_space(sharing: Sharing) -> spaces.Discrete | spaces.MultiDiscrete:
    if sharing.blocks == 1:
        return spaces.Discrete(sharing.actions)
    return spaces.MultiDiscrete([sharing.actions] * sharing.blocks)


def reward_space(dynamics: Dynamics, draws: Draws) -> spaces.Box:
    """Of the reward vector `(-energy, -queue)`."""
    most_power = dynamics.actions.power(dynamics.actions.all, draws.low).max() + dynamics.mode_power.max()
    worst = dynamics.cost(most_power, 0, dynamics.max_arrival + dynamics.expired.max(), 0.0)
    return spaces.Box(-np.array([worst, dynamics.buffer]), np.zeros(2), dtype=np.float64)


def end_to_end(boxes: Sequence[spaces.Box]) -> spaces.Box:
    low, high = np.hstack([(box.low, box.high) for box in boxes])
    return spaces.Box(low, high, dtype=np.float32)


def by_user(own: Any) -> dict[str, np.ndarray]:
    """From `[user, figure]`, or `[user, figure, copy]`, in the order of `BY_USER`."""
    table = np.array(own, np.intp)
    table = table.T if table.ndim == 2 else table.transpose(1, 2, 0)
    return {key: table[place] for place, key in enumerate(BY_USER)}


def start_queues(options: dict[str, Any] | None, sharing: Sharing, copies: int) -> np.ndarray | None:
    """`[user, copy]`: the queue lengths that reset's options ask for. Their packets are as new as can be."""
    options = {key: value for key, value in (options or {}).items() if key not in OTHERS_OPTIONS}
    if not options:
        return None
    if options.keys() != {"queue"}:
        raise InputError(f'options: the only key is "queue", not {sorted(options.keys() - {"queue"})}')
    asked, users = np.ravel(options["queue"]).tolist(), len(sharing.users)
    if len(asked) not in (1, users, copies * users):
        each = f"of the {copies} copies" if users == 1 else f"of the {users} users"
        raise InputError(f"queue: give one length, or one for each {each}, not {len(asked)}")
    lengths = np.resize([whole("queue", length) for length in asked], (copies, users)).T
    for user, own in zip(sharing.users, lengths, strict=True):
        whole("queue", int(own.max()), most=user.states.longest)
        phase = user.link.traffic.first_phase
        if phase is not None and (user.states.holding(own, phase) < 0).any():
            raise InputError(
                f"queue: the offset starts the link in phase {phase}, which cannot hold {own.max()}"
            )
    return lengths


def plain_seed(seed: Any) -> int | None:
    return None if seed is None else whole("seed", seed)


def check_render_mode(mode: str | None, modes: list[str]) -> str | None:
    if mode == "human":
        require("render", 'render_mode="human"')
    if mode is not None and mode not in modes:
        raise InputError(f"render_mode: must be one of {', '.join(modes)}, not {mode!r}")
    return mode
