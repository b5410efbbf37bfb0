"""Exact scoring inside your own Stable-Baselines3 training."""

import time

from stable_baselines3.common.callbacks import BaseCallback

from delaypower.envs.checks import number, whole
from delaypower.envs.errors import InputError
from delaypower.envs.files import PathLike
from delaypower.envs.link import Link, LinkLike, as_link
from delaypower.train.curve import Checkpoint, measure, write_curve

LOGGED = ("gap", "power", "delay", "loss", "agreement", "threshold_error", "randomness")


class ExactScoreCallback(BaseCallback):
    """Scores the model every `every` steps and when training ends. It only watches.

    The checkpoints gather in `curve`, in the logger under `exact/`, and in the CSV file `path` if
    one is given. `link` and `lam` default to those of the training environment.
    """

    def __init__(
        self,
        link: LinkLike = None,
        *,
        lam: float | None = None,
        every: int = 10_000,
        path: PathLike | None = None,
    ) -> None:
        super().__init__()
        self._link = None if link is None else as_link(link)
        self._lam = None if lam is None else number("lam", lam)
        self._every, self._path = whole("every", every, least=1), path
        self.curve: list[Checkpoint] = []

    def _on_training_start(self) -> None:
        try:
            self.link: Link = self._link or self.training_env.get_attr("link")[0]
            self.lam: float = self.training_env.get_attr("lam")[0] if self._lam is None else self._lam
        except AttributeError:
            raise InputError("link: the environment does not show its link and lam; pass both") from None
        self._began = time.perf_counter() - (self.curve[-1].seconds if self.curve else 0.0)
        self._scored_at = self.model.num_timesteps

    def _on_step(self) -> bool:
        if self.num_timesteps // self._every > self._scored_at // self._every:
            self._score()
        return True

    def _on_training_end(self) -> None:
        # An update may have followed the last step, so a score taken at that step is stale.
        if self.curve and self.curve[-1].steps == self.model.num_timesteps:
            self.curve.pop()
        self._score()

    def _score(self) -> None:
        self._scored_at, seconds = self.model.num_timesteps, time.perf_counter() - self._began
        self.curve.append(measure(self.model, self.link, self.lam, self._scored_at, seconds, self.lam))
        for name in LOGGED:
            self.logger.record(f"exact/{name}", getattr(self.curve[-1], name))
        if self._path is not None:
            write_curve(self._path, self.curve)
