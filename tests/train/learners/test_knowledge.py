"""A learner knows the rules, and what it has played. It knows neither the laws nor the optimum."""

from unittest.mock import Mock

import numpy as np
import pytest

import delaypower as dp
from delaypower.baselines.link_solver.policy_iteration import PolicyIteration
from delaypower.envs.families import batch_for
from delaypower.eval.goals import Goal
from delaypower.eval.records.curve import Checkpoint
from delaypower.eval.records.run import Run
from delaypower.train.runs import recorder, training
from helpers import RADIOS, TINY

REAL = RADIOS["everything"]
FALSE = REAL.replace(
    arrivals={"phases": [[0.1, 0.1, 0.8], [1]], "transitions": [[0.5, 0.5], [1, 0]]},
    error_rate=0.6,
    channel={
        "kind": "markov",
        "base": {"kind": "uniform", "low": 1e-3, "high": 900},
        "edges": [1.5],
        "transitions": [[0, 1], [0.5, 0.5]],
    },
)
LEARNERS = [("pds", None), ("deep-pds", {"copies": 16}), ("maskable-ppo", TINY), ("dqn", TINY)]


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "settings"), [*LEARNERS, ("ppo", TINY | {"head": "plain"})])
def test_no_learner_changes_when_the_solver_and_the_laws_are_hidden(algo, settings, monkeypatch):
    """The run is told false laws and a false optimum, while its slots still come from the real link."""
    honest, misled, other = (
        training.plan(algo, REAL, 1_500, seed, settings, max_delay=1.4) for seed in (1, 1, 2)
    )
    misled.link, misled.lam = FALSE, 7.0
    seen = np.array(
        [[queue, gain, 0, 0, 1] for queue in (1, 2) for gain in np.geomspace(0.1, 12, 5_000)], np.float32
    )

    def appraise(scheduler, final):
        return scheduler.predict(seen, deterministic=True)[0]

    def checkpoint_of(actions, goal, steps, seconds, multiplier):
        return Checkpoint(steps, 0, multiplier, *[0] * 10, {}, actions)

    monkeypatch.setattr(training, "scorer_for", lambda goal: Mock(appraise=appraise))
    monkeypatch.setattr(training, "ends_for", lambda link, lam, ends: ends)
    monkeypatch.setattr(recorder, "checkpoint_of", checkpoint_of)
    monkeypatch.setattr(training, "batch_for", lambda copies, _, lam: batch_for(copies, REAL, lam))
    monkeypatch.setattr(Run, "goal", property(lambda run: Goal(run.link, run.lam)))
    monkeypatch.setattr(training, "RegretMeter", lambda link, lam, totals: Mock(totals=totals))
    monkeypatch.setattr(PolicyIteration, "solve", None)
    for run in (honest, misled, other):
        training.train(run)
    assert honest.curve == misled.curve != other.curve and np.array_equal(honest.policy, misled.policy)


def test_the_slots_that_set_the_scales_are_counted():
    assert [point.steps for point in dp.learn("pds", max_delay=2, steps=400).curve] == [0, 300, 400]
