"""What trains when no algorithm is named."""

import pytest

import delaypower as dp
from delaypower.common import extras
from delaypower.learning import planned


@pytest.mark.parametrize(
    ("link", "settings", "aim", "algo"),
    [
        ("paper", None, {}, "ppo"),
        ("paper", None, {"max_delay": 2}, "ppo"),
        ("cell-2", None, {}, "ppo"),
        ("outdated", {"head": "plain"}, {}, "ppo"),
        ("outdated", None, {}, "pds"),
        ("outdated", {"patience": 3}, {"max_delay": 3}, "pds"),
        ("urllc", None, {"max_loss": 0.001}, "plain-ppo"),
        ("cell-2", None, {"max_delay": 4}, "plain-ppo"),
    ],
)
def test_ppo_stays_where_it_can_learn_and_any_other_is_named(link, settings, aim, algo, caplog):
    with planned(None, None, link, None, 0, settings, **aim) as (run, _):
        assert run.algo == algo
    assert [f"training {algo}," in message for message in caplog.messages] == [True] * (algo != "ppo")


@pytest.mark.parametrize(("link", "settings"), [("paper", {"patience": 3}), ("cell-2", {"head": "plain"})])
def test_a_wrong_setting_does_not_change_the_learner(link, settings, caplog):
    with pytest.raises(dp.InputError, match=next(iter(settings))):
        dp.learn(link=link, settings=settings)
    assert not caplog.messages


def test_a_learner_that_was_asked_for_is_never_replaced():
    with pytest.raises(dp.InputError, match="ppo cannot choose a power"):
        dp.learn("ppo", "outdated")


def test_a_radio_is_learned_without_torch(cli, monkeypatch, caplog, few_checkpoints, no_pictures):
    monkeypatch.setitem(extras._MODULES, "train", ("not_installed",))
    run = cli("train", "--link", "nr", "--steps", 200, "--json")
    assert (run["algo"], run["finished"]) == ("pds", True) and "training pds," in caplog.text
