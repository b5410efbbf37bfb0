"""A learner knows the rules, and what it has played. It knows neither the laws nor the optimum."""

from unittest.mock import Mock

import numpy as np
import pytest

import delaypower as dp
from delaypower.baselines.link_solver.policy_iteration import PolicyIteration
from delaypower.envs.families import batch_for
from delaypower.train.agents import env_factory, slot_counter
from delaypower.train.agents.env_factory import EnvFactory
from delaypower.train.algorithms import ALGORITHMS, module_of
from delaypower.train.learners import pds
from delaypower.train.settings import settings_for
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
    """Its `make_env` has false laws and a false price, while its slots still come from the real link."""

    def learned(link, lam, seed):
        make_env = EnvFactory(link, lam, seed, max_delay=1.4)
        monkeypatch.setattr(env_factory, "batch_for", lambda copies, _, lam: batch_for(copies, REAL, lam))
        function = getattr(module_of(algo), ALGORITHMS[algo].function)
        return [
            (each.multiplier, each.policy.predict(seen, deterministic=True)[0].tolist())
            for each in function(make_env, 1_500, seed, settings_for(algo, settings))
        ]

    seen = np.array(
        [[queue, gain, 0, 0, 1] for queue in (1, 2) for gain in np.geomspace(0.1, 12, 5_000)], np.float32
    )
    monkeypatch.setattr(slot_counter, "RegretMeter", Mock())
    monkeypatch.setattr(PolicyIteration, "solve", None)
    assert learned(REAL, 0.0, 1) == learned(FALSE, 7.0, 1) != learned(REAL, 0.0, 2)


@pytest.fixture
def all_checkpoints(monkeypatch):
    monkeypatch.setattr("delaypower.train.runs.agent_runs.ALL_POINTS", 0)


def test_a_learner_is_an_agent_like_any_other(all_checkpoints):
    ours, own = dp.learn("pds", "bursty", steps=500), dp.learn(agent=pds.train, link="bursty", steps=500)
    assert own.track == "rules" and [each.gap for each in own.curve] == [each.gap for each in ours.curve]


def test_a_table_made_for_the_rules_becomes_one_for_the_link():
    run = dp.learn(agent=lambda make_env, *_: dp.ThresholdPolicy(make_env.rules, [3, 6], [0, 1, 2]))
    assert run.policy.link == dp.Link() and dp.evaluate(run.policy).gap == pytest.approx(0.116644364)


def test_the_slots_of_the_survey_and_the_safety_test_are_counted(all_checkpoints):
    curve = dp.learn("pds", max_delay=2, steps=4_000).curve  # a round has 100 slots
    assert [point.steps for point in curve] == [0, 300, 400, 500, 4_000]
