"""Fading laws without cuts, and channels that go off."""

import gymnasium as gym
import numpy as np
import pytest

import delaypower as dp
from helpers import discrete

DROPPING = {"overflow": "drop", "drop_penalty": 100}
ON_OFF = dp.Link(arrivals=[0.7, 0.3], buffer=4, channel=discrete([0, 1, 4]), **DROPPING)
LAWS = [
    {"kind": "rayleigh", "mean": 2},
    {"kind": "nakagami", "m": 0.5, "mean": 1},
    {"kind": "rician", "k": 10, "mean": 1e3},
    {"kind": "lognormal", "mean_db": 0, "sigma_db": 8},
]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law["kind"])
def test_the_default_cuts_do_not_decide_the_answer(law):
    link = dp.Link(channel=law, deadline=3, **DROPPING)
    wider = link.replace(channel=law | {"low": link.channel.low / 1e4, "high": 2 * link.channel.high})
    for given in ({"lam": 0.05}, {"lam": 1e-4}, {"max_loss": 1e-5}, {"max_delay": 1.2}):
        assert dp.solve(link, **given).power == pytest.approx(dp.solve(wider, **given).power, rel=1e-5)
    assert dp.Link.from_dict(link.to_dict()) == link


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"channel": LAWS[0]}, 'low and high are required here, since overflow is "forbid".*every fade'),
        ({"channel": LAWS[0], "energy": [1, 2, 3]} | DROPPING, r"since energy\[0\] is above 0"),
        (
            {"channel": {"kind": "markov", "base": LAWS[0], "edges": [1], "transitions": [[0.5] * 2] * 2}},
            "required here",
        ),
        ({"channel": {"kind": "nakagami", "m": 0.1, "mean": 1}} | DROPPING, "low: is required"),
        ({"channel": LAWS[0] | {"low": 100}} | DROPPING, "high: must be above low"),
        ({"channel": discrete([0, 1])}, "nothing can be sent at a gain of 0"),
        ({"channel": discrete([0])} | DROPPING, "all are 0"),
        ({"channel": discrete([-1, 1])} | DROPPING, "must be above 0"),
    ],
)
def test_bad_channels(keys, message):
    with pytest.raises(dp.InputError, match=message):
        dp.Link(**keys)


@pytest.mark.filterwarnings("error")
def test_nothing_is_sent_or_spent_at_a_gain_of_0():
    env = gym.make("DelayPower-v0", link=ON_OFF, render_mode="rgb_array")
    seen, info = env.reset(seed=0, options={"queue": 4})
    outages = 0
    for _ in range(60):
        is_off, mask = seen[1] == 0, info["action_mask"]
        assert seen in env.observation_space
        seen, _, _, _, info = env.step(1)
        outages += is_off
        assert not is_off or (mask.tolist(), info["sent"], info["power"]) == ([1, 0, 0], 0, 0)
    assert outages > 10 and env.render().ndim == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_outage_is_a_gain_that_the_peak_bars():
    barred = ON_OFF.replace(channel=discrete([1e-3, 1, 4]), peak_power=100)

    def figures(link):
        best = dp.solve(link)
        dp.plot(best)
        found = [
            dp.evaluate(dp.classical_scheduler(name, link), link).gap
            for name in ("channel-blind", "single-threshold", "drift-plus-penalty")
        ]
        found += [best.lagrangian, dp.solve_lp(link, bins=2).lagrangian, dp.frontier(link, bins=2).power[0]]
        found += [
            dp.evaluate(lambda seen: 2 * (seen[:, 1] > 2), link).gap,
            dp.solve(dp.Cell(users=[link] * 2)).power,
        ]
        return [*found, dp.simulate(lambda seen: np.ones(len(seen), int), link, steps=3_200).gap]

    assert figures(ON_OFF) == pytest.approx(figures(barred), rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("algo", "steps"), [("pds", 3_000), ("ppo", 100), ("deep-pds", 100), ("plain-dqn", 50)]
)
@pytest.mark.parametrize("link", [ON_OFF, "voice"], ids=["on-off", "voice"])
def test_the_learners_play_awkward_links(link, algo, steps):
    run = dp.learn(algo, link, steps=steps)
    assert dp.evaluate(run.policy, link).gap == pytest.approx(run.score.gap)
    assert algo != "pds" or run.score.gap < 0.1 * run.curve[0].gap
