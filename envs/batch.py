"""Many copies of a link stepped together in NumPy: the engine of both vector environments."""

from typing import Any

import numpy as np

from delaypower.common import limits
from delaypower.common.checks import number, whole
from delaypower.envs import interface
from delaypower.envs.model.draws import Draws
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import LinkLike, as_link
from delaypower.envs.scorable import Problem, Tape


class Batch:
    """No copy ever terminates, so all share one slot counter and truncate together."""

    def __init__(
        self, copies: int, link: LinkLike, lam: float, max_episode_steps: int | None, replay: Any = None
    ) -> None:
        self.copies = whole("num_envs", copies, least=1, most=limits.COPIES)
        self.link = as_link(link)
        self.problem, self.tape = (
            Problem(self.link, number("lam", lam), replay is not None),
            Tape(self.copies),
        )
        limits.refuse_above(limits.TABLE_ENTRIES, self.copies * self.link.max_rate, "num_envs * max_rate")
        unlimited = max_episode_steps is None or max_episode_steps == -1
        self._limit = None if unlimited else whole("max_episode_steps", max_episode_steps, least=1)
        self.dynamics = dynamics_of(self.link)
        self.draws = Draws(self.dynamics, self.copies, replay)
        self.observation_space = interface.observation_space(self.link.buffer, self.draws)
        # Padded to a width that NumPy gathers a word at a time, several times faster.
        self._masks = np.pad(
            self.dynamics.allowed.astype(np.int8), ((0, 0), (0, -(self.link.max_rate + 1) % 4))
        )
        self._coming: list[tuple[np.ndarray, np.ndarray]] = []
        self.started = False
        self.slot = 0

    @property
    def truncated(self) -> bool:
        return self.slot == self._limit

    def reset(
        self,
        rng: np.random.Generator,
        queue: np.ndarray | None = None,
        *,
        rewind: bool = False,
        bands: np.ndarray | None = None,
    ) -> None:
        """Start anew, or carry on from the given queues and the last slot's bands."""
        if self.tape.running:
            self.slot = 0
            return
        self.draws.restart(rng, rewind=rewind, unused=len(self._coming) + self.started)
        if bands is not None:
            self.draws.bands = bands
        self._coming = []
        arrived, self.gain = self._draw()
        self.queue = self.dynamics.admit(arrived.astype(np.intp))[0] if queue is None else queue
        self.started, self.slot, self._played = True, 0, self.gain

    def step(self, actions: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Play one slot. Returns the rewards and the slot's `info` values, all fresh arrays."""
        dynamics, queue, lam = self.dynamics, self.queue, self.problem.lam
        sent = dynamics.sent.take(queue * (dynamics.max_rate + 1) + dynamics.requests(actions, self.copies))
        power = dynamics.energy.take(sent)
        power /= self.gain
        self._played = self.gain
        arrived, self.gain = self._draw()
        self.queue, self.slot = queue - sent, self.slot + 1
        self.queue += arrived
        waiting = queue.astype(float)
        if self.link.overflow == "forbid":  # everything fits, so the work of admitting is spared
            dropped, cost = np.zeros(self.copies, np.intp), dynamics.cost(power, waiting, 0, lam)
        else:
            self.queue, dropped = dynamics.admit(self.queue)
            cost = dynamics.cost(power, waiting, dropped, lam)
        if self.tape.running:
            self.tape.rows.append((queue, self._played, sent.copy(), dropped.copy()))
        waiting /= dynamics.mean_arrival
        return np.negative(cost, out=cost), {
            "sent": sent,
            "power": power,
            "dropped": dropped,
            "cost": waiting,
        }

    def position(self) -> np.ndarray:
        """The `queue` and `bands` from which a reset carries on as if there had been none."""
        return np.stack([self.queue, self.dynamics.fading.band_of(self._played)])

    def observe(self) -> np.ndarray:
        observations = np.empty((self.copies, 2), dtype=np.float32)
        observations[:, 0], observations[:, 1] = self.queue, self.gain
        return observations

    def masks(self) -> np.ndarray:
        return self._masks.take(self.queue, axis=0)[:, : self.link.max_rate + 1]

    def _draw(self) -> tuple[np.ndarray, np.ndarray]:
        if not self._coming:
            arrivals, gains = self.draws.block()
            self._coming = list(zip(arrivals[::-1], gains[::-1], strict=True))
        return self._coming.pop()
