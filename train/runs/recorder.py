"""Adding checkpoints to a run and to its folder, whichever kind of algorithm it trains."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from inspect import isfunction

import numpy as np

from delaypower.eval.probing.origins import record_origin
from delaypower.eval.records.curve import checkpoint_of
from delaypower.eval.records.run import Run
from delaypower.eval.scoring.appraisal import Appraisal
from delaypower.train.agents.regret_meter import online_gap, online_violation
from delaypower.train.runs import folders


class Recorder:
    """It keeps the run's clock, which for a resumed run begins at `seconds`."""

    def __init__(self, run: Run, seconds: float = 0.0) -> None:
        self._run, self._began = run, time.perf_counter() - seconds

    @contextmanager
    def scoring(self) -> Iterator[None]:
        """The time within it counts as that of scoring."""
        began = time.perf_counter()
        yield
        self._run.scoring_seconds += time.perf_counter() - began

    def add(
        self, steps: int, found: Appraisal, multiplier: float | None, totals: np.ndarray, store: bool = True
    ) -> None:
        """It replaces a checkpoint at the same `steps`. `totals` are those of the run's `RegretMeter`."""
        run, goal = self._run, self._run.goal
        point = checkpoint_of(found, goal, steps, time.perf_counter() - self._began, multiplier)
        if steps:
            point = replace(
                point, online_gap=online_gap(totals), online_violation=online_violation(totals, goal)
            )
        run.curve = [*(each for each in run.curve if each.steps < steps), point]
        if point.policy is None or not isfunction(run.model):  # a function may serve other problems too
            record_origin(run.model, run.origin)
        if run.folder and store:
            folders.save_model(run, run.folder)
            folders.save_run(run, run.folder)
