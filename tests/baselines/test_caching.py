"""The cache may change how long a result takes, and nothing else."""

import gzip
import json
import os
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import delaypower as dp
from blocks import PLAIN, TRIO
from delaypower.baselines.policies import caching
from delaypower.baselines.results import Bracket
from delaypower.common import cache, limits

PAIR = dp.Cell([PLAIN, PLAIN.replace(buffer=2)])
VEHICLE = dp.Link.load("vehicle").replace(buffer=4, max_rate=2)
MARKOV = PLAIN.replace(channel={"kind": "gauss-markov", "correlation": 0.3})
STEPPED = PLAIN.replace(channel={"kind": "discrete", "gains": [0.3, 2], "probs": [0.5, 0.5]})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(place := tmp_path / "cache"))
    monkeypatch.setattr(caching, "WORTH_KEEPING", 0)
    return place


@pytest.fixture
def counted():
    """A cached function, and the arguments that it was run for."""
    calls = []

    @caching.cached(Bracket)
    def find(*arguments):
        calls.append(arguments)
        return Bracket(0.1 + 0.2, np.inf, 1, np.arange(6.0).reshape(2, 3) / 7, multipliers=(1.0,)), [
            None,
            {"a": "b"},
        ]

    return find, calls


def forget():
    """All that this process holds, as a new one would."""
    for name, module in list(sys.modules.items()):
        for each in vars(module).values() if name.startswith("delaypower.") else ():
            getattr(each, "cache_clear", lambda: None)()
        getattr(module, "_KNOWN", {}).clear() if name.startswith("delaypower.") else None


def facts(result):
    policy = getattr(result, "policy", result)
    figures = {
        name: repr(each) for name, each in vars(result).items() if name not in ("policy", "_comparator_of")
    }
    score = dp.simulate(policy, steps=10_000)
    return type(policy), json.dumps(policy.to_dict()), policy is result or figures, asdict(score)


CALLS = {
    "a cell's optimum": lambda: dp.solve(PAIR),
    "a mixture": lambda: dp.solve(STEPPED, max_delay=1.4),
    "a classical scheduler": lambda: dp.classical_scheduler("single-threshold", PLAIN),
    "two bounds": lambda: dp.solve(PLAIN, max_delay=1.6, max_loss=0.01),
    "a cell's bounds": lambda: dp.solve(dp.Cell([STEPPED] * 2), max_delay=[1.8, 2.2]),
    "gauss-markov": lambda: dp.solve(MARKOV),
    "a bracket": lambda: dp.bracket(TRIO),
    "a bracket under bounds": lambda: dp.bracket(TRIO, max_delay=2),
    "real fading": lambda: dp.bracket(VEHICLE),
    "a cell on real fading": lambda: dp.bracket(dp.Cell([VEHICLE, PLAIN])),
    "turns under bounds": lambda: dp.classical_scheduler("longest-queue-first", PAIR, max_delay=3),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (number > 2)) for number, name in enumerate(CALLS)]
)
def test_a_result_is_the_same_with_a_cold_cache_a_warm_one_and_none(name, monkeypatch):
    found = []
    for state in ("cold", "warm", "off"):
        forget()
        if state == "warm":
            assert cache.sizes()
            monkeypatch.setattr(cache, "write", None)  # nothing is found again
        if state == "off":
            monkeypatch.setenv(cache.VARIABLE, "off")
        found.append(facts(CALLS[name]()))
    assert found[0] == found[1] == found[2]


def test_an_entry_is_the_result_to_the_last_bit(counted):
    find, calls = counted
    (first, rest), (again, same) = find(PLAIN, 0.05), find(PLAIN, 0.05)
    assert len(calls) == 1 and rest == same and np.array_equal(first.policy, again.policy)
    assert (again.lower, again.upper, again.multipliers) == (0.1 + 0.2, np.inf, (1.0,))


def test_every_argument_and_our_version_are_in_the_key(counted, monkeypatch):
    find, calls = counted
    problems = [
        PLAIN,
        PLAIN.replace(drop_penalty=3.0000001),
        PAIR,
        PAIR.replace(weights=[1, 2]),
        PAIR.replace(blocks=2),
    ]
    for arguments in [*((each, 0) for each in problems), (PLAIN, 1)] * 2:
        find(*arguments)
    monkeypatch.setattr(caching, "_edition", lambda: ["another"])
    find(PLAIN, 0)
    assert len(calls) == 7


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[:-9],
        lambda data: data[:40] + bytes([data[40] ^ 1]) + data[41:],
        lambda data: gzip.compress(b"[1]"),
        lambda data: gzip.compress(gzip.decompress(data).replace(b"Bracket", b"Popen")),
        lambda data: gzip.compress(gzip.decompress(data).replace(b".json.gz", b"another")),
    ],
)
def test_a_damaged_entry_is_found_again_and_mended(counted, damage):
    find, calls = counted
    find(1)
    (path,) = cache.sizes()
    path.write_bytes(damage(path.read_bytes()))
    assert find(1)[0].lower == find(1)[0].lower == 0.1 + 0.2 and len(calls) == 2


def test_a_folder_that_cannot_be_written_only_costs_time(counted, folder):
    find, calls = counted
    folder.write_text("a file")
    assert find(1)[1] == find(1)[1] and len(calls) == 2 and folder.read_text() == "a file"


def test_a_law_of_ones_own_is_solved_without_the_cache():
    class Own(stats.rv_continuous):
        def _cdf(self, x):
            return x

    link = PLAIN.replace(channel={"kind": "scipy", "distribution": Own(a=0, b=1)(), "low": 0.5, "high": 1})
    assert dp.solve(link).power > 0 and not cache.sizes()


def test_past_its_limit_what_was_used_longest_ago_goes(counted, monkeypatch):
    find, calls = counted
    for number in (1, 2):
        find(number)
        os.utime(next(iter(cache.sizes())), (number, number))
    monkeypatch.setattr(limits, "CACHE_BYTES", 1.3 * sum(cache.sizes().values()))
    for number in (1, 3, 1, 3, 2):
        find(number)
    assert calls == [(1,), (2,), (3,), (2,)] and len(cache.sizes()) == 2


def test_the_command_clears_only_our_entries(counted, cli, folder, monkeypatch):
    counted[0](1)
    (folder / "thesis.json.gz").write_text("mine")
    assert f"{folder} holds 1 " in cli("cache") and "holds 0 " in cli("cache", "--clear")
    assert [path.name for path in folder.iterdir()] == ["thesis.json.gz"]
    monkeypatch.setenv(cache.VARIABLE, "off")
    assert "is off" in cli("cache", "--clear") and not Path("off").exists()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME")
def test_commands_race_for_the_users_cache_folder(tmp_path):
    command = [sys.executable, "-m", "delaypower", "solve", "--link", "cell-2", "--json"]
    variables = os.environ | {cache.VARIABLE: "", "XDG_CACHE_HOME": str(tmp_path)}
    racers = [subprocess.Popen(command, env=variables, stdout=subprocess.PIPE) for _ in range(3)]
    printed = {each.communicate()[0] for each in racers}
    assert printed == {subprocess.check_output(command, env=variables)}
    assert {path.suffixes[0] for path in (tmp_path / "delaypower").iterdir()} == {".json"}


@pytest.mark.slow
def test_a_run_and_a_benchmark_are_the_same_with_a_warm_cache(tmp_path, no_workers):
    found = []
    for state in ("cold", "warm"):
        forget()
        result = dp.bench({"link": PLAIN, "pair": PAIR}, ["pds"], seeds=1, steps=300, out=tmp_path / state)
        found.append([row | {"seconds": 0} for row in result.results])
    assert found[0] == found[1] and not result.failed
