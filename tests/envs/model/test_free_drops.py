"""A link that drops packets and has no price for them is refused exactly where the price would count."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest

import delaypower as dp
from helpers import SAMPLES

KEYS = {"arrivals": [0.6, 0.4], "buffer": 3, "overflow": "drop"}
UNPRICED, FREE, PRICED = dp.Link(**KEYS), dp.Link(**KEYS, drop_penalty=0), dp.Link(**KEYS, drop_penalty=2)
POLICY = dp.ThresholdPolicy(UNPRICED, [3], [0, 2])
REFUSAL = "drop_penalty: .*Give drop_penalty"

pytestmark = pytest.mark.usefixtures("no_pictures", "no_workers", "few_checkpoints")


def send_one(seen):
    return np.ones(len(seen), int)


def pair(link):
    return dp.Cell([PRICED, link])


COUNTING = {
    "solve": dp.solve,
    "max_delay": lambda link: dp.solve(link, max_delay=2),
    "max_power": lambda link: dp.solve(link, max_power=1),
    "frontier": dp.frontier,
    "frontier on bins": lambda link: dp.frontier(link, bins=2),
    "solve_lp": lambda link: dp.solve_lp(link, bins=2),
    "to_mdp": dp.to_mdp,
    "make": lambda link: gym.make("DelayPower-v0", link=link),
    "make_vec": lambda link: gym.make_vec("DelayPower-v0", 2, link=link),
    "evaluate": lambda link: dp.evaluate(POLICY, link),
    "replay": lambda link: dp.evaluate(POLICY, link, replay=np.linspace(1, 9, 50)),
    "lam beside max_loss": lambda link: dp.evaluate(POLICY, link, lam=0.1, max_loss=0.1),
    "simulate": lambda link: dp.simulate(POLICY, link),
    "structure": lambda link: dp.structure(POLICY, link),
    "diagnose": lambda link: dp.diagnose(POLICY, link),
    "regret": lambda link: dp.regret([[1, 2.0]], [1], link),
    "learn": lambda link: dp.learn("pds", link, steps=100),
    "bench": lambda link: dp.bench({"mine": link}, algos=["pds"], seeds=1, steps=100, out="unused"),
    "channel-blind": lambda link: dp.classical_scheduler("channel-blind", link),
    "single-threshold": lambda link: dp.classical_scheduler("single-threshold", link),
    "drift-plus-penalty": lambda link: dp.classical_scheduler("drift-plus-penalty", link),
    "cell": lambda link: dp.solve(pair(link)),
    "cell's make": lambda link: gym.make("DelayPowerCell-v0", link=pair(link)),
    "cell's evaluate": lambda link: dp.evaluate(dp.solve(pair(PRICED)).policy, pair(link), lam=0.05),
    "bracket": lambda link: dp.bracket(pair(link)),
    "lower_bound": lambda link: dp.lower_bound(pair(link)),
    "index": lambda link: dp.classical_scheduler("index", pair(link)),
}


@pytest.mark.parametrize("call", COUNTING)
def test_it_is_refused_where_the_price_counts(call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    dp.solve(FREE)  # what is cached for a price of 0 must not answer for no price
    with pytest.raises(dp.InputError, match=REFUSAL):
        COUNTING[call](UNPRICED)


NOT_COUNTING = {
    "max_loss": lambda link: dp.solve(link, max_loss=0.01).power,
    "both bounds": lambda link: dp.solve(link, max_delay=2, max_loss=0.01).power,
    "least loss": lambda link: dp.solve(link, max_power=0.05, minimize="loss").loss,
    "solve_lp": lambda link: dp.solve_lp(link, bins=4, max_loss=0.01).power,
    "frontier": lambda link: dp.frontier(link, loss=True, bins=2).power[-1],
    "latency": lambda link: dp.latency(POLICY, link).late(2),
    "a function's latency": lambda link: dp.latency(send_one, link).late(0),
    "evaluate": lambda link: dp.evaluate(send_one, link, max_loss=0.01).bounded_gap,
    "simulate": lambda link: dp.simulate(POLICY, link, max_loss=0.01, seed=0).power,
    "make": lambda link: gym.make("DelayPower-v0", link=link, max_loss=0.01).unwrapped.cost_limits[0],
    "learn": lambda link: dp.learn("plain-ppo", link, max_loss=0.01, steps=64).score.power,
    "cell": lambda link: dp.solve(pair(link), max_loss=0.01).power,
}


@pytest.mark.parametrize("call", NOT_COUNTING)
def test_elsewhere_it_is_as_good_as_any_price(call):
    assert NOT_COUNTING[call](UNPRICED) == pytest.approx(NOT_COUNTING[call](PRICED), rel=1e-6)


def test_a_benchmark_under_max_loss_needs_no_price(tmp_path):
    dp.bench({"mine": UNPRICED}, algos=["plain-ppo"], seeds=1, steps=64, max_loss=0.01, out=tmp_path)
    assert {row["status"] for row in dp.load_benchmark(tmp_path).results} == {"ok"}


def test_a_cell_names_the_user_and_the_command_has_no_traceback(cli):
    pair(UNPRICED).save("cell.toml")
    assert "users[1]: drop_penalty" in cli("solve", "--link", "cell.toml", status=2)


def test_a_price_of_0_is_taken_at_its_word():
    best = dp.solve(FREE, lam=0)
    assert (best.power, best.loss) == pytest.approx((0, 1))


@pytest.mark.parametrize("link", [UNPRICED, FREE])
def test_no_copy_gains_or_loses_a_price(link, tmp_path):
    link.save(tmp_path / "link.toml")
    pair(link).save(tmp_path / "cell.toml")
    dp.ThresholdPolicy(link, [3], [0, 2]).save(tmp_path / "policy.json")
    copies = [
        dp.Link.load(tmp_path / "link.toml"),
        dp.Cell.load(tmp_path / "cell.toml").replace(blocks=2).users[1],
        dp.load_policy(tmp_path / "policy.json").link,
        link.replace(buffer=9).replace(buffer=3),
        pickle.loads(pickle.dumps(link)),
        copy.deepcopy(link),
    ]
    assert [(each == UNPRICED, each == FREE) for each in copies] == [(link is UNPRICED, link is FREE)] * 6


def test_a_link_that_starts_to_drop_has_no_price_yet(tmp_path):
    stored = dp.Link.from_dict(dp.Link(**KEYS | {"overflow": "forbid"}).to_dict())
    assert stored.replace(overflow="drop") == UNPRICED == PRICED.replace(drop_penalty=None)
    stored.save(path := tmp_path / "link.toml")
    path.write_text(path.read_text().replace("forbid", "drop"))
    assert dp.Link.load(path) == UNPRICED


def test_an_older_pickle_keeps_its_0():
    link = pickle.loads((SAMPLES / "link-free-drops-0.5.pkl").read_bytes())
    assert link == FREE == pair(link).users[1] == dp.Link.load(SAMPLES / "link-free-drops-0.5.toml")
