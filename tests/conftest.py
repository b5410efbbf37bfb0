import gc
import json
import os
import re
import signal
import warnings
from contextlib import contextmanager

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
os.environ["DELAYPOWER_CACHE"] = "off"  # the user's own must not be touched, and tests patch what is cached
os.environ.setdefault("OMP_NUM_THREADS", "1")

# A background job starts with Ctrl-C ignored, and so would the commands that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

_QUIET = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("seeded", derandomize=True, max_examples=40, **_QUIET)
settings.register_profile("long", max_examples=1_000, **_QUIET)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Or the collector would walk all of torch again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def short_appraisals(monkeypatch):
    """A policy with no exact score is simulated, which takes seconds at the full length."""
    monkeypatch.setattr("delaypower.eval.scoring.appraisal.STEPS", 20_000)
    monkeypatch.setattr("delaypower.eval.scoring.appraisal.CHECKPOINT_SLOTS", 2_000)


@pytest.fixture(autouse=True)
def quick_brackets(monkeypatch):
    """A score on a large cell needs its bracket, which takes many seconds at full effort."""
    monkeypatch.setattr("delaypower.baselines.bracketing.bracket.EFFORT", 0.02)


@pytest.fixture(autouse=True)
def short_animations(monkeypatch):
    monkeypatch.setattr("delaypower.eval.plots.run_pictures.FRAMES", 3)


@pytest.fixture
def few_checkpoints(monkeypatch):
    """For tests of where a learner ends, since scoring its curve can take longer than training."""
    for module in ("learners.rounds", "scripts.plain_ppo", "scripts.plain_dqn"):
        monkeypatch.setattr(f"delaypower.train.{module}.CHECKPOINTS", 2)


@pytest.fixture
def noted(caplog):
    """As `pytest.warns`, for our notes."""

    @contextmanager
    def expecting(match):
        caplog.clear()
        yield
        assert any(re.search(match, message) for message in caplog.messages), caplog.messages

    return expecting


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in an empty folder, and returns what it printed."""
    from delaypower.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        # A command prints its warnings, and its tests read them there.
        with (
            pytest.raises(SystemExit) as stop,
            warnings.catch_warnings(action="default", category=UserWarning),
        ):
            main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        if status:
            return printed.err
        return json.loads(printed.out) if "--json" in arguments else printed.out

    return run


@pytest.fixture
def no_workers(monkeypatch):
    """Runs a benchmark's jobs in this process, since each worker takes seconds to import torch."""
    from delaypower.train.benchmark import executors, jobs

    monkeypatch.setattr(
        executors, "run_locally", lambda given, _: ((job, jobs.run_job(job)) for job in given)
    )


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing takes seconds, which a test of something else can save."""
    monkeypatch.setattr("delaypower.eval.plots.fit_plots.plot_fits", lambda *_, **__: None)
    monkeypatch.setattr("delaypower.learning._draw", lambda run: None)
    monkeypatch.setattr("delaypower.eval.ranking.report._pictures", lambda records: {})
