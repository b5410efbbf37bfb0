"""What learning cost."""

import gymnasium as gym
import numpy as np
import pytest

import delaypower as dp
from delaypower.eval.records.curve import slots_to
from delaypower.train.runs import agent_runs, folders, training
from helpers import TINY, once_midway


def rule(seen):
    return np.digitize(seen[:, 1], [3, 6])


def test_for_a_fixed_policy_it_tends_to_the_gap():
    def agent(make_env, steps, seed):
        envs = make_env(100)
        seen = envs.reset()[0]
        for _ in range(steps // 100):
            seen, _, _, truncated, _ = envs.step(rule(seen))
            if truncated.any():  # an empty queue would flatter it
                seen = envs.reset(options={"queue": seen[:, 0]})[0]
        return rule

    run = dp.learn(agent=agent, steps=300_000)
    assert run.online_gap == pytest.approx(0.1166, rel=0.03) and run.slots_to_10pct is None


@pytest.mark.parametrize("link", ["urllc", "outdated", "cell-2"])
@pytest.mark.parametrize("kind", ["single", "sb3", "async"])
def test_it_is_the_mean_regret_of_the_agents_own_slots(link, kind):
    played = []

    def agent(make_env, steps, seed):
        make = {"single": gym.vector.SyncVectorEnv, "async": gym.vector.AsyncVectorEnv}
        envs = make_env(2, api="sb3") if kind == "sb3" else make[kind]([make_env] * 2)
        seen = envs.reset() if kind == "sb3" else envs.reset()[0]
        for actions in np.random.default_rng(0).integers(4, size=(40, 2)):
            played.append((seen, actions))
            seen = envs.step(actions)[0]
        envs.close()
        return dp.solve(link).policy

    run = dp.learn(agent=agent, link=link)
    regrets = dp.regret(*map(np.concatenate, zip(*played, strict=True)), link)
    assert run.online_gap == pytest.approx(regrets.mean() / dp.solve(link).lagrangian, rel=1e-5)


def test_an_agent_may_mix_single_and_vector_environments():
    played = []

    def agent(make_env, steps, seed):
        one, many, rng = make_env(), make_env(3), np.random.default_rng(0)
        seen = np.vstack([one.reset()[0], many.reset()[0]])
        for actions in rng.integers(3, size=(20, 4)):
            played.append((seen, actions))
            seen = np.vstack([one.step(actions[0])[0], many.step(actions[1:])[0]])
        return rule

    run = dp.learn(agent=agent)
    regrets = dp.regret(*map(np.concatenate, zip(*played, strict=True)))
    assert run.curve[-1].steps == 80
    assert run.online_gap == pytest.approx(regrets.mean() / dp.solve().lagrangian, rel=1e-5)


@pytest.mark.slow
def test_slots_that_scoring_plays_do_not_count():
    def agent(make_env, steps, seed):
        env = gym.wrappers.FrameStackObservation(make_env(), 2)
        env.reset(options={"queue": 0})
        env.step(0)
        return (lambda frames: np.zeros(len(frames), int)), env

    assert dp.learn(agent=agent).online_gap == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("algo", "settings"), [("pds", None), ("ppo", TINY)])
def test_a_learner_is_charged_for_every_slot_also_after_a_resume(
    algo, settings, tmp_path, monkeypatch, few_checkpoints
):
    def stop():
        raise KeyboardInterrupt

    counted, gap_of = [], agent_runs.online_gap
    monkeypatch.setattr(agent_runs, "online_gap", lambda totals: counted.append(totals[1]) or gap_of(totals))
    unbroken = dp.learn(algo, steps=1_500, settings=settings)
    assert counted[-1] == unbroken.curve[-1].steps and unbroken.online_gap > unbroken.score.gap
    run = training.plan(algo, None, 1_500, 0, settings)
    with folders.started(run, tmp_path), pytest.raises(KeyboardInterrupt):
        training.train(run, once_midway(stop))
    assert training.train(dp.load_run(tmp_path)).online_gap == unbroken.online_gap
    assert dp.load_run(tmp_path).online_gap == unbroken.online_gap


def test_a_gap_counts_from_where_the_curve_stays_within_it():
    curve = [(0, 2.0), (10, 0.005), (20, 0.2), (30, 0.1), (40, 0.02)]
    assert [slots_to(gap, curve) for gap in (9, 0.1, 0.01)] == [0, 30, None]
