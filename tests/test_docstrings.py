"""Every public function and class has a `>>>` example, and it prints what it says."""

import doctest
from pathlib import Path
from pkgutil import resolve_name

import gymnasium as gym
import numpy as np
import pytest

import delaypower as dp

SPECS = [spec for name, spec in gym.registry.items() if "DelayPower" in name]
PUBLIC = [
    *(f"delaypower:{name}" for name in dp.__all__),
    "delaypower.train:DelayPowerVecEnv",
    "delaypower.train:ExactScoreCallback",
    "delaypower.wrappers:ContinuousActions",
    *(spec.entry_point for spec in SPECS),
    *(spec.vector_entry_point for spec in SPECS if not spec.id.startswith("MO")),
]


@pytest.mark.slow
@pytest.mark.parametrize("path", PUBLIC)
def test_the_example(path, tmp_path, monkeypatch, no_workers, no_pictures):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("delaypower.baselines.bracketing.bracket.EFFORT", 1.0)
    names = {"dp": dp, "gym": gym, "np": np, "Path": Path}
    example = doctest.DocTestParser().get_doctest(resolve_name(path).__doc__, names, path, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert attempted and not failed
