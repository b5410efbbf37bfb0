"""Clarke's and Gauss-Markov fading and recordings, against their closed forms; and late reports of them."""

import copy
import pickle
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from scipy import special, stats

import delaypower as dp
from helpers import SAMPLES

DROPS = {"overflow": "drop", "drop_penalty": 5}
RADIO = DROPS | {"arrivals": [0, 1], "max_rate": 1, "powers": [1]}


def clarke(speed, mean=1):
    return {"kind": "clarke", "doppler": speed * 1_000, "slot": 0.001, "mean": mean}


def markov(correlation):
    return {"kind": "gauss-markov", "correlation": correlation}


def drawn(channel, copies, blocks, seed=0, **keys):
    """The reports and the true gains."""
    process, rng = dp.Link(**keys or DROPS, channel=channel).process(copies), np.random.default_rng(seed)
    process.start(rng, True, 0)
    return np.hstack([process.draw(rng, slots) for slots in blocks])


def along(gains, lags):
    spectrum = np.abs(np.fft.rfft(gains - 1, 2 * len(gains), axis=0)) ** 2
    covariance = np.fft.irfft(spectrum, axis=0)[:lags].mean(axis=1) / (len(gains) - np.arange(lags))
    return covariance / covariance[0]


@pytest.mark.parametrize("channel", [clarke(0.005), clarke(0.05), clarke(0.2), clarke(0.7), markov(0.9)])
def test_over_copies_it_is_stationary_from_the_first_slot(channel):
    gains, lags = drawn(channel | {"mean": 3}, 20_000, [1, 3, 8, 108])[1] / 3, np.arange(120)
    is_clarke = channel["kind"] == "clarke"
    wanted = special.j0(2 * np.pi * channel["doppler"] / 1_000 * lags) if is_clarke else 0.9**lags
    assert min(stats.kstest(gains[slot], "expon").pvalue for slot in (0, 1, 119)) > 1e-4
    assert np.corrcoef(gains)[0] == pytest.approx(wanted**2, abs=0.04)
    assert abs(np.corrcoef(gains[0, ::2], gains[0, 1::2])[0, 1]) < 0.045  # neighbouring copies


@pytest.mark.parametrize("speed", [0.02, 0.126, 0.2])
def test_along_an_episode_the_correlation_holds_for_a_hundred_doppler_periods(speed):
    gains, lags = drawn(clarke(speed), 8, [1, 7, 1_024, 3] * round(40 / speed**0.5))[1], round(100 / speed)
    assert along(gains, lags) == pytest.approx(
        special.j0(2 * np.pi * speed * np.arange(lags)) ** 2, abs=0.012
    )
    assert gains[-len(gains) // 2 :].mean() == pytest.approx(1, abs=0.04)


def test_one_copy_alone_has_the_exponential_law():
    gains = drawn(clarke(0.05), 1, [1_024] * 800)[1][:, 0]
    levels = np.array([0.01, 0.1, 1, 4])
    assert (gains[:, None] < levels).mean(axis=0) == pytest.approx(-np.expm1(-levels), rel=0.05)


@pytest.mark.parametrize("speed", [0.002, 0.01, 0.05])
def test_there_is_no_seam(speed):
    """A band-limited gain has no high differences, wherever a block or a window ends."""
    gains = drawn(clarke(speed), 4, [1, 2, 3, 5, 700, 64, 1_024] * 8)[1]
    assert np.abs(np.diff(gains, 6, axis=0)).max() < 10 * (4 * np.pi * speed) ** 6 + 1e-4
    assert gains == pytest.approx(drawn(clarke(speed), 4, [len(gains)])[1], abs=1e-4)


@pytest.mark.parametrize("level", [0.05, 0.3, 1, 2.5])
def test_crossings_and_fades_follow_rices_formulas(level):
    speed, below = 0.01, drawn(clarke(0.01), 64, [40_000])[1] < level
    crossings = np.mean(below[1:] & ~below[:-1])
    assert crossings == pytest.approx(np.sqrt(2 * np.pi * level) * speed * np.exp(-level), rel=0.04)
    length = np.expm1(level) / (np.sqrt(2 * np.pi * level) * speed)
    assert below.mean() / crossings == pytest.approx(length, rel=0.04)


def test_an_endless_episode_needs_no_more_memory():
    process, rng = dp.Link.load("late-reports").process(64), np.random.default_rng(0)
    process.start(rng, True, 0)
    peaks = []
    for blocks in (200, 2_000):
        tracemalloc.start()
        for _ in range(blocks):
            process.draw(rng, 16)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0] < 3e6


def test_a_recording_is_played_in_a_loop_from_a_random_place():
    reports, gains = drawn(
        {"kind": "recording", "gains": [1, 2, 3, 4, 5]}, 500, [3, 9], **RADIO, csi={"lag": 2}
    )
    assert (np.diff(gains, axis=0) % 5 == 1).all() and ((gains - reports) % 5 == 2).all()
    assert np.bincount(gains[0].astype(int))[1:] == pytest.approx([100] * 5, abs=40)


def test_reports_are_late_rare_and_noisy():
    blocks, slots = [1, 2, 5, 4] * 5, np.arange(6, 60)
    reports, gains = drawn(clarke(0.05), 3, blocks, **RADIO, csi={"lag": 4, "period": 3})
    assert np.array_equal(reports[slots], gains[slots // 3 * 3 - 4])
    reports, gains = drawn(markov(0.9), 2_000, blocks, **RADIO, csi={"lag": 1, "period": 2, "error_db": 2})
    errors = 10 * np.log10(reports[2::2] / gains[1:-1:2])
    assert (errors.mean(), errors.std()) == pytest.approx((0, 2), abs=0.04)
    assert np.array_equal(reports[::2], reports[1::2])


@pytest.mark.parametrize("reseeds", [False, True])
@pytest.mark.parametrize("kind", ["single", "native", "sb3"])
def test_in_every_environment_the_true_gain_decides(kind, reseeds):
    """A block gets through above a gain of 1, which the report shows three slots later."""
    link = dp.Link(**RADIO, channel=clarke(0.04), csi={"lag": 3})
    if kind == "sb3":
        pytest.importorskip("stable_baselines3")  # this folder also runs with the core alone
        from delaypower.train import DelayPowerVecEnv

        env = DelayPowerVecEnv(2, link, seed=0)
        reports = [env.reset()[0, 1]]
    else:
        env = (
            gym.make("DelayPower-v0", link=link)
            if kind == "single"
            else gym.make_vec("DelayPower-v0", 2, link=link)
        )
        reports = [env.reset(seed=0)[0].flat[1]]
    delivered = []
    for step in range(150):
        if reseeds and kind != "sb3":
            env.unwrapped.np_random = np.random.default_rng(step)
        seen, *_, info = env.step(1 if kind == "single" else np.ones(2, int))
        assert seen in env.observation_space or seen[0] in env.observation_space
        reports.append(seen.flat[1])
        delivered.append(np.ravel((info[0] if kind == "sb3" else info)["delivered"])[0])
    assert np.array_equal(delivered[:-2], np.array(reports[3:]) > 1) and 0 < np.mean(delivered) < 1
    assert np.abs(np.diff(reports, 4)).max() < 0.5


@pytest.mark.parametrize("name", ["gauss-markov", "vehicle"])
def test_a_copy_with_a_new_generator_has_its_own_future(name):
    env = gym.make("DelayPower-v0", link=name).unwrapped
    env.reset(seed=0)
    twins = [copy.deepcopy(env) for _ in range(3)]
    for twin, seed in zip(twins, (1, 1, 2), strict=True):
        twin.np_random = np.random.default_rng(seed)
    first, same, other = ([twin.step(0)[0][1] for _ in range(300)][-50:] for twin in twins)
    assert first == same and abs(np.subtract(first, other)).max() > 0.5


@pytest.mark.parametrize("name", ["pedestrian", "late-reports"])
def test_it_is_rendered(name):
    env = gym.make("DelayPower-v0", link=name, render_mode="ansi")
    env.reset(seed=0)
    env.step(1)
    assert ("report" in env.render()) == (name == "late-reports")


@pytest.mark.parametrize(
    "channel", [clarke(0.05), markov(0.5), {"kind": "recording", "gains": np.array([1, 0.1, 3])}]
)
def test_it_is_stored_whole(channel, tmp_path):
    link = dp.Link(**RADIO, channel=channel, csi={"lag": 2, "period": 3, "error_db": 1})
    link.save(tmp_path / "link.toml")
    assert dp.Link.load(tmp_path / "link.toml") == link == pickle.loads(pickle.dumps(link))
    assert link != link.replace(channel={"kind": "recording", "gains": [1, 0.1, 4]})


def test_version_6_of_links():
    link = dp.Link.load(SAMPLES / "link-v6.toml")
    assert np.asarray(link.channel.gains).tolist() == [0.5, 2, 4, 1, 0.25] and link.csi.lag == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (DROPS | {"channel": clarke(0)}, "doppler: must be greater than 0"),
        (DROPS | {"channel": clarke(1e-5)}, r"doppler: doppler \* slot must be from 0.0001 to 1"),
        (DROPS | {"channel": clarke(50)}, r"doppler: doppler \* slot must be"),
        (DROPS | {"channel": markov(1)}, "correlation: must be less than or equal to 0.999"),
        (DROPS | {"channel": markov(0.5) | {"low": 0.1}}, "low: unknown key"),
        ({"channel": markov(0.5)}, 'channel: gauss-markov .* needs overflow = "drop"'),
        ({"channel": {"kind": "recording", "gains": [1, -3]}}, "gains: gains are linear, not decibels"),
        ({"channel": {"kind": "recording", "gains": []}}, "gains: must be a non-empty"),
        ({"channel": {"kind": "recording", "gains": np.ones(1_000_001)}}, "gains: their number is 1,000,001"),
        (RADIO | {"channel": clarke(0.1), "csi": {"lag": -1}}, "lag: must be greater than or equal to 0"),
        (RADIO | {"channel": clarke(0.1), "csi": {"period": 0}}, "period: must be greater"),
        (RADIO | {"channel": clarke(0.1), "csi": {"correlation": 0.9}}, "csi.correlation: .*give csi.lag"),
        (
            RADIO | {"channel": {"kind": "recording", "gains": [1, 2]}, "csi": {"lag": 2}},
            "csi.lag: must be less",
        ),
        (RADIO | {"csi": {"lag": 2}}, "csi.lag: it needs a clarke"),
        (RADIO | {"channel": dp.markov_rayleigh(10, 0.001), "csi": {"period": 2}}, "csi.period: it needs"),
        (DROPS | {"channel": clarke(0.1), "csi": {"lag": 2}}, "csi: it needs powers"),
        (
            DROPS | {"channel": {"kind": "markov", "base": markov(0), "edges": [], "transitions": [[1]]}},
            "base: ",
        ),
    ],
)
def test_bad_input_names_its_key(keys, message):
    with pytest.raises(dp.InputError, match=message):
        dp.Link(**keys)


def test_too_many_copies_are_refused():
    with pytest.raises(dp.InputError, match="num_envs: on a clarke channel"):
        gym.make_vec("DelayPower-v0", 100_000, link="vehicle")
