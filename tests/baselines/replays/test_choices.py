"""The multiplier and the number of bands, chosen on a recording."""

from pathlib import Path

import numpy as np
import pytest

import delaypower as dp
from delaypower.baselines.replays import fitting

FADES = 10 ** (np.repeat(np.random.default_rng(1).choice([-6, 0, 6], 60), 10) / 10)
pytestmark = pytest.mark.filterwarnings("ignore:neighbouring")


@pytest.mark.parametrize("bound", [1.3, 2, 3])
@pytest.mark.parametrize("rest", [{}, {"overflow": "drop", "drop_penalty": 30, "error_rate": 0.02}])
def test_the_bound_holds_on_the_recording(bound, rest):
    link = dp.Link(channel=dp.fit_channel(FADES, bands=1), **rest)
    best = dp.solve(link, max_delay=bound, replay=FADES)
    played = dp.evaluate(best.policy, link, lam=best.lam, replay=FADES)
    assert 0.999 * bound <= played.delay <= bound and played == best.recording
    sampled = dp.simulate(best.policy, link, lam=best.lam, replay=FADES)
    assert sampled.delay == pytest.approx(bound, rel=0.03)
    assert best.lagrangian == pytest.approx(best.lower_bound, rel=1e-6)


def test_a_channel_with_a_density_and_bounds_out_of_reach():
    assert dp.solve(max_delay=2, replay=4 * FADES).recording.delay == pytest.approx(1.999, abs=1e-3)
    assert dp.solve(max_delay=50, replay=FADES).lam == 0
    with pytest.raises(dp.InputError, match=r"max_delay: 0.9 cannot be met; on the recording"):
        dp.solve(max_delay=0.9, replay=FADES)
    with pytest.raises(dp.InputError, match="max_power: it is not offered on a recording"):
        dp.solve(max_power=1, replay=FADES)


def test_auto_finds_memory_only_where_there_is_some():
    assert len(dp.fit_channel(FADES).edges) == 2
    assert dp.fit_channel(np.random.default_rng(0).uniform(0.5, 10, 1_500), bands="auto").kind == "discrete"
    with pytest.raises(dp.InputError, match='bands: must be "auto" or'):
        dp.fit_channel(FADES, bands="many")


def test_the_default_fit_predicts_a_slowly_fading_log():
    gains = 5 * dp.clarke_trace(10, 0.001, 8_000, seed=3).clip(0.05)
    link = dp.Link(channel=dp.fit_channel(gains))
    best = dp.solve(link, max_delay=2.5)
    played = dp.evaluate(best.policy, link, lam=best.lam, replay=gains)
    assert (best.power, played.power, played.delay) == pytest.approx((0.68, 0.69, 2.48), abs=0.01)


def test_the_command_chooses_the_bands_too(cli, no_pictures):
    Path("log.csv").write_text("gain (linear)\n" + "\n".join(map(str, FADES)))
    assert cli("fit", "log.csv", "--json")["bands"] == 3
    dp.Link(powers=[1, 4], overflow="drop", drop_penalty=5).save("radio.toml")
    assert cli("fit", "log.csv", "--link", "radio.toml", "--bands", 2, "--force", "--json")["check"] is None


@pytest.mark.parametrize("has_memory", [True, False])
def test_auto_refuses_to_stop_while_more_bands_still_pay(has_memory, monkeypatch):
    held_out_cost = fitting._held_out_cost

    def failing(rows, held, base, bands, lam):
        if bands > 2:
            raise dp.SolverError("no certificate")
        return held_out_cost(rows, held, base, bands, lam)

    monkeypatch.setattr(fitting, "_held_out_cost", failing)
    if has_memory:
        with pytest.raises(dp.InputError, match=r"bands: auto cannot try 3 .* such as 2"):
            dp.fit_channel(FADES)
    else:
        assert dp.fit_channel(np.random.default_rng(0).uniform(0.5, 10, 1_500)).kind == "discrete"


@pytest.mark.slow
@pytest.mark.filterwarnings("default:on the recording")
def test_from_a_log_to_a_kept_promise(cli, capsys):
    from delaypower.cli import main

    Path("log.csv").write_text("gain (linear)\n" + "\n".join(map(str, FADES)))
    for bands, is_off in (("1", True), ("auto", False)):
        with pytest.raises(SystemExit):
            main(["fit", "log.csv", "--bands", bands, "--force"])
        printed = capsys.readouterr()
        assert "On the recording" in printed.out
        assert ("what the model predicts. Leave out --bands" in printed.err) == is_off
    link = ["--link", "link.toml", "--trace", "log.csv"]
    solved = cli("solve", *link, "--max-delay", 2, "--out", "policy.json", "--json")["recording"]
    played = cli("evaluate", "policy.json", "--replay", "log.csv", "--seed", 3, "--json")["recording"]
    assert played == solved and 1.998 <= played["delay"] <= 2
    assert f"hindsight cost is {played['hindsight']:.6g}" in cli("evaluate", "policy.json", *link)
    assert "not on a cell" in cli("solve", "--link", "cell-2", "--trace", "log.csv", status=2)
