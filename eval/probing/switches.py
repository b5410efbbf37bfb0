"""Turning any scheduler into a threshold policy by finding the gains at which it switches."""

from typing import Any

import numpy as np

from delaypower.baselines.policies.piecewise import Policy, ThresholdPolicy
from delaypower.baselines.policies.policy_files import AnyPolicy
from delaypower.common import limits
from delaypower.common.checks import whole
from delaypower.envs.actions.pieces import pack_pieces
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link
from delaypower.eval.probing.asking import Scheduler
from delaypower.eval.probing.memory import check_memoryless

GRID = 2_048
BATCH = 65_536


def check_grid(grid: int) -> int:
    return whole("grid", grid, least=4, most=1 << 22)


def as_policy(policy: Any, link: Link, grid: int = GRID, lam: float | None = None) -> Policy:
    """Our policies as they are; anything else probed on a grid and then by bisection.

    The edges are exact to float32, in which gains are observed. A piece can be missed only if it
    lies between two neighbouring grid gains that get the same rate.
    """
    grid = check_grid(grid)
    if isinstance(policy, AnyPolicy):
        policy.check_fits(link)
    if isinstance(policy, Policy):
        return policy
    probe = _Probe(policy if isinstance(policy, Scheduler) else Scheduler(policy, link), link, grid)
    rows = max(BATCH // len(probe.gains), 1)
    found, pieces = [], 0
    states = dynamics_of(link).states
    for first in range(0, states.count, rows):
        found.append(probe.pieces(states.all[first : first + rows]))
        pieces += len(found[-1][0])
        limits.refuse_above(limits.TABLE_ENTRIES, pieces, "policy: the number of switches")
    state, start, rate = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((start, state))
    return ThresholdPolicy(link, *pack_pieces(state[order], start[order], rate[order]), lam, by_state=True)


class _Probe:
    def __init__(self, scheduler: Scheduler, link: Link, grid: int) -> None:
        self._sent, self._dynamics = scheduler.sent, dynamics_of(link)
        self.gains = np.unique(self._dynamics.fading.spread(grid).astype(np.float32))
        check_memoryless(scheduler.sent, link, not scheduler.is_trusted, self.gains)

    def pieces(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The state, starting gain and rate of every piece of these states."""
        gains, fading = self.gains, self._dynamics.fading
        sent = self._sent(np.repeat(states, len(gains)), np.tile(gains, len(states))).reshape(len(states), -1)
        found = [(states, np.zeros(len(states)), sent[:, 0])]
        row, cell = np.nonzero(sent[:, 1:] != sent[:, :-1])
        if fading.atoms is not None:
            found.append((states[row], fading.settle(fading.atoms[cell]), sent[row, cell + 1]))
        else:
            # Positive floats are ordered as their bit patterns, so halving those ends on neighbours.
            bits = gains.view(np.int32)
            found += self._bisect(
                np.stack([states[row], bits[cell], bits[cell + 1], sent[row, cell], sent[row, cell + 1]])
            )
        state, start, rate = map(np.concatenate, zip(*found, strict=True))
        return state, start, rate

    def _bisect(self, brackets: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Follow every half whose ends differ. Rows: state, low and high bits, and the rates there."""
        found = []
        while brackets.size:
            limits.refuse_above(16 * BATCH, brackets.shape[1], "policy: the number of switches")
            closed = brackets[2] - brackets[1] == 1
            state, low, _, _, rate = brackets[:, closed]
            found.append((state, _as_gain(low).astype(float), rate))
            state, low, high, low_rate, high_rate = brackets[:, ~closed]
            middle = (low + high) // 2
            rate = self._sent(state, _as_gain(middle)) if state.size else state
            brackets = np.hstack(
                [[state, low, middle, low_rate, rate], [state, middle, high, rate, high_rate]]
            )
            brackets = brackets[:, brackets[3] != brackets[4]]
        return found


def _as_gain(bits: np.ndarray) -> np.ndarray:
    return bits.astype(np.int32).view(np.float32)
