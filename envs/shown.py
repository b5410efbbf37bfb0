"""The render modes, the same for a link and for a cell."""

from abc import abstractmethod
from importlib.util import find_spec
from typing import Any

import gymnasium as gym
import numpy as np

from delaypower.envs.specs import StorableSpec

# Gymnasium's checker tries every mode that is listed, and a window needs the `render` extra.
MODES = ["human"] * (find_spec("pygame") is not None) + ["rgb_array", "ansi"]


class ShownEnv(StorableSpec, gym.Env[np.ndarray, Any]):
    metadata = {"render_modes": MODES, "render_fps": 8}  # noqa: RUF012
    _window: Any = None

    @abstractmethod
    def _scene(self) -> Any:
        """Something with `text()` and `image()`."""

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn('render needs a mode, as in gym.make(..., render_mode="rgb_array")')
            return None
        from delaypower.envs import rendering

        scene = self._scene()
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
