"""Periodic arrivals and reachable states, in the environments."""

import tomllib

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import delaypower as dp
from delaypower.train import DelayPowerVecEnv
from packets import Queue

XR = dp.Link.load("xr")


def slots_of_draws(link, copies, slots):
    """[slot, copy]: whether packets arrived, judged by the queue of a transmitter that always empties it."""
    if copies:
        env = gym.make_vec("DelayPower-v0", copies, link=link, max_episode_steps=slots + 1)
    else:
        env = gym.make("DelayPower-v0", link=link, max_episode_steps=slots + 1)
    seen = [env.reset(seed=3)[0], *(env.step(np.ones(copies or (), int))[0] for _ in range(slots))]
    return np.reshape(seen, (slots + 1, copies or 1, -1))[..., 0] > 0


@pytest.mark.parametrize("copies", [None, 3, 600])
@pytest.mark.parametrize(
    ("period", "offset"), [(5, 0), (5, 4), (20.25, 1), (20.25, 17), (20.25, 20), (1.5, 1)]
)
def test_the_first_draw_is_at_the_offset_and_gaps_are_the_period_rounded(period, offset, copies):
    draws = slots_of_draws({"arrivals": dp.periodic_arrivals(period, 1, offset)}, copies, 200)
    assert (draws.argmax(axis=0) == offset).all()
    gaps = np.concatenate([np.diff(np.flatnonzero(own)) for own in draws.T])
    assert set(gaps) <= {np.floor(period), np.ceil(period)}
    assert gaps.mean() == pytest.approx(period, abs=2 / len(gaps) ** 0.5)


def test_without_an_offset_a_reset_falls_anywhere():
    first = slots_of_draws({"arrivals": dp.periodic_arrivals(4, 1)}, 4_000, 4).argmax(axis=0)
    assert np.bincount(first) / 4_000 == pytest.approx([0.25] * 4, abs=0.03)


@pytest.mark.parametrize(
    "link",
    [
        XR,
        dp.Link.load("voice"),
        XR.replace(arrivals={"period": 2.5, "packets": [0, 0, 0.5, 0.5]}, deadline=7, buffer=7),
        XR.replace(arrivals=[0, 1], deadline=20, buffer=20),
    ],
    ids=["xr", "voice", "overflowing", "every slot"],
)
def test_every_slot_is_that_of_a_queue_of_packets(link):
    env, queue, rng = gym.make("DelayPower-v0", link=link), Queue(link), np.random.default_rng(0)
    check_env(env.unwrapped, skip_render_check=True)
    one = gym.make_vec("DelayPower-v0", 1, link=link)
    seen = env.reset(seed=1)[0]
    one.reset(seed=1)
    queue.admit(int(seen[0]))
    for request in rng.integers(link.max_rate + 1, size=400) * (rng.random(400) < np.linspace(0, 0.5, 400)):
        assert seen.tolist() == queue.observation(seen[1], seen[-1]) and seen in env.observation_space
        gain = float(seen[1])
        seen, reward, _, _, info = env.step(request)
        assert info["sent"] == queue.play(request, gain, info["delivered"] < info["sent"])[0]
        queue.admit(int(seen[0]) - len(queue.ages))
        batched, rewards, *_ = one.step([request])
        assert (batched[0].tolist(), rewards[0]) == (seen.tolist(), pytest.approx(reward))
    assert queue.lost > 0


def test_a_start_queue_finds_a_phase_that_holds_it():
    seen = gym.make_vec("DelayPower-v0", 200, link=XR).reset(seed=0, options={"queue": 5})[0]
    assert (seen[:, 0] == 5).all() and set(seen[:, -1]) == set(range(20))
    vector = DelayPowerVecEnv(50, XR, seed=0)
    vector.set_options([{"queue": 16}] * 25 + [{}] * 25)
    seen = vector.reset()
    assert (seen[:25, 0] == 16).all() and seen[25:, -1].max() >= 20
    late = XR.replace(arrivals=dp.periodic_arrivals(30, 8, offset=1))
    with pytest.raises(dp.InputError, match=r"queue: .*phase 29, which cannot hold 5"):
        gym.make("DelayPower-v0", link=late).reset(options={"queue": 5})


def test_a_file_keeps_the_short_form(tmp_path):
    link = XR.replace(arrivals=dp.periodic_arrivals(0.3 / 0.0003, 2, offset=7))
    link.save(tmp_path / "link.toml")
    stored = tomllib.loads((tmp_path / "link.toml").read_text())
    assert stored["arrivals"] == {"period": 1_000, "packets": [0, 0, 1], "offset": 7}
    assert dp.Link.load(tmp_path / "link.toml") == link


def test_a_link_that_fitted_before_keeps_every_combination():
    written_out = {"phases": [[0, 1], [1], [1]], "transitions": np.roll(np.eye(3), 1, axis=1).tolist()}
    long, short = (
        dp.solve(XR.replace(arrivals=each, deadline=3)) for each in (written_out, {"period": 3, "packets": 1})
    )
    assert (len(long.policy.states), len(short.policy.states)) == (24, 6)
    assert long.lagrangian == pytest.approx(short.lagrangian, rel=1e-9)
    assert dp.evaluate(long.policy, short.policy.link).gap == pytest.approx(0, abs=1e-9)
    with pytest.raises(dp.InputError, match="does not fit"):
        dp.evaluate(short.policy, long.policy.link)
    with pytest.raises(dp.InputError, match="in a state that the link can have"):
        short.policy.predict([1, 1.0, 1, 0, 0])


@pytest.mark.parametrize(
    ("arrivals", "message"),
    [
        ({"period": 1_025, "packets": 1}, "arrivals: period: must be less than or equal to 1024"),
        ({"period": 0.5, "packets": 1}, "arrivals: period: must be greater"),
        ({"period": 3}, "arrivals: packets: is required"),
        ({"period": 3, "packets": [0.5, 0.6]}, "arrivals: packets: .*sum to 1"),
        ({"period": 3, "packets": 1.5}, "arrivals: packets: a fixed size: must be a whole number"),
        ({"period": 3, "packets": [1]}, "no packet ever arrives"),
        ({"period": 3, "packets": 1, "offset": 3}, r"offset: must be less than the period \(3\)"),
        ({"period": 3, "packets": 1, "phases": []}, "phases: unknown key"),
        ({"period": 2, "packets": [0, 0.5, 0.5]}, "deadline: .*limit of 20,000,000"),
    ],
)
def test_bad_arrivals(arrivals, message):
    with pytest.raises(dp.InputError, match=message):
        dp.Link(arrivals=arrivals, deadline=1_000, buffer=2_000)
