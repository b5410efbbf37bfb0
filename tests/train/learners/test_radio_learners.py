import pytest

import delaypower as dp
from delaypower.eval.records import tracks
from delaypower.train.learners import knowledge
from helpers import discrete

pytestmark = pytest.mark.usefixtures("few_checkpoints")
SMALL = dp.Link(
    arrivals=[0.5, 0.3, 0.2],
    buffer=4,
    overflow="drop",
    drop_penalty=5,
    powers=[0.25, 1],
    channel=discrete([0.5, 2, 8], [0.2, 0.4, 0.4]),
    bler_scale_db=0.5,
    error_rate=0.2,
    csi={"error_db": 1},
)
PLAIN_HEAD = {"head": "plain", "n_steps": 16, "n_epochs": 3, "batch_size": 1_024, "learning_rate": 5e-3}


@pytest.mark.parametrize(("algo", "steps", "gap"), [("pds", 4_000, 0.003), ("deep-pds", 60_000, 0.02)])
def test_they_learn_with_power_levels_and_errors_on_top(algo, steps, gap):
    run = dp.learn(algo, dp.Link.load("outdated").replace(error_rate=0.2), steps=steps)
    assert run.score.gap < gap and run.score.bler == pytest.approx(dp.evaluate(run.policy, run.link).bler)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "settings"), [("ppo", PLAIN_HEAD), ("plain-dqn", {"batch_size": 128, "width": 32})]
)
def test_a_plain_network_learns_to_choose_its_power(algo, settings):
    """It wins most of what the second level is worth, which no policy with one level can."""
    with_one_level = min(dp.solve(SMALL.replace(powers=[power])).lagrangian for power in SMALL.powers)
    run = dp.learn(algo, SMALL, steps=200_000, settings=settings)
    assert run.score.gap < (with_one_level / dp.solve(SMALL).lagrangian - 1) / 3
    assert run.score.bler == pytest.approx(dp.evaluate(run.policy, SMALL).bler)


def test_a_key_is_hidden_unless_it_is_listed(monkeypatch):
    link = dp.Link.load("nr").replace(error_rate=0.1)
    rules = knowledge.blanked(link)
    assert (rules.powers, rules.csi.correlation, rules.error_rate) == (link.powers, 0.95, 0)
    monkeypatch.setattr(knowledge, "RULE_KEYS", set(tracks.RULE_KEYS) - {"circuit_power"})
    assert knowledge.blanked(link).circuit_power == 0 and tracks.track_of_key("new_key") == "model"
