import hashlib
import json

import pytest

import delaypower as dp
from delaypower.envs.scenarios import spelled_out
from delaypower.envs.scenarios.random_links import random_fields, random_radio_fields


def test_a_seed_gives_the_same_link_in_every_release():
    text = json.dumps([random_fields(seed) for seed in range(200)], sort_keys=True)
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "3cd075264b556e9e"
    assert dp.Link.load("random-7") == dp.random_link(7) != dp.random_link(8)


def test_a_seed_gives_the_same_radio_in_every_release():
    text = json.dumps([random_radio_fields(seed) for seed in range(200)], sort_keys=True)
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "8aee37a2e4a2b93f"
    assert spelled_out("Random-Radio-8..9") == ["random-radio-8", "random-radio-9"]
    assert dp.Link.load("random-radio-7") == dp.Link(**random_radio_fields(7)) != dp.random_link(7)


def test_the_radios_are_sensible_and_varied():
    radios = list(map(dp.Link.load, spelled_out("random-radio-0..19")))
    for best in map(dp.solve, radios):
        assert best.power > 0 and best.delay < 10 and best.loss < 0.05 and 0.01 < best.bler < 0.5
    assert {len(radio.powers) for radio in radios} == {2, 3, 4, 5}
    assert {radio.max_rate for radio in radios} == {2, 3, 4, 6}
    assert {radio.csi.correlation is None for radio in radios} == {True, False}


@pytest.mark.slow
def test_the_family_is_sensible_and_covers_every_feature():
    links = [dp.random_link(seed) for seed in range(150)]
    for best in map(dp.solve, links):
        assert best.power > 0 and best.delay < 30 and best.loss < 0.25
    for key in ("deadline", "error_rate", "peak_power", "circuit_power", "drop_penalty"):
        assert 15 < sum(bool(getattr(link, key)) for link in links) < 135
    assert {link.channel.kind for link in links} == {"rayleigh", "nakagami", "rician", "lognormal", "markov"}


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_the_commands_take_them_by_name(cli):
    assert "max_rate = 10" in cli("scenarios", "random-5")
    assert "correlation = 0.83" in cli("scenarios", "random-radio-2")
    rows = cli(
        "bench", "--scenarios", "random-9..10", "--steps", 100, "--seeds", 1, "--out", "out", "--json"
    )["results"]
    assert [row["scenario"] for row in rows if row["algo"] == "pds"] == ["random-9", "random-10"]
    assert "ends before it begins" in cli("bench", "--scenarios", "random-3..1", "--out", "out", status=2)
    with pytest.raises(dp.InputError, match="seed: must be a whole number"):
        dp.random_link(-1)
