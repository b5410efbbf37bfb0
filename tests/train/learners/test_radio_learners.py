import pytest

import delaypower as dp
from delaypower.eval.records import tracks
from delaypower.train.learners import knowledge
from helpers import TINY


@pytest.mark.parametrize(
    ("algo", "steps", "settings", "gap"),
    [
        ("pds", 4_000, None, 0.003),
        ("deep-pds", 60_000, None, 0.02),
        ("ppo", 300, TINY | {"head": "plain"}, 99),
        ("plain-dqn", 100, {"batch_size": 8}, 99),
    ],
)
def test_they_learn_with_power_levels_and_errors_on_top(algo, steps, settings, gap):
    run = dp.learn(algo, dp.Link.load("outdated").replace(error_rate=0.2), steps=steps, settings=settings)
    assert run.score.gap < gap and run.score.bler == pytest.approx(dp.evaluate(run.policy, run.link).bler)


def test_a_key_is_hidden_unless_it_is_listed(monkeypatch):
    link = dp.Link.load("nr").replace(error_rate=0.1)
    rules = knowledge.blanked(link)
    assert (rules.powers, rules.csi.correlation, rules.error_rate) == (link.powers, 0.95, 0)
    monkeypatch.setattr(knowledge, "RULE_KEYS", set(tracks.RULE_KEYS) - {"circuit_power"})
    assert knowledge.blanked(link).circuit_power == 0 and tracks.track_of_key("new_key") == "model"
