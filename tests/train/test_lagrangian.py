"""The wrapper that prices the costs, and the safety test that ends training under a bound."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import A2C

import delaypower as dp
from delaypower.train import safety_test
from delaypower.train.agents.env_factory import EnvFactory
from delaypower.wrappers import Lagrangian

HURRIED = dp.Link(arrivals=[0.5, 0.5], buffer=4, deadline=2, overflow="drop", drop_penalty=0)
PAIR = dp.Cell(users=[HURRIED, HURRIED.replace(arrivals=[0.8, 0.2])])
SHORT = dp.Link(buffer=5, overflow="drop", drop_penalty=5)


def made(link=None, copies=64, **keywords):
    name = "DelayPowerCell-v0" if isinstance(link, dp.Cell) else "DelayPower-v0"
    envs = gym.make_vec(name, copies, link=link, **keywords)
    envs.reset(seed=keywords.get("max_episode_steps", 0))
    return envs


def by_dial(seen):
    """It sends sooner as the dial rises, and from a longer queue."""
    return np.digitize(seen[:, 1] * 1.5 ** seen[:, -1] * seen[:, 0] ** 0.4, [3, 7])


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_reward_is_the_spend_and_each_dials_price_for_its_cost(mode):
    aim = {"max_delay": [1.5, 1.8], "max_loss": 0.1, "autoreset_mode": mode, "max_episode_steps": 5}
    bare, envs = made(PAIR, 6, **aim), Lagrangian(made(PAIR, 6, **aim))
    envs.multipliers, rng = np.array([0.5, 2, 7, 30]), np.random.default_rng(0)
    for _ in range(12):
        actions = rng.integers(5, size=6)
        (seen, spend, _, ended, info), (wider, reward, *_, own) = bare.step(actions), envs.step(actions)
        assert np.array_equal(wider, np.hstack([seen, envs.dials])) and wider in envs.observation_space
        slot = info.get("final_info", info)
        prices = envs.multipliers * np.exp(0.6 * envs.dials)
        fines = (prices * (slot["costs"] - [1.5, 1.8, 0.1, 0.1])).sum(axis=1) * slot["_costs"]
        assert reward == pytest.approx(spend - fines, abs=1e-4)
        assert mode == "NextStep" or not ended.any() or len(own["final_obs"][0]) == wider.shape[1]


def test_the_dials_cover_their_range_and_are_unrelated():
    dials = Lagrangian(made(PAIR, 400, max_delay=2)).dials
    assert np.sort(dials, axis=0) == pytest.approx(np.linspace([-1, -1], [1, 1], 400), abs=0.003)
    assert abs(np.corrcoef(dials.T)[0, 1]) < 0.2


@pytest.mark.parametrize("link", [HURRIED, PAIR], ids=["link", "cell"])
def test_only_the_broken_bound_grows_dearer_and_the_steps_end_at_0(link):
    """No packet can wait 5 slots, but silence misses every deadline."""
    envs, path = Lagrangian(made(link, max_delay=5, max_loss=0.01), steps=64 * 160), []
    for _ in range(160):
        envs.step(np.zeros(64, int))
        path.append(envs.multipliers)
    on_delay, on_loss = (path[-1] / path[20]).reshape(2, -1)
    assert (on_delay < 1).all() and (on_loss > 1).all() and np.array_equal(path[-1], path[-2])


def test_each_user_is_told_its_own_dials():
    parts = Lagrangian(made(PAIR, max_delay=2, max_loss=0.1)).get_attr("observation_parts")[0]
    assert parts == ((6, 8, 0, 1, 2), (7, 9, 3, 4, 5))


def test_calibrated_policies_keep_the_bound_with_little_to_spare():
    """Without the margin, half would break it. Episodes of 20 slots would flatter the delay by 5%."""
    violations = []
    for episode in range(20, 32):
        policy = Lagrangian(made(None, 100, max_delay=2, max_episode_steps=episode)).calibrate(by_dial, 10**5)
        violations.append(dp.evaluate(policy, grid=128).violation)
        assert policy.safety_test == "passed"
    assert np.sum(np.array(violations) > 0) <= 2 and -0.04 < np.mean(violations) < -0.008


def test_if_no_dial_passes_the_nearest_is_taken(noted):
    with noted("the bound was not met: no setting of its dials"):
        policy = Lagrangian(made(max_delay=1.02)).calibrate(by_dial, 50_000)
    assert policy.dials > 0.8 and policy.safety_test.startswith("the bound was not met")


def test_a_loss_too_rare_to_show_says_how_many_slots_it_takes():
    """This policy loses nothing, but 20,000 slots cannot tell that from a share of 1e-5."""
    envs = Lagrangian(made(SHORT, max_loss=1e-5))
    verdict = envs.calibrate(lambda seen: np.full(len(seen), 2), 20_000).safety_test
    needed = int(verdict.split("needs about ")[1].split(", which")[0].replace(",", ""))
    assert "the bound was not met" in verdict and 1e6 < needed < 1e7
    envs = Lagrangian(made(SHORT, 1_024, max_loss=1e-5))
    assert envs.calibrate(lambda seen: np.full(len(seen), 2), needed).safety_test == "passed"


def test_stable_baselines3_trains_behind_it_and_its_slots_count():
    def agent(make_env, steps, seed):
        envs = Lagrangian(make_env(8, autoreset_mode="SameStep"))
        return envs.calibrate(A2C("MlpPolicy", envs.as_vec_env(), seed=seed).learn(400), 1_600)

    run = dp.learn(agent=agent, max_delay=2, steps=2_000)
    assert (run.track, run.curve[-1].steps) == ("black-box", 2_000) and run.score.safety_test
    assert dp.evaluate(run.model).delay == pytest.approx(run.score.delay)


def test_a_network_that_still_needs_its_dials_is_refused():
    def agent(make_env, steps, seed):
        Lagrangian(make_env(8)).step(np.zeros(8, int))
        return by_dial

    with pytest.raises(dp.InputError, match="played behind Lagrangian"):
        dp.learn(agent=agent, max_delay=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Lagrangian(made()), "envs: it has no bound"),
        (lambda: Lagrangian(gym.make("DelayPower-v0", max_delay=2)), "envs: must be a Gymnasium vector"),
        (lambda: Lagrangian(made(max_delay=2)).as_vec_env(), "SameStep"),
        (lambda: Lagrangian(made(max_delay=2)).calibrate(by_dial, 0), "slots: "),
        (lambda: Lagrangian(made(max_delay=2)).calibrate("best", 100), "policy: must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(dp.InputError, match=message):
        call()


def test_it_takes_gymnasiums_own_vector_environment():
    envs = Lagrangian(made(None, 16, max_delay=2.2, vectorization_mode="sync"))
    policy = envs.calibrate(by_dial, 16_000)
    assert policy.safety_test == "passed" and dp.evaluate(policy).delay < 2.2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "settings"),
    [("pds", {}), ("deep-pds", {}), ("dqn", {}), ("dqn", {"head": "plain"})],
)
def test_a_learner_that_knows_the_rules_ends_with_the_test(
    algo, settings, tmp_path, few_checkpoints, no_pictures
):
    run = dp.learn(algo, max_delay=2, steps=150_000, settings=settings, out=tmp_path)
    assert run.curve[-1].steps == pytest.approx(150_000, rel=0.05)
    assert run.score.safety_test == dp.load_run(tmp_path).score.safety_test == "passed"
    assert run.score.violation < 0.003
    if run.model is not None:  # the stored model has its dial set too
        stored = dp.load_policy(tmp_path / "model.zip", trust=True)
        assert dp.evaluate(stored).delay == pytest.approx(run.score.delay)


def test_a_learners_dial_makes_packets_dearer():
    from delaypower.train.learners import ppo, rounds

    known = rounds._knowledge(EnvFactory(dp.Link(), 0.0, 0, max_delay=2), 0, True)
    learner = ppo.PpoLearner(known, ppo.Settings(copies=2))
    gains = np.geomspace(0.5, 10, 2_000)
    seen = np.float32(np.column_stack([np.full(2_000, 3), gains]))
    sends = (learner.scheduler(scale).predict(seen, deterministic=True)[0] > 0 for scale in (0.5, 1))
    lazy, usual = (gains[each.argmax()] for each in sends)
    assert lazy == pytest.approx(2 * usual, rel=0.005)


@pytest.mark.slow
def test_a_failed_test_shows_in_the_score_the_command_and_the_ranking(
    cli, no_workers, no_pictures, few_checkpoints
):
    SHORT.save("short.toml")
    words = "--max-loss", 1e-6, "--steps", 600
    printed = cli("train", "--algo", "plain-ppo", "--link", "short.toml", *words, "--out", "run")
    assert "The bound was not met: its safety test had 180 slots" in printed
    assert "the bound was not met" in repr(dp.load_run("run")) and "needs about" in repr(
        dp.load_run("run").score
    )
    assert "needs about" in json.dumps(cli("train", "--resume", "run", "--json"))
    cli("bench", "--algos", "plain-ppo", "--scenarios", "short.toml", *words, "--seeds", 1, "--out", "out")
    assert "(the bound was not met in 1 of 1)" in Path("out/ranking.md").read_text()


@pytest.mark.parametrize("algo", ["ppo", "maskable-ppo", "dqn", "pds", "deep-pds", "plain-dqn"])
def test_the_other_learners_refuse_two_bounds(algo):
    with pytest.raises(dp.InputError, match=f"max_delay and max_loss: {algo} cannot .* use plain-ppo"):
        dp.learn(algo, "bursty", max_delay=2.3, max_loss=0.003)


def test_among_many_dials_noise_does_not_pass_a_broken_limit():
    """No dial moves any of the 16 costs, and one of them is just over its limit."""
    rng, box, passed = np.random.default_rng(0), np.outer([-1, 1], np.ones(16)), 0
    for _ in range(40):
        dials = rng.choice(safety_test.LEVELS, (256, 16))
        means = np.append([1, 1.001], np.full(15, 0.5)) + rng.normal(0, 0.1, (256, 17))
        passed += safety_test._least_spend(dials, means, np.zeros(16), 1, np.ones(16), box)[1].max() <= 0
    assert not passed
