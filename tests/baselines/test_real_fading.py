"""Links that are only bracketed: hindsight, the two schedulers, and scores against them."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import lil_array
from scipy.special import exp1

import delaypower as dp
from delaypower.baselines.real_fading.relaxation import relaxation_of
from delaypower.baselines.real_fading.samples import layout_for
from delaypower.baselines.real_fading.yardsticks import Hindsight
from helpers import ROOT, SAMPLES

REFERENCES = {case["name"]: case for case in json.loads(Path(ROOT, "tests/support/fading.json").read_text())}
SMALL = dp.Link.load("vehicle").replace(buffer=5, max_rate=2, drop_penalty=10)
RADIO = SMALL.replace(peak_power=None, powers=[1, 6], csi={"lag": 2})
KINDS = {
    "deadline": {"deadline": 3, "error_rate": 0.1},
    "period": {"arrivals": dp.periodic_arrivals(4, [0, 0.5, 0.5])},
    "phases": {"arrivals": {"phases": [[1], [0.2, 0.8]], "transitions": [[0.9, 0.1], [0.2, 0.8]]}},
    "sleep": {"sleep": {"awake_power": 0.3, "wake_energy": 0.5}, "arrivals": [0.85, 0.15]},
    "radio": {"peak_power": None, "powers": [1, 6], "bler_scale_db": 0.5},
}


def recording(gains):
    return {"kind": "recording", "gains": gains}


def hindsight(link, lam=0.05, effort=0.05):
    cost, *errors = Hindsight(link, lam).cost(np.random.default_rng(0), effort)
    return cost, sum(errors)


def play(policy, link, lam, *layout):
    return relaxation_of(link, lam).play(policy, *layout)


def gap_of(policy, link, slots):
    regrets, own = relaxation_of(link, 0.05).regrets(*play(policy, link, 0.05, *layout_for(link, slots), 5))
    return regrets.sum() / own.sum()


@pytest.mark.parametrize("keys", [{}, *KINDS.values()], ids=["plain", *KINDS])
def test_on_a_constant_channel_hindsight_is_the_optimum(keys):
    link = SMALL.replace(**keys, channel=recording([1.5]))
    best = dp.solve(link.replace(channel={"kind": "discrete", "gains": [1.5], "probs": [1]}))
    assert hindsight(link) == pytest.approx((best.lagrangian, 0), abs=1e-8)


def test_hindsight_has_a_closed_form_where_no_packet_can_wait():
    """Each slot's packet is sent for 1 / gain, or dropped for 5."""
    link = SMALL.replace(arrivals=[0, 1], deadline=1, max_rate=1, drop_penalty=5, peak_power=None)
    cost, margin = hindsight(link, effort=0.1)
    assert margin < 0.002
    assert cost == pytest.approx(0.05 + 5 * (1 - np.exp(-0.2)) + exp1(0.2), abs=0.004)


def test_regrets_do_not_depend_on_where_a_run_is_cut():
    yardstick = Hindsight(SMALL, 0.05)
    (states,), (gains,), (actions,) = play(dp.ThresholdPolicy(SMALL, [1], [0, 2]), SMALL, 0.05, 8, 300, 5)
    first = yardstick.regrets(states[:100], gains[: 100 + yardstick.lookahead], actions[:100])
    second = yardstick.regrets(states[100:], gains[100:], actions[100:])
    assert first + second == pytest.approx(yardstick.regrets(states, gains, actions), rel=1e-6)


@pytest.mark.parametrize("rows", [3, 7, 1_003])
def test_on_a_recording_hindsight_agrees_with_a_linear_program(rows):
    """Over the shares of slots in which each place in the loop, queue and rate occur."""
    gains, buffer = np.random.default_rng(rows).exponential(1, rows), 3
    choices = [(t, q, s) for t in range(rows) for q in range(buffer + 1) for s in range(min(q, 2) + 1)]
    flows, costs = lil_array((rows * (buffer + 1) + 1, len(choices))), []
    for column, (t, queue, sent) in enumerate(choices):
        flows[t * (buffer + 1) + queue, column] += 1
        costs.append((2**sent - 1) / gains[t] + 0.05 * queue)
        for arrived, chance in enumerate([0.6, 0.3, 0.1]):
            flows[(t + 1) % rows * (buffer + 1) + min(queue - sent + arrived, buffer), column] -= chance
            costs[-1] += 10 * chance * max(queue - sent + arrived - buffer, 0)
    flows[-1] = 1
    least = linprog(costs, A_eq=flows, b_eq=np.append(np.zeros(flows.shape[0] - 1), rows)).fun / rows
    link = SMALL.replace(buffer=buffer, peak_power=None, channel=recording(gains))
    assert hindsight(link) == pytest.approx((least, 0), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_hindsight_lies_below_the_optimum_of_gauss_markov_fading(seed):
    rng = np.random.default_rng(seed)
    channel = {"kind": "gauss-markov", "correlation": rng.uniform(0, 0.95), "mean": rng.uniform(0.5, 4)}
    link = SMALL.replace(arrivals=rng.dirichlet([4, 2, 1]), buffer=rng.integers(2, 8), channel=channel)
    cost, margin = hindsight(link, lam := rng.uniform(0.02, 0.3))
    assert 0.5 * dp.solve(link, lam=lam).lagrangian < cost + margin < dp.solve(link, lam=lam).lower_bound


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most"), [("pedestrian", 0.002), ("vehicle", 0.025), ("late-reports", 0.006)]
)
def test_the_references(name, most, monkeypatch):
    monkeypatch.setattr("delaypower.baselines.bracketing.bracket.EFFORT", 0.4)
    link, case = dp.Link.load(name), REFERENCES[name]
    cost, margin = hindsight(link, effort=0.2)
    assert link == dp.Link.from_dict(case["link"]) and margin < 0.02 * cost
    assert cost == pytest.approx(case["hindsight"], abs=1.3 * margin + 3 * case["standard_error"])
    assert 0 <= gap_of(dp.classical_scheduler("predictive", link), link, 30_000) < most
    assert gap_of(dp.classical_scheduler("memoryless", link), link, 10**6) == pytest.approx(
        case["memoryless"], rel=0.15
    )


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, *KINDS.values()], ids=["plain", *KINDS])
def test_the_gap_is_the_mean_cost_above_hindsight(keys):
    """The plain mean of the costs is noisy, but shares no code with the regrets."""
    link = SMALL.replace(
        **keys, **{"csi": {"lag": 1, "period": 2, "error_db": 1}} if "powers" in keys else {}
    )
    found = dp.bracket(link)
    for name in ("memoryless", "predictive"):
        score = dp.simulate(dp.classical_scheduler(name, link), steps=60_000)
        envs = gym.make_vec("DelayPower-v0", 500, link=link, max_episode_steps=-1)
        policy, seen, memory, paid = (
            dp.classical_scheduler(name, link),
            envs.reset(seed=0)[0],
            None,
            np.zeros(500),
        )
        for slot in range(450):
            actions, memory = policy.predict(seen, memory)
            seen, rewards, *_ = envs.step(actions)
            paid -= rewards * (slot >= 150) / 300
        error = 4 * paid.std() / 500**0.5
        assert score.lagrangian_ci[0] - error < paid.mean() < score.lagrangian_ci[1] + error
        assert score.at_most and score.gap_ci[0] >= 0 and score.least_gap <= score.gap
        assert found.lower < paid.mean() + error
    assert found.lower < found.upper and found.gap < score.gap + 0.05


def test_with_late_reports_of_gauss_markov_the_lower_end_is_the_optimum_without_them():
    link = RADIO.replace(channel={"kind": "gauss-markov", "correlation": 0.7})
    found, fresh = dp.bracket(link), dp.solve(link.replace(csi=None))
    assert found.lower == pytest.approx(fresh.lower_bound) and found.gap > 0.1
    prompt = link.replace(csi={"lag": 0})
    assert 0 <= dp.simulate(fresh.policy, prompt, steps=20_000).gap < 1e-3


@pytest.mark.parametrize("csi", [None, {"lag": 3}, {"lag": 1, "period": 4}])
def test_predictive_never_reads_a_gain_that_it_has_not_been_told(csi):
    """Two recordings part at gain 200, and the actions part only once that is reported."""
    link, gains = RADIO.replace(csi=csi), dp.clarke_trace(100, 0.0005, 400, seed=0)
    policy, lag, played = dp.classical_scheduler("predictive", link), (csi or {}).get("lag", 0), []
    for own in (gains, np.append(gains[:200], gains[:199:-1])):
        env = gym.make("DelayPower-v0", link=link.replace(arrivals=[0, 1]), replay=own, lag=lag)
        seen, memory, actions = env.reset(seed=0)[0], None, []
        for _ in range(300):
            action, memory = policy.predict(
                [4, seen[1]], memory
            )  # a failed block would tell of the true gain
            seen = env.step(action)[0]
            actions.append(int(action))
        played.append(actions)
    assert played[0][:200] == played[1][:200] and played[0][200:] != played[1][200:]


def test_predictive_forgets_at_the_start_of_an_episode():
    policy, memory = dp.classical_scheduler("predictive", SMALL), None
    *told, last, coming = dp.clarke_trace(100, 0.0005, 30, seed=0)
    for gain in told:
        _, memory = policy.predict([[3, gain]] * 2, memory)
    _, memory = policy.predict([[3, last]] * 2, memory, [False, True])
    knowing, fresh = policy.forecast(memory)[1]
    assert knowing == pytest.approx(coming, abs=1e-3) != fresh
    assert fresh == pytest.approx(policy.forecast(policy.predict([3, last])[1])[1, 0])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["single", "NextStep", "SameStep"])
def test_short_episodes_do_not_cost_predictive_its_memory(kind):
    where = {"link": RADIO, "max_episode_steps": 20}
    if kind == "single":
        env = gym.make("DelayPower-v0", **where)
    else:
        env = gym.make_vec("DelayPower-v0", 32, autoreset_mode=kind, **where)
    assert dp.simulate(dp.classical_scheduler("predictive", RADIO), env=env, steps=10_000).gap < 0.03


@pytest.mark.slow
def test_a_default_score_goes_on_until_it_is_precise():
    link = SMALL.replace(channel=SMALL.channel.to_dict() | {"doppler": 20})
    score = dp.simulate(lambda seen: np.digitize(seen[:, 1], [0.15, 1.5]), link)
    assert np.abs(np.subtract(score.gap_ci, score.gap)).max() <= max(0.005, score.gap / 20)
    assert score.steps > 200_000


@pytest.mark.parametrize("name", ["memoryless", "predictive"])
def test_the_schedulers_are_stored_whole(name, tmp_path):
    policy = dp.classical_scheduler(name, RADIO, lam=0.1)
    policy.save(tmp_path / "policy.json")
    stored = dp.load_policy(tmp_path / "policy.json")
    assert (stored.link, stored.lam) == (RADIO, 0.1)
    assert np.array_equal(*(play(each, RADIO, 0.1, 4, 100, 0).actions for each in (policy, stored)))


def test_version_6_of_predictive():
    policy = dp.load_policy(SAMPLES / "policy-predictive-v6.json")
    assert dp.simulate(policy, steps=10_000).gap < 0.2


def test_a_recording_scores_any_policy_exactly_on_such_a_link():
    gains, policy = dp.clarke_trace(100, 0.0005, 300, seed=0), dp.ThresholdPolicy(SMALL, [0.3], [0, 2])
    plain = SMALL.replace(channel={"kind": "rayleigh", "mean": 1})
    assert dp.evaluate(policy, replay=gains) == dp.evaluate(policy, plain, replay=gains)


REFUSED = {
    "solve": dp.solve,
    "bound": lambda link: dp.solve(link, max_delay=3),
    "frontier": dp.frontier,
    "regret": lambda link: dp.regret([[1, 1]], [0], link),
} | {
    call.__name__: lambda link, call=call: call(lambda seen: np.ones(len(seen), int), link)
    for call in (dp.evaluate, dp.diagnose, dp.latency, dp.structure)
}


@pytest.mark.parametrize("name", REFUSED)
@pytest.mark.parametrize(
    "link",
    [
        SMALL,
        SMALL.replace(channel=recording([1, 2])),
        RADIO.replace(channel={"kind": "gauss-markov", "correlation": 0.5}),
    ],
)
def test_what_needs_an_optimum_points_to_bracket_and_simulate(name, link):
    with pytest.raises(dp.InputError, match=r"no exact optimum or score; use bracket\(link\) and simulate"):
        REFUSED[name](link)


def test_too_large_a_link_is_refused_at_once():
    with pytest.raises(dp.InputError, match=r"states \* actions is .* above the limit of 40,000"):
        dp.bracket(SMALL.replace(buffer=20_000))


def test_the_random_family_stays_as_it_is():
    links = [dp.Link.load(f"random-fading-{seed}") for seed in range(30)]
    assert {(each.channel.kind, bool(each.csi)) for each in links} == {
        (kind, is_late) for kind in ("clarke", "gauss-markov") for is_late in (False, True)
    }
    assert links[0].to_dict() == {
        "arrivals": [0.512, 0.384, 0.096, 0.008],
        "buffer": 10,
        "max_rate": 3,
        "energy": [0.0, 1.0, 3.0, 7.0],
        "overflow": "drop",
        "drop_penalty": 8.0,
        "peak_power": 9.2,
        "channel": {"kind": "gauss-markov", "mean": 3.3, "correlation": 0.981},
    }


@pytest.mark.slow
def test_the_commands(cli, no_workers, few_checkpoints, monkeypatch):
    monkeypatch.setattr("delaypower.eval.scoring.simulation.STEPS", 10_000)
    Path("log.csv").write_text("gain\n" + "\n".join(map(str, dp.clarke_trace(100, 0.0005, 600, seed=0))))
    RADIO.save("radio.toml")
    cli("fit", "log.csv", "--unit", "linear", "--recording", "--link", "radio.toml")
    link = dp.Link.load("link.toml")
    assert np.asarray(link.channel.gains) == pytest.approx(dp.clarke_trace(100, 0.0005, 600, seed=0))
    found = cli("solve", "--link", "link.toml", "--out", "best.json", "--json")
    score = cli("evaluate", "best.json", "--json")
    assert found["lower"] < score["lagrangian"] and score["gap"] == pytest.approx(found["gap"], abs=0.03)
    cli("train", "--link", "link.toml", "--steps", 500, "--out", "run")
    assert Path("run/convergence.png").exists() and dp.load_run("run").algo == "plain-ppo"
    cli(
        "bench",
        "--scenarios",
        "link.toml",
        "--algos",
        "plain-dqn",
        "--steps",
        200,
        "--seeds",
        1,
        "--out",
        "out",
    )
    ranking = {row.algo: row for row in dp.load_benchmark("out").ranking}
    assert ranking["predictive"].gap < ranking["memoryless"].gap < ranking["plain-dqn"].gap
    assert ranking["predictive"].least_gap == pytest.approx(0, abs=0.03) and Path("out/report.html").exists()
    top, *below = dp.plot(dp.bracket(link)).axes
    assert [line.get_label()[:6] for line in top.lines[:3]] == ["true g", "report", "predic"] and len(
        below
    ) == 2


def test_memoryless_switches_where_a_radios_block_begins_to_get_through():
    policy = dp.classical_scheduler("memoryless", RADIO.replace(csi=None, bler_scale_db=None))
    assert policy.predict([[5, 0.999 / 6], [5, 1.001 / 6]])[0].tolist() == [0, 3]
