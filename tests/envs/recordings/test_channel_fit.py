import gymnasium as gym
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import delaypower as dp
from delaypower.envs.channels.kinds import fading_of
from helpers import LINKS


def test_ties_become_atoms():
    channel = dp.fit_channel([2, 1, 2, 8])
    assert (channel.gains, channel.probs) == ((1, 2, 8), (0.25, 0.5, 0.25))


def test_grouping_keeps_the_mean_energy_and_nearly_the_optimum():
    gains = np.random.default_rng(0).uniform(0.5, 10, 300_000)
    channel = dp.fit_channel(gains, bands=1)
    assert len(channel.gains) <= 256
    assert fading_of(channel).mean_inverse == pytest.approx((1 / gains).mean(), rel=1e-12)
    assert dp.solve({"channel": channel}).lagrangian == pytest.approx(0.280384688789, rel=3e-3)


def test_a_markov_channel_is_recovered():
    transitions = np.array([[0.9, 0.1, 0], [0.1, 0.7, 0.2], [0, 0.2, 0.8]])
    env = gym.make(
        "DelayPower-v0", link={"channel": LINKS["markov"]["channel"] | {"transitions": transitions}}
    )
    env.reset(seed=0)
    gains = [env.step(0)[0][1] for _ in range(60_000)]
    channel = dp.fit_channel(gains, bands=3)
    assert channel.edges == pytest.approx((2, 5), rel=0.06)
    assert np.array(channel.transitions) == pytest.approx(transitions, abs=0.03)
    with pytest.warns(UserWarning, match="strongly correlated"):
        dp.fit_channel(gains, bands=1)


def test_no_move_is_counted_across_a_gap(tmp_path):
    cells = (["1"] * 20 + ["nan"] + ["4"] * 20 + ["nan"]) * 50 + ["1", "4"]
    (tmp_path / "log.txt").write_text("\n".join(cells))
    for gains in (np.array(cells, dtype=float), dp.read_trace(tmp_path / "log.txt", unit="linear")):
        with pytest.warns(UserWarning, match="changes only 1 times"):
            assert dp.fit_channel(gains, bands=2).transitions[0][1] == pytest.approx(1 / 951)


def test_a_rare_gain_gets_no_band_of_its_own(caplog):
    assert len(dp.fit_channel([1, 2] * 100 + [50], bands=4).edges) == 1
    assert "only 2 of 4 bands" in caplog.text


@pytest.mark.filterwarnings("ignore")
@given(
    st.lists(st.tuples(st.integers(-110, -100), st.integers(1, 30)), min_size=1, max_size=12),
    st.integers(1, 6),
)
def test_any_whole_decibel_log_gives_a_link_that_solves(runs, bands):
    gains = 10 ** (np.repeat(*np.transpose(runs)) / 10)
    assume(np.ptp(gains))
    best = dp.solve({"channel": dp.fit_channel(gains, bands=bands)}, lam=1e9)
    assert best.lower_bound == pytest.approx(best.lagrangian, rel=1e-9)


def test_decibels_are_refused():
    with pytest.raises(dp.InputError, match=r"gains: .*not decibels"):
        dp.fit_channel([-90, -95])


def test_moves_are_counted_forwards_in_time():
    channel = dp.fit_channel([1, 2, 4] * 100 + [1], bands=3)
    assert np.array(channel.transitions) == pytest.approx(np.roll(np.eye(3), 1, axis=1))
