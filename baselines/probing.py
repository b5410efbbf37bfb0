"""Turning any scheduler into a threshold policy by finding the gains at which it switches."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from delaypower.baselines.policies import Policy, ThresholdPolicy, pack_pieces
from delaypower.envs import limits
from delaypower.envs.checks import whole
from delaypower.envs.dynamics import dynamics_of
from delaypower.envs.errors import InputError
from delaypower.envs.link import Link

GRID = 2_048
BATCH = 65_536

Scheduler = Callable[[np.ndarray], Any]


def network_inputs(model: Any, link: Link, observations: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """Observations as the model saw them in training, and its masks if it takes any."""
    extras = {}
    if "action_masks" in inspect.signature(model.predict).parameters:
        extras["action_masks"] = dynamics_of(link).allowed[observations[:, 0].astype(np.intp)]
    normaliser = model.get_vec_normalize_env() if hasattr(model, "get_vec_normalize_env") else None
    return (observations if normaliser is None else normaliser.normalize_obs(observations)), extras


def as_scheduler(policy: Any, link: Link) -> Scheduler:
    """A function from (n, 2) observations to n actions."""
    if not hasattr(policy, "predict"):
        if not callable(policy):
            raise InputError(
                f"policy: must be a policy, a model with predict, or a function, not {policy!r:.60}; "
                "load_policy opens a saved one"
            )
        return policy
    _check_spaces(policy, link)
    parameters = inspect.signature(policy.predict).parameters.values()
    takes_mode = any(p.name == "deterministic" or p.kind is p.VAR_KEYWORD for p in parameters)
    mode = {"deterministic": True} if takes_mode else {}

    def schedule(observations: np.ndarray) -> Any:
        inputs, extras = network_inputs(policy, link, observations)
        answer = policy.predict(inputs, **mode, **extras)
        if isinstance(answer, tuple) and answer[1] is not None:
            raise InputError(
                "policy: it keeps a hidden state, but only functions of (queue, gain) can be scored"
            )
        return answer[0] if isinstance(answer, tuple) else answer

    return schedule


def as_policy(policy: Any, link: Link, grid: int = GRID, lam: float | None = None) -> Policy:
    """Our policies as they are; anything else probed on a grid and then by bisection.

    The edges are exact to float32, in which gains are observed. A piece can be missed only if it
    lies between two neighbouring grid gains that get the same rate.
    """
    grid = whole("grid", grid, least=4, most=1 << 22)
    if isinstance(policy, Policy):
        policy.check_fits(link)
        return policy
    probe = _Probe(as_scheduler(policy, link), link, grid)
    rows = max(BATCH // len(probe.gains), 1)
    found, pieces = [], 0
    for first in range(0, link.buffer + 1, rows):
        found.append(probe.pieces(np.arange(first, min(first + rows, link.buffer + 1))))
        pieces += len(found[-1][0])
        limits.refuse_above(limits.TABLE_ENTRIES, pieces, "policy: the number of switches")
    queue, start, rate = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((start, queue))
    return ThresholdPolicy(link, *pack_pieces(queue[order], start[order], rate[order]), lam)


class _Probe:
    def __init__(self, scheduler: Scheduler, link: Link, grid: int) -> None:
        self._scheduler, self._dynamics = scheduler, dynamics_of(link)
        self.gains = np.unique(self._dynamics.fading.spread(grid).astype(np.float32))
        rng = np.random.default_rng(0)
        queue, gain = rng.integers(link.buffer + 1, size=4_096), rng.choice(self.gains, 4_096)
        if (self._sent(queue, gain) != self._sent(queue, gain)).any():
            raise InputError(
                "policy: it answers the same observation in different ways, so it has no thresholds; "
                "describe it as a RandomizedPolicy, or use simulate"
            )

    def pieces(self, queues: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The queue, starting gain and rate of every piece of these queue lengths."""
        gains, fading = self.gains, self._dynamics.fading
        sent = self._sent(np.repeat(queues, len(gains)), np.tile(gains, len(queues))).reshape(len(queues), -1)
        found = [(queues, np.zeros(len(queues)), sent[:, 0])]
        row, cell = np.nonzero(sent[:, 1:] != sent[:, :-1])
        if fading.atoms is not None:
            found.append((queues[row], fading.settle(fading.atoms[cell]), sent[row, cell + 1]))
        else:
            # Positive floats are ordered as their bit patterns, so halving those ends on neighbours.
            bits = gains.view(np.int32)
            found += self._bisect(
                np.stack([queues[row], bits[cell], bits[cell + 1], sent[row, cell], sent[row, cell + 1]])
            )
        queue, start, rate = map(np.concatenate, zip(*found, strict=True))
        return queue, start, rate

    def _bisect(self, brackets: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Follow every half whose ends differ. Rows: queue, low and high bits, and the rates there."""
        found = []
        while brackets.size:
            limits.refuse_above(16 * BATCH, brackets.shape[1], "policy: the number of switches")
            closed = brackets[2] - brackets[1] == 1
            queue, low, _, _, rate = brackets[:, closed]
            found.append((queue, _as_gain(low).astype(float), rate))
            queue, low, high, low_rate, high_rate = brackets[:, ~closed]
            middle = (low + high) // 2
            rate = self._sent(queue, _as_gain(middle)) if queue.size else queue
            brackets = np.hstack(
                [[queue, low, middle, low_rate, rate], [queue, middle, high, rate, high_rate]]
            )
            brackets = brackets[:, brackets[3] != brackets[4]]
        return found

    def _sent(self, queue: np.ndarray, gain: np.ndarray) -> np.ndarray:
        actions = self._scheduler(np.column_stack([queue.astype(np.float32), gain]))
        return self._dynamics.sent[queue, self._dynamics.requests(actions, len(queue))]


def _as_gain(bits: np.ndarray) -> np.ndarray:
    return bits.astype(np.int32).view(np.float32)


def _check_spaces(model: Any, link: Link) -> None:
    actions = getattr(model, "action_space", None)
    observations = getattr(model, "observation_space", None)
    if actions is not None and getattr(actions, "n", None) != link.max_rate + 1:
        raise InputError(
            f"policy: it does not fit this link: it acts in {actions}, but max_rate is {link.max_rate}"
        )
    if observations is None:
        return
    if observations.shape != (2,):
        raise InputError(f"policy: it does not fit this link: it observes {observations}, not [queue, gain]")
    if observations.high[0] != link.buffer:
        raise InputError(
            f"policy: it does not fit this link: it observes queues up to {observations.high[0]:g}, but the "
            f"buffer is {link.buffer}. If a wrapper changed them, pass a function that does the same"
        )
