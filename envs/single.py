"""What the single environments of a link and of a cell share: starting, being scored, and being shown."""

from collections import deque
from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np

from delaypower.envs import interface
from delaypower.envs.cost_signal import CostSignal
from delaypower.envs.interface import Action, Info
from delaypower.envs.model.draws import Replay
from delaypower.envs.model.dynamics import Slots
from delaypower.envs.model.link import Link
from delaypower.envs.model.sharing import sharing_of
from delaypower.envs.scorable import Problem, Scorable, StorableSpec, Tape
from delaypower.envs.transmitter import NO_PACKETS, LoggedTransmitter, Rows, Transmitter

# Gymnasium's checker tries every mode that is listed, and a window needs the `render` extra.
MODES = ["human"] * (find_spec("pygame") is not None) + ["rgb_array", "ansi"]
SHOWN_SLOTS = 48


class SingleEnv(Scorable, StorableSpec, gym.Env[np.ndarray, Action]):
    metadata = {"render_modes": MODES, "render_fps": 8}  # noqa: RUF012
    _window: Any = None

    def __init__(self, problem: Problem, replay: Replay | None, render_mode: str | None) -> None:
        self._problem, system, problem.replays = problem, problem.link, replay is not None
        self._sharing, self._tape = sharing_of(system), Tape(1, len(system.users))
        self.render_mode = interface.check_render_mode(render_mode, self.metadata["render_modes"])
        rows = {each: Rows(each) for each in self._sharing.users}
        self._users: list[Transmitter] = [Transmitter(rows[each], replay) for each in self._sharing.users]
        if render_mode:
            logs = [SimpleNamespace(rows=deque(maxlen=SHOWN_SLOTS)) for _ in self._users]
            self._users = list(map(LoggedTransmitter, self._users, logs))
        boxes = [interface.observation_space(user.dynamics.states, user.draws) for user in self._users]
        self.observation_space = interface.end_to_end(boxes)
        self.action_space = interface.action_space(self._sharing)
        by_action = self._sharing.requests.T.tolist() if system.blocks == 1 else []
        self._requests: dict[Action, list[int]] = dict(enumerate(by_action))
        self._gain_places = np.array([own.start + 1 for own in self._sharing.columns])
        # Each user's own mask begins with silence, which the cell has only once.
        self._mask_places = self._sharing.by_block(np.arange(self._sharing.actions) + self._sharing.user_of)
        self._can_fail = self._sharing.can_fail
        self._itemises = problem.bounded is not None or not isinstance(system, Link)
        self._costs = problem.bounded and CostSignal(problem.bounded, self._sharing)
        self.cost_limits = self._costs.limits if self._costs else np.empty(0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, Info]:
        asked = interface.start_queues(options, self._sharing, 1)
        self._note_look(reset=True)
        if not self._tape.running or not hasattr(self._users[0], "row"):
            super().reset(seed=interface.plain_seed(seed))
            for index, user in enumerate(self._users):
                user.restart(self.np_random, seed is not None, None if asked is None else asked[index])
                if isinstance(user, LoggedTransmitter):
                    user.log.rows.clear()
        if self.render_mode == "human":
            self.render()
        observation, mask = self._observe()
        info = {"sent": 0, "power": 0.0, "dropped": 0, "cost": 0.0, "action_mask": mask}
        if self._itemises:
            self._itemise(info, [NO_PACKETS] * len(self._users))
        return observation, info | ({"delivered": 0} if self._can_fail else {})

    def _itemise(self, info: dict[str, Any], tallies: list[tuple[int, ...]]) -> None:
        """Add each user's packets and, under a bound, the costs."""
        info |= interface.by_user(tallies)
        if self._costs:
            info |= self._costs.of(info)

    def action_masks(self) -> np.ndarray:
        """Which actions are feasible now."""
        self._users[0].check_started("action_masks")
        self._note_look()
        return self._observe()[1].astype(bool)

    def _observe(self) -> tuple[np.ndarray, np.ndarray]:
        """The users' arrays are joined whole and then picked from, since slicing each one is slow."""
        observation = np.concatenate([user.row.seen for user in self._users])
        observation[self._gain_places] = [user.gain for user in self._users]
        masks = np.concatenate([user.row.masks[user.cap] for user in self._users])
        return observation, masks.take(self._mask_places)

    def _requests_of(self, action: Any) -> list[int]:
        """What an action asks of each user. A model's usual answers are spared the full check."""
        plain = action.item() if isinstance(action, np.ndarray | np.generic) and action.size == 1 else action
        if type(plain) is int and plain in self._requests:
            return self._requests[plain]
        return self._sharing.requests_of(self._sharing.checked(action, 1))[:, 0].tolist()

    def _now(self) -> tuple[np.ndarray, np.ndarray]:
        states, gains = zip(*((user.row.state, user.gain) for user in self._users), strict=True)
        return np.array(states)[:, None], np.array(gains)[:, None]

    def _take_slots(self) -> Slots:
        if not self._tape.running:
            self._users = [LoggedTransmitter(user, self._tape) for user in self._users]
        return super()._take_slots()

    def render(self) -> str | np.ndarray | None:
        if self.render_mode is None:
            gym.logger.warn('render needs a mode, as in gym.make(..., render_mode="rgb_array")')
            return None
        from delaypower.envs import rendering

        self._users[0].check_started("render")
        scenes = [rendering.Scene.of(user, SHOWN_SLOTS) for user in self._users]
        scene = scenes[0] if isinstance(self._problem.link, Link) else rendering.CellScene(scenes)
        if self.render_mode == "ansi":
            return scene.text()
        image = scene.image()
        if self.render_mode == "rgb_array":
            return image
        self._window = self._window or rendering.Window(self.metadata["render_fps"], image.shape)
        self._window.show(image)
        return None

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_window": None}
