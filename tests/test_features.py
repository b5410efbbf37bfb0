"""Each entry of the manual's table of what works with what."""

import re
from functools import cache, partial

import numpy as np
import pytest

import delaypower as dp
from blocks import PLAIN, TRIO
from helpers import ROOT

LINES = [line for line in (ROOT / "docs" / "features.md").read_text("utf-8").splitlines() if line[:2] == "| "]
HEADER, *ROWS = ([part.strip() for part in line.split("|")[1:-1]] for line in LINES)
ENTRIES = [
    (call, problem, entry)
    for calls, *entries in ROWS
    for call in re.findall("`(.+?)`", calls)
    for problem, entry in zip(HEADER[1:], entries, strict=True)
]
PROBLEMS = {
    "Link": PLAIN,
    "Radio": PLAIN.replace(powers=[0.25, 1]),
    "Sleep": PLAIN.replace(sleep={"awake_power": 0.3, "wake_energy": 0.5}),
    "Gauss-Markov": PLAIN.replace(channel={"kind": "gauss-markov", "correlation": 0.3, "mean": 4}),
    "Bracketed link": PLAIN.replace(channel={"kind": "clarke", "doppler": 100, "slot": 0.001, "mean": 4}),
    "Solved cell": dp.Cell(users=[PLAIN] * 2),
    "Bracketed cell": TRIO,
    "Recording": PLAIN,
}
PROBLEMS["Cell on real fading"] = dp.Cell(users=[PROBLEMS["Bracketed link"], PLAIN])
NAMES = {
    "Link": "link",
    "Radio": "powers|this is a link",
    "Sleep": "sleep|this is a link",
    "Gauss-Markov": "gauss-markov|this is a link",
    "Bracketed link": "clarke",
    "Solved cell": "cell",
    "Bracketed cell": "cell|blocks",
    "Cell on real fading": "cell|clarke",
    "Recording": "replay|recording",
}
LEARNERS = ("plain-ppo", "plain-dqn", "shared-ppo", "pds", "deep-pds", "ppo", "maskable-ppo", "dqn")


@cache
def policy_for(problem):
    if problem.why_bracketed:
        return dp.classical_scheduler("memoryless", problem)
    return (
        dp.classical_scheduler("index", problem) if isinstance(problem, dp.Cell) else dp.solve(problem).policy
    )


def scoring(call, **keywords):
    return lambda problem, **more: call(policy_for(problem), problem, **keywords, **more)


CALLS = {
    "solve": dp.solve,
    "solve(max_delay=)": partial(dp.solve, max_delay=2.2),
    "solve(max_loss=)": partial(dp.solve, max_loss=0.05),
    "solve(max_power=)": partial(dp.solve, max_power=0.6),
    "bracket": dp.bracket,
    "bracket(max_delay=)": partial(dp.bracket, max_delay=2.2),
    "bracket(max_loss=)": partial(dp.bracket, max_loss=0.05),
    "frontier": dp.frontier,
    "solve_lp": partial(dp.solve_lp, bins=2),
    "to_mdp": partial(dp.to_mdp, bins=2),
    "simulate": scoring(dp.simulate, steps=10_000),
    "simulate(max_delay=)": scoring(dp.simulate, steps=10_000, max_delay=2.2),
    **{name: scoring(getattr(dp, name)) for name in ("evaluate", "diagnose", "latency", "structure")},
    **{name: partial(dp.learn, name, steps=64) for name in LEARNERS},
}


def is_slow(call, problem, entry):
    searches = "=" in call and not call.startswith("solve") and problem not in ("Link", "Radio", "Sleep")
    return call in LEARNERS or (
        entry == "yes" and (searches or (call, problem) == ("frontier", "Gauss-Markov"))
    )


@pytest.mark.parametrize(
    ("call", "problem", "entry"),
    [pytest.param(*each, marks=[pytest.mark.slow] * is_slow(*each)) for each in ENTRIES],
)
def test_the_entry(call, problem, entry, few_checkpoints, no_pictures):
    more = {"replay": np.random.default_rng(0).uniform(0.5, 10, 400)} if problem == "Recording" else {}
    if entry == "yes":
        assert CALLS[call](PROBLEMS[problem], **more) is not None
    else:
        with pytest.raises({"no": dp.InputError, "": TypeError}[entry], match=NAMES[problem]):
            CALLS[call](PROBLEMS[problem], **more)


def test_every_call_has_a_row():
    assert {call for call, _, _ in ENTRIES} == set(CALLS)
