"""Exact scoring inside your own Stable-Baselines3 training."""

import time
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from delaypower.common.checks import number, whole
from delaypower.common.divergence import Diverged
from delaypower.common.errors import InputError
from delaypower.common.files import PathLike
from delaypower.common.notices import warn
from delaypower.envs.model.system import System, SystemLike, as_system
from delaypower.eval.probing.origins import origin_of
from delaypower.eval.probing.settling import settle
from delaypower.eval.probing.validation import check_has_no_state, check_view
from delaypower.eval.records.curve import Checkpoint, checkpoint_of, write_curve
from delaypower.eval.scoring.scorers import scorer_for

LOGGED = (
    *("gap", "sampled_gap", "power", "delay", "loss", "agreement", "threshold_error", "randomness"),
    *("violation", "bounded_gap"),
)


class ExactScoreCallback(BaseCallback):
    """Scores the model exactly: when training starts, every `every` steps, and when it ends.

    It does not affect training. The scores go to `curve`, to the logger under `exact/`, and to the CSV file
    `path` if one is given. `link` and `lam` default to those of the training environment at each score.
    If that has bounds, so has the score, as in `evaluate`.
    A model that `evaluate` refuses is refused here when training starts, and one that diverges, at
    its next score.

    Example:
        >>> from stable_baselines3 import PPO
        >>> from delaypower.train import DelayPowerVecEnv, ExactScoreCallback
        >>> scoring = ExactScoreCallback(every=64)
        >>> model = PPO("MlpPolicy", DelayPowerVecEnv(8), n_steps=8).learn(64, scoring)
        >>> scoring.curve[-1].gap == dp.evaluate(model).gap
        True
    """

    def __init__(
        self,
        link: SystemLike = None,
        *,
        lam: float | None = None,
        every: int = 10_000,
        path: PathLike | None = None,
    ) -> None:
        super().__init__()
        self._link = None if link is None else as_system(link)
        self._lam = None if lam is None else number("lam", lam)
        self._every, self._path = whole("every", every, least=1), path
        self.curve: list[Checkpoint] = []

    def _on_training_start(self) -> None:
        self._settle()
        check_has_no_state(self.model)
        check_view(self.model, self.link)
        self._began = time.perf_counter() - (self.curve[-1].seconds if self.curve else 0.0)
        self._scored_at = self.model.num_timesteps
        if not self.curve:
            self._score()

    def _settle(self) -> float | None:
        """Returns the multiplier that the environment pays now, which a schedule may have moved."""
        origin = origin_of(self.model)
        self._goal = settle(self.model, self._link, self._lam, **origin.bounds)
        self.link: System = self._goal.system
        self.lam: float = self._goal.lam
        return self.lam if "lam" in origin.doubts else origin.lam

    def _on_step(self) -> bool:
        if self.num_timesteps // self._every > self._scored_at // self._every:
            self._score()
        return True

    def _on_training_end(self) -> None:
        # An update may have followed the last step, so a score taken at that step is stale.
        if self.curve and self.curve[-1].steps == self.model.num_timesteps:
            self.curve.pop()
        self._score(final=True)

    def _score(self, final: bool = False) -> None:
        self._scored_at, seconds = self.model.num_timesteps, time.perf_counter() - self._began
        try:
            multiplier = self._settle()
            found = scorer_for(self._goal).appraise(self.model, final=final)
        except Diverged:  # it cannot recover, and an earlier score would pass for its last
            raise
        except InputError as error:  # a score is not worth the training done so far
            warn(f"a checkpoint has no score: {error}")
            return
        self.curve.append(checkpoint_of(found, self._goal, self._scored_at, seconds, multiplier))
        self._log(self.curve[-1])
        if self._path is not None:
            write_curve(self._path, self.curve)

    def _log(self, checkpoint: Checkpoint) -> None:
        """At once and at its own step. What the algorithm has recorded waits for the algorithm's dump."""
        logger = self.logger
        tables: list[Any] = [logger.name_to_value, logger.name_to_count, logger.name_to_excluded]
        waiting = [dict(table) for table in tables]
        for table in tables:
            table.clear()
        for name in LOGGED:
            if (value := getattr(checkpoint, name)) is not None:
                logger.record(f"exact/{name}", value)
        logger.record("time/total_timesteps", checkpoint.steps, exclude="tensorboard")
        logger.dump(checkpoint.steps)
        for table, entries in zip(tables, waiting, strict=True):
            table.update(entries)
